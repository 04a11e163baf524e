"""Known densities, heaped in five ways: the error against the unheaped truth, and band coverage.

    python tests/benchmarks/heaping.py

heaping_peers.csv holds the mean errors of R's density() with its default bandwidth and with
Sheather and Jones's. Cells that the file lacks are computed, which needs R, and added to it.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from run_r import run_r
from scipy import stats
from truths import normals

from statsmodels_penden import PenDensity

PEERS = Path(__file__).with_name("heaping_peers.csv")
SIZES, REPLICATIONS = (1000, 10_000, 100_000), 4
TRUTHS = {
    "lognormal": stats.lognorm(0.5, scale=20),
    "normal": stats.norm(50, 10),
    "gamma": stats.gamma(4, scale=5),
    "bimodal": normals([3, 2], [35, 55], [6, 5]),
}


def rounded(y, step):
    return step * np.round(y / step)


def even_grid(y, rng):
    return rounded(y, 4)


def uneven_grid(y, rng):
    """Like a test's scale scores, whose steps widen towards both ends."""
    scores = np.median(y).round() + 14 * np.sinh(np.arange(-25, 26) / 7)
    return scores[np.searchsorted((scores[1:] + scores[:-1]) / 2, y)]


def round_numbers(y, rng):
    return rounded(y, rng.choice([0.01, 1, 5, 10], len(y), p=[0.3, 0.3, 0.3, 0.1]))


def deflated(y, rng):
    """Most answers are round in the prices of one of four years."""
    prices = rng.choice([1, 1.04, 1.11, 1.23], len(y))
    return np.where(rng.random(len(y)) < 0.6, rounded(y * prices, 5) / prices, y)


def households(y, rng):
    return np.repeat(y, rng.integers(1, 7, len(y)))[: len(y)]


WAYS = {way.__name__: way for way in (even_grid, uneven_grid, round_numbers, deflated, households)}

DENSITY = """
at <- function(fit) approx(fit$x, fit$y, given$grid, yleft = 0, yright = 0)$y
y <- rep(given$values, given$counts)
sj <- tryCatch(at(density(y, bw = "SJ", n = 8192)), error = function(e) NA * given$grid)
list(default = at(density(y, n = 8192)), SJ = sj)
"""


def samples(way, name, n):
    for replication in range(REPLICATIONS):
        rng = np.random.default_rng(
            [list(WAYS).index(way), list(TRUTHS).index(name), n, replication]
        )
        yield WAYS[way](TRUTHS[name].ppf(rng.random(n)), rng)


def grid_of(name):
    return np.linspace(*TRUTHS[name].ppf(np.array([2e-4, 1 - 2e-4])), 1500)


def squared_error(name, estimate):
    grid = grid_of(name)
    return np.mean((np.asarray(estimate, float) - TRUTHS[name].pdf(grid)) ** 2) * np.ptp(grid)


def peer_errors(way, name, n):
    errors = []
    for y in samples(way, name, n):
        values, counts = np.unique(y, return_counts=True)
        found = run_r(DENSITY, {"values": values, "counts": counts, "grid": grid_of(name)})
        errors.append({peer: squared_error(name, pdf) for peer, pdf in found.items()})
    return pd.DataFrame(errors).mean()


def ours(way, name, n):
    """Return the mean error, and the pointwise bands' coverage over the central 90%."""
    at, found = TRUTHS[name].ppf(np.linspace(0.05, 0.95, 19)), []
    truth = TRUTHS[name].pdf(at)
    for y in samples(way, name, n):
        results = PenDensity(y).fit()
        band = results.get_prediction(at).summary_frame()
        covered = np.mean((band["lower"] <= truth) & (truth <= band["upper"]))
        found.append((squared_error(name, results.pdf(grid_of(name))), covered))
    return np.mean(found, axis=0)


def study():
    """Return a row per cell: our error over each peer's, and our coverage."""
    cells = pd.MultiIndex.from_tuples(
        itertools.product(WAYS, TRUTHS, SIZES), names=["way", "truth", "n"]
    )
    known = pd.read_csv(PEERS, index_col=cells.names) if PEERS.exists() else pd.DataFrame()
    rows = [known.loc[cell] if cell in known.index else peer_errors(*cell) for cell in cells]
    peers = pd.DataFrame(rows, cells)
    if len(known) < len(peers):
        peers.to_csv(PEERS, float_format="%.5g")
    error, coverage = np.array([ours(*cell) for cell in cells]).T
    return peers.rdiv(error, axis=0).assign(coverage=coverage)


def overall(table):
    ratios = np.exp(np.log(table[["default", "SJ"]]).mean())
    return pd.concat([ratios, table[["coverage"]].mean()])


if __name__ == "__main__":
    table = study()
    print("Our error over R's (geometric means; below 1, ours is smaller), and our coverage")
    print(table.groupby(["way", "n"], sort=False).apply(overall).round(2).to_string())
    print(overall(table).round(3).to_string())
