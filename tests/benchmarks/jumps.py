"""Size, coverage and power of `test_jump`, beside PyPI's rddensity on the same samples.

    pip install rddensity && python tests/benchmarks/jumps.py [replications] [main | held_out]
    python tests/benchmarks/jumps.py placebos

Each entry is ours / rddensity's, in percent. Under the alternative a quarter of the rows above the
cutoff are dropped, or else rows just below it are moved across. rddensity gives no interval for the
log ratio, so `covers` is ours alone; with it stands the mean se over the root mean square error.
"""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import Pool

import numpy as np
import real_variables
from rddensity import rddensity
from real_densities import load
from scipy import stats
from threadpoolctl import threadpool_limits

from statsmodels_penden import PenDensity
from statsmodels_penden.exceptions import DataError

SIZES = (500, 5000, 50_000)
KEPT = 0.75
LARGEST_SIZE = 6.5


@dataclass
class Case:
    """A mixture of equal `parts`, recorded to `step`, with a share `heaped` at the cutoff."""

    cutoff: float
    parts: list
    step: float = 0.0
    heaped: float = 0.0
    sorting: float = 0.0

    def draw(self, n, rng, jumps):
        y = np.choose(
            rng.integers(len(self.parts), size=2 * n),
            [part.rvs(size=2 * n, random_state=rng) for part in self.parts],
        )
        if self.step:
            y = np.round(y / self.step) * self.step
        is_above, chance = y >= self.cutoff - 1e-9, rng.random(len(y))
        if jumps and self.sorting:
            # The chance of moving fades with the distance from the cutoff.
            pull = (1 - KEPT) / (1 + KEPT) * np.exp(-np.abs(y - self.cutoff) / self.sorting)
            y = np.where(is_above & (chance < pull), 2 * self.cutoff - y, y)
        elif jumps:
            y = y[~is_above | (chance < KEPT)]
        return np.where(rng.random(n) < self.heaped, self.cutoff, y[:n])


NORMAL, LOGNORMAL, BIMODAL = (
    [stats.norm()],
    [stats.lognorm(0.7)],
    [stats.norm(-1, 0.6), stats.norm(1, 0.6)],
)
MAIN = {
    "normal": Case(0.5, NORMAL),
    "at the mode": Case(0, NORMAL),
    "in a tail": Case(2, NORMAL),
    "steep slope": Case(0.3, LOGNORMAL),
    "long tail": Case(3, LOGNORMAL),
    "between modes": Case(0, BIMODAL),
    "on one of two modes": Case(0.7, BIMODAL),
    "at a kink": Case(0, [stats.laplace()]),
    "near a kink": Case(0.4, [stats.laplace()]),
    "heavy tails": Case(1, [stats.t(3)]),
    "rounded": Case(0.5, NORMAL, step=0.1),
    "rounded coarsely": Case(1, NORMAL, step=0.25),
    "heap at the cutoff": Case(0.5, NORMAL, heaped=0.02),
    "heap on a grid": Case(1, NORMAL, step=0.1, heaped=0.04),
    "sorting nearby": Case(0.5, NORMAL, sorting=0.3),
    "near an end": Case(0.1, [stats.beta(2, 5)]),
    "exponential": Case(0.5, [stats.expon()]),
    "heap in whole numbers": Case(40, [stats.gamma(8, scale=5)], step=1, heaped=0.03),
    "faint heap at the mode": Case(0, NORMAL, step=0.25, heaped=0.006),
    "kink on a grid": Case(0, [stats.laplace()], step=0.25),
}
# These played no part in the choices.
HELD_OUT = {
    "uniform": Case(0.3, [stats.uniform()]),
    "gamma, at the mode": Case(2, [stats.gamma(3)]),
    "triangle, at the kink": Case(0.25, [stats.triang(0.25)]),
    "lopsided kink": Case(0, [stats.laplace_asymmetric(2)]),
    "peak on a base": Case(0.3, [stats.norm(), stats.norm(0, 0.3)]),
    "three modes": Case(-0.8, [stats.norm(-1.5, 0.5), stats.norm(0, 0.4), stats.norm(2, 0.8)]),
    "logistic tail": Case(-3, [stats.logistic()]),
    "whole numbers": Case(50, [stats.gamma(12, scale=5)], step=1),
    "near the top": Case(0.92, [stats.beta(5, 2.5)]),
    "short rising side": Case(0.5, [stats.chi2(3)]),
    "incomes": Case(0.45, [stats.fisk(3)]),
    "sorting in a skewed one": Case(3, [stats.gamma(3)], sorting=0.8),
    "small heap in ages": Case(30, [stats.weibull_min(3, scale=45)], step=1, heaped=0.015),
    "faint heap in halves": Case(1.5, [stats.logistic(1, 2)], step=0.5, heaped=0.006),
    "lopsided kink on a grid": Case(0, [stats.laplace_asymmetric(1.5)], step=0.1),
}
CASES = MAIN | HELD_OUT


