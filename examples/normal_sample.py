"""One density from 100 normal draws, by the published estimator and by the defaults."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from statsmodels_penden import PenDensity

y = np.random.default_rng(27).normal(size=100)

classic = PenDensity(y, knots="equal", smoothing="global").fit()
default = PenDensity(y).fit()
print(classic.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
classic.plot_density(components=True, rug=True, xlim=(-4, 4), ax=left)
default.plot_density(histogram=True, rug=True, xlim=(-4, 4), ax=right)
grid = np.linspace(-4, 4, 200)
for ax, title in ((left, "Equal knots, global smoothing"), (right, "Defaults")):
    ax.plot(grid, stats.norm.pdf(grid), "k--", linewidth=1, label="truth")
    ax.set_title(title)
    ax.legend()
figure.savefig("normal_sample.png", dpi=130)
