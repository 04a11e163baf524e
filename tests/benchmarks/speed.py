"""Time from formula to results, as a ratio to a peer in the same run.

    python tests/benchmarks/speed.py

Needs R with gss, logspline and jsonlite, and KDEpy. Each time is the best of a few runs; memory
is the peak that NumPy and Python allocate beyond the data, measured in a separate run.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd
from KDEpy import FFTKDE
from run_r import run_r
from scipy import linalg

from statsmodels_penden import PenDensity


def seconds(job, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def r_seconds(call, data, repeats):
    code = f"""
    data <- as.data.frame(given); y <- data$y
    min(sapply(1:{repeats}, function(i) system.time({call})[["elapsed"]]))
    """
    return run_r(code, data.astype(float).to_dict("list"))[0]


def megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fit(formula, data, **options):
    return lambda: PenDensity.from_formula(formula, data, **options).fit()


def show(job, peer, ours, theirs, target, note=""):
    verdict = "" if ours / theirs <= target else " MISSED"
    cells = [
        job,
        peer,
        f"{ours:.3g}",
        f"{theirs:.3g}",
        f"{ours / theirs:.3g}{verdict}",
        target,
        note,
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def groups(n):
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=n), rng.integers(3, size=n)
    y = rng.gamma(3, size=n) + 0.5 * a + 0.3 * b
    return pd.DataFrame({"y": y, "a": pd.Categorical(a), "b": pd.Categorical(b)})


def small():
    data = groups(4000)
    ours, theirs = seconds(fit("y ~ 1", data), 7), r_seconds("ssden(~y)", data, 3)
    show("`y ~ 1`, 4,000 rows", "ssden", ours, theirs, 0.1)
    ours = seconds(fit("y ~ 1", data, knots="equal", smoothing="global"), 7)
    theirs = r_seconds("logspline::logspline(y)", data, 7)
    show("the same, classic setting", "logspline", ours, theirs, 1)
    ours = seconds(fit("y ~ C(a) + C(b)", data), 7)
    theirs = r_seconds("for (y in split(data$y, data[c('a', 'b')])) ssden(~y)", data, 3)
    show("2 by 3 groups, 4,000 rows", "six ssden fits", ours, theirs, 0.5)


def large():
    data = groups(10**7)

    def kernel(y):
        FFTKDE(bw="ISJ").fit(y.to_numpy(copy=True)).evaluate()

    parts = [y for _, y in data.groupby(["a", "b"], observed=True)["y"]]
    for name, formula, columns, samples in (
        ("`y ~ 1`", "y ~ 1", ["y"], [data["y"]]),
        ("2 by 3 groups", "y ~ C(a) + C(b)", ["y", "a", "b"], parts),
    ):
        job, used = fit(formula, data), data[columns].memory_usage(index=False).sum() / 1e6
        theirs = seconds(lambda samples=samples: [kernel(y) for y in samples], 3)
        note = f"{megabytes(job) / used:.2f} times the columns"
        show(f"{name}, 1e7 rows", "KDEpy FFTKDE", seconds(job, 3), theirs, 1.5, note)


def wide():
    rng, n = np.random.default_rng(0), 10**6
    state, year = rng.integers(50, size=n), rng.integers(20, size=n)
    y = rng.lognormal(rng.normal(0, 0.2, 50)[state] + 0.02 * year, 0.5)
    job = fit("y ~ C(state) + C(year)", pd.DataFrame({"y": y, "state": state, "year": year}))
    size = len(job().params)
    matrix = np.asfortranarray(np.eye(size) + 0.1)
    theirs = seconds(lambda: linalg.cholesky(matrix, lower=True, check_finite=False), 5)
    peer, note = f"one Cholesky of {size:,}", f"{megabytes(job):.0f} MB"
    show("50 by 20 levels, 1e6 rows", peer, seconds(job, 2), theirs, 200, note)


def numeric():
    def job(n):
        data = groups(n).assign(x=np.random.default_rng(1).normal(size=n))
        return fit("y ~ C(b) + x", data.assign(y=data["y"] + 0.5 * data["x"]))

    times, note = (seconds(job(n), 2) for n in (10**5, 10**4)), f"{megabytes(job(10**5)):.0f} MB"
    show("a factor and a number, 1e5 rows", "itself on 1e4 rows", *times, 12, note)


if __name__ == "__main__":
    print(
        "| Job | Peer | Ours, s | Peer, s | Ratio | Target | Extra memory |",
        "|---" * 7 + "|",
        sep="\n",
    )
    for study in (small, large, wide, numeric):
        study()