def replicate(name, n, seed):
    case, found = CASES[name], []
    for jumps in (False, True):
        y = case.draw(n, np.random.default_rng([seed, n, *name.encode()]), jumps)
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                results = PenDensity(y, jumps=[case.cutoff]).fit()
            except DataError:  # too few rows beyond the cutoff
                return np.full((2, 5), np.nan)
            row = results.test_jump(case.cutoff).summary_frame().iloc[0]
            theirs = rddensity(y, c=case.cutoff).test["p_jk"]
        truth = np.log(KEPT) * jumps
        covers = row["lower"] <= truth <= row["upper"]
        found.append(
            [row["pvalue"] < 0.05, theirs < 0.05, covers, row["se"], row["estimate"] - truth]
        )
    return found


def placebos(case):
    """Test at five recorded values of a real variable, where no rule makes people sort."""
    y, found = load(*case[:3])["y"].to_numpy(), []
    for cutoff in np.unique(np.quantile(y, [0.2, 0.35, 0.5, 0.65, 0.8], method="lower")):
        with threadpool_limits(1), warnings.catch_warnings(), suppress(DataError):
            warnings.simplefilter("ignore")
            ours = PenDensity(y, jumps=[cutoff]).fit().test_jump(cutoff).pvalue
            found.append([ours < 0.05, rddensity(y, c=cutoff).test["p_jk"] < 0.05])
    return np.reshape(found, (-1, 2))


if __name__ == "__main__" and sys.argv[1:] == ["placebos"]:
    with Pool() as pool:
        rejected = np.vstack(pool.map(placebos, real_variables.TUNING + real_variables.HELD_OUT, 1))
    print(
        "{} cutoffs: {:.1f} / {:.1f} rejected".format(len(rejected), *100 * rejected.mean(axis=0))
    )
elif __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    chosen = {"main": MAIN, "held_out": HELD_OUT}.get("".join(sys.argv[2:]), sys.argv[2:] or CASES)
    head = [f"{what}, {n:,}" for what in ("size", "power") for n in SIZES]
    print("| Case |", " | ".join(head), "| covers |\n" + "|---" * 8 + "|")
    rates = []
    with Pool() as pool:
        for name in chosen:
            runs = np.array(
                [pool.starmap(replicate, [(name, n, k) for k in range(count)]) for n in SIZES],
                float,
            )
            rates.append(100 * np.nanmean(runs, axis=1))
            null, jump = rates[-1].swapaxes(0, 1)
            ratio = np.nanmean(runs[..., 3], 1) / np.nanmean(runs[..., 4] ** 2, 1) ** 0.5
            cells = [f"{a:.1f} / {b:.1f}" for a, b, *_ in null] + [
                f"{a:.0f} / {b:.0f}" for a, b, *_ in jump
            ]
            covers = f"{jump[:, 2].min():.0f} ({ratio.min():.2f} to {ratio.max():.2f})"
            print("|", name, "|", " | ".join(cells), "|", covers, "|", flush=True)
    null, jump = np.moveaxis(rates, 2, 0)[..., :2].reshape(2, -1, 2)
    print("Mean size {:.1f} / {:.1f}".format(*null.mean(axis=0)))
    print("Mean power {:.0f} / {:.0f}".format(*jump.mean(axis=0)))
    # Rejections by a test that also rejects without a jump are no power.
    is_fair = null.max(axis=1) <= LARGEST_SIZE
    print(
        "Mean power {:.0f} / {:.0f}".format(*jump[is_fair].mean(axis=0)),
        f"in the {is_fair.sum()} of {len(null)} cells where both hold their size",
    )
