"""Integrated squared error of the defaults, as a ratio to each peer's on the same samples.

    python tests/benchmarks/accuracy.py [main] [held_out] [one_centre]

accuracy_peers.csv holds the peers' mean errors at their defaults: gss 2.2-3, logspline 2.1.19,
pendensity 0.2.10, R 4.2.2, scipy 1.17.1 and KDEpy 1.1.12. Samples on which a peer failed are left
out of its mean. Rows that the file lacks are computed for ssden, which needs R, and added to it.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from run_r import SSDEN_PDF, run_r
from truths import HELD_OUT, MAIN, ONE_CENTRE

from statsmodels_penden import PenDensity

PEERS = Path(__file__).with_name("accuracy_peers.csv")
SETS = {"main": MAIN, "held_out": HELD_OUT, "one_centre": ONE_CENTRE}
SEEDS = {"main": 0, "held_out": 2, "one_centre": 3}
SIZES, REPLICATIONS = (100, 400, 2000), 10


def cases(which):
    """Yield (density, n), the samples, a grid, and a function that gives the error on it."""
    for number, (name, truth) in enumerate(SETS[which].items()):
        low, high = truth.ppf(np.array([2e-4, 1 - 2e-4]))
        edges = np.linspace(low - 0.08 * (high - low), high + 0.08 * (high - low), 3001)
        grid, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        density = truth.pdf(grid)

        def error(estimates, density=density, step=step):
            return np.nanmean(((np.array(estimates, float) - density) ** 2).sum(axis=1)) * step

        for n in SIZES:
            seeds = [[SEEDS[which], number, n, r] for r in range(REPLICATIONS)]
            uniforms = np.concatenate([np.random.default_rng(seed).random(n) for seed in seeds])
            yield (name, n), np.round(truth.ppf(uniforms), 8).reshape(-1, n), grid, error


def peer_errors(which):
    peers = pd.read_csv(PEERS, index_col=["density", "n"]).sort_index()
    for key, samples, grid, error in cases(which):
        if key not in peers.index:
            code = SSDEN_PDF + "t(apply(given$samples, 1, ssden_pdf, given$grid))"
            peers.loc[key, "ssden"] = error(run_r(code, {"samples": samples, "grid": grid}))
            peers = peers.sort_index()
            peers.to_csv(PEERS, float_format="%.5g")
    return peers


def report(which):
    peers = peer_errors(which)
    ours = {
        key: error([PenDensity(y).fit().pdf(grid) for y in samples])
        for key, samples, grid, error in cases(which)
    }
    ours = pd.Series(ours).rename_axis(["density", "n"])
    logs = np.log(peers.loc[ours.index].dropna(axis=1).rdiv(ours, axis=0))
    table = np.exp(logs.groupby("density", sort=False).mean())
    table.loc["ALL"] = np.exp(logs.mean())
    print(f"\n{which}: our error over each peer's (geometric means; below 1, ours is smaller)")
    print(table.round(2).to_string(), flush=True)


if __name__ == "__main__":
    for which in sys.argv[1:] or SETS:
        report(which)
