"""Border knots let the density run on beyond the smallest and the largest observation."""

import matplotlib.pyplot as plt
import numpy as np

from statsmodels_penden import PenDensity

y = np.random.default_rng(27).normal(size=100)
print(f"The data run from {y.min():.2f} to {y.max():.2f}")

figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey="row", layout="constrained")
for border, (upper, lower) in zip((0, 8), axes.T, strict=True):
    results = PenDensity(y, knots="equal", smoothing="global", border=border).fit()
    low, high = results.get_distribution().support()
    print(f"border={border}: the density runs from {low:.2f} to {high:.2f}, AIC {results.aic:.2f}")
    results.plot_density(rug=True, xlim=(-5, 5), ax=upper)
    results.plot_basis(xlim=(-5, 5), ax=lower)
    upper.set_title(f"border={border}")
figure.savefig("border_knots.png", dpi=130)
