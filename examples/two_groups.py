"""Two normal samples whose means differ by half a standard deviation: is there a gap, and where?"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from statsmodels_penden import PenDensity

x = np.repeat([0, 1], 200)
data = pd.DataFrame({"x": x, "y": np.random.default_rng(27).normal(loc=0.5 * x)})

results = PenDensity.from_formula("y ~ C(x)", data, knots="equal", smoothing="global").fit()
print(results.summary())
print(results.test_equal())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
results.plot_density(ax=left)
results.plot_contrast({"x": 0}, {"x": 1}, simultaneous=True, ax=right)
figure.savefig("two_groups.png", dpi=130)
