"""Fit 1e8 rows of Parquet files on two worker processes with 1 GB each.

    python tests/benchmarks/dask_scale.py

Writes about 1 GB to a temporary folder, and compares with the fit of the same rows in pandas.
"""

import resource
import tempfile
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from statsmodels_penden import PenDensity

FILES, ROWS_PER_FILE, FORMULA = 50, 2 * 10**6, "y ~ C(a) + C(b)"


def peak_megabytes():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def write(folder):
    rng = np.random.default_rng(0)
    for number in range(FILES):
        a, b = (rng.integers(levels, size=ROWS_PER_FILE, dtype=np.int8) for levels in (2, 3))
        y = rng.lognormal(0.3 * a + 0.1 * b, 0.6)
        part = pd.DataFrame({"y": y, "a": a, "b": b})
        part.to_parquet(f"{folder}/{number:02}.parquet", use_dictionary=["a", "b"])


if __name__ == "__main__":
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **settings) as cluster,
        Client(cluster) as client,
    ):
        write(folder)
        start = time.perf_counter()
        spread = PenDensity.from_formula(FORMULA, dd.read_parquet(folder)).fit()
        print(f"{spread.nobs:,} rows in {time.perf_counter() - start:.0f} s")
        print(
            f"Peak MB: workers {[*client.run(peak_megabytes).values()]}, client {peak_megabytes()}"
        )
        grid = np.linspace(0, 8, 500)
        expected = PenDensity.from_formula(FORMULA, pd.read_parquet(folder)).fit().pdf(grid)
        difference = (spread.pdf(grid) - expected).abs().max(axis=None) / expected.max(axis=None)
        print(f"Largest difference from pandas: {difference:.1e} of the peak")
