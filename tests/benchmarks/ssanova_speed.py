"""SSDensity beside R's gss, and its growth to a million rows. Prints Markdown tables.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/benchmarks/ssanova_speed.py

Needs Rscript with gss, and several minutes; --quick leaves out the largest samples. The Buffalo,
AIDS and gastric cases run when PENDEN_DATA names their folder. Both sides are timed by CPU time,
from the data frame to the fit, with their own default knots.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from statsmodels_penden.ssanova import SamplingBias, SSDensity

REFERENCE = Path(__file__).parents[1] / "reference" / "gss"
REPEATS, LONG = 5, 2.0  # the best of five, or fewer once they have taken this many seconds

R_TIMER = """
suppressMessages(library(gss)); d <- read.csv(commandArgs(TRUE)[1]); %s
times <- c()
while (length(times) < %d && sum(times) < %f) times <- c(times, sum(system.time(%s)[1:2]))
cat(min(times))
"""
R_TRIANGLE = """q <- expand.grid(incu = (1:40 - .5) * 2.5, infe = (1:40 - .5) * 2.5)
q <- q[q$incu <= q$infe, ]; w <- ifelse(q$incu == q$infe, 3.125, 6.25)"""


@dataclass
class Case:
    name: str
    data: pd.DataFrame
    formula: str = "~ x"
    r_options: str = ""
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    target: float | None = None  # by default 1, if gss takes over 0.1 s
    r_setup: str = ""

    def ours(self):
        times = []
        while len(times) < REPEATS and sum(times) < LONG:
            start = time.process_time()
            SSDensity.from_formula(self.formula, self.data, **self.options).fit(**self.fit_options)
            times.append(time.process_time() - start)
        return min(times)

    def gss(self):
        function = "ssden1" if self.fit_options.get("method") == "pseudo" else "ssden"
        formula = self.formula.replace("**", "^").replace("C(trt)", "trt")
        arguments = ", ".join(filter(None, [formula, "data = d, seed = 1", self.r_options]))
        script = R_TIMER % (self.r_setup, REPEATS, LONG, f"{function}({arguments})")
        with tempfile.TemporaryDirectory() as folder:
            data, program = Path(folder, "data.csv"), Path(folder, "time.R")
            self.data.to_csv(data, index=False)
            program.write_text(script)
            return float(subprocess.check_output(["Rscript", program, data]))


def mixture(n):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(n) < 2 / 3, rng.normal(-1, 0.6, n), rng.normal(1.2, 0.5, n))
    return pd.DataFrame({"x": x, "y": 0.5 * x + rng.normal(size=n)})


def cases(quick):
    def stored(name, *args, **kwargs):
        data = json.loads((REFERENCE / f"{name}.json").read_text())["data"]
        return Case(name, pd.DataFrame(data), *args, **kwargs)

    def biased(name, r_bias, bias):
        r_options = f"domain = list(x = c(0, 1)), bias = list({r_bias})"
        return stored(name, "~ x", r_options, {"domain": {"x": (0, 1)}, "sampling_bias": bias})

    yield stored("cubic")
    yield stored("alpha_one", "~ x", "alpha = 1", fit_options={"alpha": 1})
    yield stored("linear", "~ x", 'type = list(x = "linear")', {"kernels": {"x": "linear"}})
    yield stored("counts", "~ x", "weights = count, id.basis = 1:47", {"freq_weights": "count"})
    daily = {"kernels": {"x": "periodic"}, "domain": {"x": (0, 24)}}
    yield stored("periodic", "~ x", 'type = list(x = "per"), domain = list(x = c(0, 24))', daily)
    yield biased(
        "length_biased",
        "t = 1, wt = 1, fun = function(t, x) x[, ]",
        SamplingBias(lambda t, rows: rows["x"]),
    )
    yield biased(
        "truncated",
        "t = d$t, wt = rep(.01, 100), fun = function(t, x) x[, ] > t",
        SamplingBias(lambda t, rows: rows["x"] > t, t="t"),
    )
    yield stored("bivariate", "~ x1 * x2", target=2)
    yield stored("pseudo", "~ (x1 + x2 + x3)**2", fit_options={"method": "pseudo"})
    if folder := os.environ.get("PENDEN_DATA"):
        yield from published_cases(Path(folder))
    yield Case("one variable, 4,000 rows", mixture(4000), target=10)
    if not quick:
        yield Case("one variable, 40,000 rows", mixture(40_000), target=100)


def published_cases(folder):
    buffalo, aids, gastric = (
        pd.read_csv(folder / f"{n}.csv") for n in ("buffalo", "aids", "gastric")
    )
    r_domain = "domain = list(buffalo = c(0, 150))"
    yield Case("buffalo", buffalo, "~ buffalo", r_domain, {"domain": {"buffalo": (0, 150)}})
    yield Case("gastric", gastric, "~ futime * C(trt)", r_setup="d$trt <- factor(d$trt)")
    incu, infe = (2.5 * (k + 0.5) for k in np.triu_indices(40))
    rule = {"incu": incu, "infe": infe}, np.where(incu == infe, 3.125, 6.25)
    yield Case(
        "aids",
        aids[aids["age"] >= 60],
        "~ incu + infe",
        "domain = data.frame(incu = c(0, 100), infe = c(0, 100)), quad = list(pt = q, wt = w)",
        {"domain": dict.fromkeys(rule[0], (0, 100)), "quadrature": rule},
        r_setup=R_TRIANGLE,
    )


def one_fit(formula, n):
    """Seconds and peak megabytes; run in a process of its own."""
    data, start = mixture(int(n)), time.process_time()
    SSDensity.from_formula(formula, data).fit()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.process_time() - start, peak / (2**20 if sys.platform == "darwin" else 2**10))


def main(quick):
    print("| Case | gss (s) | SSDensity (s) | Times faster | Target | Met |\n" + "|---" * 6 + "|")
    for case in cases(quick):
        theirs, ours = case.gss(), case.ours()
        target = case.target or (1 if theirs > 0.1 else None)
        verdict = f"{target} | {'yes' if theirs / ours >= target else 'NO'}" if target else "none |"
        print(
            f"| {case.name} | {theirs:.3f} | {ours:.3f} | {theirs / ours:.1f} | {verdict} |",
            flush=True,
        )
    print("\n| Formula | Rows | Seconds | Growth | Peak memory (MB) |\n" + "|---" * 5 + "|")
    for formula in ("~ x", "~ x * y"):
        previous = None
        for n in (10**3, 10**4) if quick else (10**4, 10**5, 10**6):
            output = subprocess.check_output([sys.executable, __file__, "--one", formula, str(n)])
            seconds, peak = map(float, output.split())
            growth = f"{seconds / previous:.1f}" if previous else ""
            print(f"| `{formula}` | {n:,} | {seconds:.2f} | {growth} | {peak:.0f} |", flush=True)
            previous = seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        one_fit(*arguments.one)
    else:
        main(arguments.quick)
