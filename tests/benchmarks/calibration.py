"""Measure the size and power of PenDensity's tests, and the coverage of its bands.

    python tests/benchmarks/calibration.py --replications 1000 --results calibration.jsonl

The null cells are a fraction of truths x sizes x number of groups: every level of every factor
appears under both settings. A run with an existing results file computes only what it lacks;
start a new file when the code changes.
"""

import argparse
import json
import multiprocessing
import os
import re
import sys
import time
from collections import defaultdict
from pathlib import Path

import pandas as pd
from calibration_cells import CELLS
from calibration_checks import replicate

BATCH = 25
TESTS = ["pair", "joint", "Holm", "term", "dominance", "control"]
BY_KEY = {cell.key: cell for cell in CELLS}


def run_batch(task):
    key, replications = task
    start = time.process_time()
    rows = [{"cell": key, "replication": r, **replicate(BY_KEY[key], r)} for r in replications]
    return [row | {"seconds": (time.process_time() - start) / len(rows)} for row in rows]


def run(cells, replications, workers, path):
    """Return a row per cell and replication, appending the new ones to `path`."""
    lines = path.read_text().split("\n") if path and path.exists() else []
    # A line cut short by an interruption is computed again.
    rows = [json.loads(line) for line in lines if line.endswith("}")]
    done = defaultdict(set)
    for row in rows:
        done[row["cell"]].add(row["replication"])
    tasks = [
        (cell.key, missing)
        for start in range(0, replications, BATCH)
        for cell in cells
        if (missing := sorted(set(range(start, min(start + BATCH, replications))) - done[cell.key]))
    ]
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    with context.Pool(workers) as pool, open(path or os.devnull, "a") as file:
        for count, batch in enumerate(pool.imap_unordered(run_batch, tasks), 1):
            rows += batch
            file.write("".join(f"\n{json.dumps(row)}" for row in batch))
            file.flush()
            if count % len(cells) == 0:
                print(f"{count} of {len(tasks)} batches", file=sys.stderr, flush=True)
    frame = pd.DataFrame(rows)
    return frame[frame["cell"].isin([c.key for c in cells]) & (frame["replication"] < replications)]


def misses(cell, name, rates):
    """Say whether the rate of this check misses its target in this cell."""
    rate = rates[name]
    if ":" in name:
        return rate < (0.90 if cell.clustered else 0.92)
    if not cell.is_null or name == "control":
        return name == "pair" and rate <= rates["KS"]
    too_rare = name in ("pair", "joint", "term") and rate < 0.025
    return too_rare or rate > (0.08 if cell.clustered else 0.07)


def entry(cell, column, rates):
    names = [column] if column in rates else [f"{column}: pointwise", f"{column}: simultaneous"]
    texts = [
        f"**{100 * rates[name]:.1f}**" if misses(cell, name, rates) else f"{100 * rates[name]:.1f}"
        for name in names
        if name in rates
    ]
    return " / ".join(texts)


def print_table(title, cells, columns, means):
    if not cells:
        return
    print(f"\n### {title}\n\n| Setting | Design | Rows | {' | '.join(columns)} |")
    print("|---" * (3 + len(columns)) + "|")
    for cell in cells:
        entries = [entry(cell, column, means.loc[cell.key].dropna()) for column in columns]
        print(f"| {' | '.join([*cell.key.split(': '), *entries])} |")


def report(cells, frame):
    means = frame.drop(columns=["replication", "seconds"]).groupby("cell").mean()
    groups = [cell for cell in cells if cell.table != "decomposition"]
    decomposed = [cell for cell in cells if cell.table == "decomposition"]
    curves = ["pdf", "cdf", "quantile"]
    coverage = "Coverage of 95% bands, pointwise / simultaneous"
    print(
        f"Percentages of {frame.groupby('cell').size().min():,} replications per cell, in "
        f"{frame['seconds'].sum() / 60:.1f} core-minutes. Bold misses its target."
    )
    print_table("Size at the 5% level", [c for c in groups if c.is_null], TESTS, means)
    powers = ["pair", "term", "KS", "AD"]
    print_table("Power at the 5% level", [c for c in groups if not c.is_null], powers, means)
    print_table(coverage, groups, [*curves, *(f"{c} contrast" for c in curves)], means)
    parts = [f"{c} {part}" for c in curves for part in ("total", "composition", "structure")]
    print_table(f"{coverage}: decompositions", decomposed, [*parts, "cdf counterfactual"], means)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=2, help="processes, of one BLAS thread each")
    parser.add_argument("--cells", default="", help="a pattern, such as 'default.*heavy' or power")
    parser.add_argument("--results", type=Path, help="a file to append to and resume from")
    options = parser.parse_args()
    cells = [cell for cell in CELLS if re.search(options.cells, f"{cell.key}: {cell.table}")]
    if not cells or options.replications < 1:
        parser.error("Nothing to run. The cells are:\n" + "\n".join(BY_KEY))
    report(cells, run(cells, options.replications, options.workers, options.results))


if __name__ == "__main__":
    main()
