"""Daily changes of the Allianz share price: in 2006, and in 2006 against 2007.

Usage: python allianz.py [folder with Allianz.txt.gz]

Without a folder, the file is downloaded once into a cache, which needs the package pooch.
"""

import sys

import matplotlib.pyplot as plt

from statsmodels_penden import PenDensity
from statsmodels_penden.datasets import load_allianz

prices = load_allianz(sys.argv[1] if len(sys.argv) > 1 else None)
prices["year"] = prices["date"].dt.year
prices["change"] = prices.groupby("year")["close"].diff()
changes = prices.dropna()

one_year = PenDensity.from_formula("change ~ 1", changes, subset=changes["year"] == 2006).fit()
print(one_year.summary())
value_at_risk = one_year.get_distribution().ppf(0.05)
print(f"\nOn one day in twenty of 2006 the price fell by more than {-value_at_risk:.2f} euros.\n")

by_year = PenDensity.from_formula("change ~ C(year)", changes).fit()
print(by_year.summary())
print(by_year.test_equal())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
one_year.plot_density(histogram=True, mark=value_at_risk, ax=left)
by_year.plot_density(ax=right)
left.set_title("2006, with the 5% quantile")
right.set_title("By year")
for ax in (left, right):
    ax.set_xlabel("daily change, euros")
figure.savefig("allianz.png", dpi=130)
