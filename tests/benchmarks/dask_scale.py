"""Fit Parquet files on two worker processes with 1 GB each, and compare with pandas.

    python tests/benchmarks/dask_scale.py factors | numbers

Each study writes about 1 GB to a temporary folder. The memory is read from Linux's /proc.
"""

import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from statsmodels_penden import PenDensity


def factors(rng):
    """1e8 rows in 2 by 3 groups."""
    for _ in range(50):
        a, b = (rng.integers(levels, size=2 * 10**6, dtype=np.int8) for levels in (2, 3))
        yield pd.DataFrame({"y": rng.lognormal(0.3 * a + 0.1 * b, 0.6), "a": a, "b": b})


def numbers(rng):
    """2e7 rows with five numeric covariates."""
    for _ in range(40):
        part = pd.DataFrame(rng.normal(size=(500_000, 5))).add_prefix("x")
        yield part.assign(y=rng.lognormal(part @ np.linspace(0, 0.2, 5), 0.6))


def peak_megabytes():
    # getrusage would give a worker the peak of the process that started it.
    return round(int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3)


def study(parts, folder, client):
    for number, part in enumerate(parts(np.random.default_rng(0))):
        part.to_parquet(f"{folder}/{number:02}.parquet", use_dictionary=["a", "b"])
    formula, rows = "y ~ " + " + ".join(part.columns.drop("y")), part[:10]
    if parts is factors:
        formula = "y ~ C(a) + C(b)"

    def answers(results):
        found = results.get_prediction([0.5, 1, 2], rows), results.effects([0.1, 0.5, 0.9])
        return pd.concat([each.summary_frame() for each in found])

    start = time.perf_counter()
    results = PenDensity.from_formula(formula, dd.read_parquet(folder)).fit()
    print(f"{formula}: {results.nobs:,} rows in {time.perf_counter() - start:.0f} s", end="; ")
    found = answers(results)
    print(f"with bands and effects {time.perf_counter() - start:.0f} s")
    print(f"Peak MB: workers {[*client.run(peak_megabytes).values()]}, client {peak_megabytes()}")
    wanted = answers(PenDensity.from_formula(formula, pd.read_parquet(folder)).fit())
    gap = ((found["estimate"] - wanted["estimate"]) / wanted["se"]).abs().max()
    print(f"Largest difference from pandas: {gap:.2g} standard errors")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **settings) as cluster,
        Client(cluster) as client,
    ):
        study({"factors": factors, "numbers": numbers}[sys.argv[1]], folder, client)
