"""Shapes that strain the knots, each with its true densities.

    python tests/benchmarks/hard_shapes.py

The error is the mean absolute log ratio of the fitted to the true density, at the truth's own
quantiles and in the worst group. The ratio is held within a factor of 20. With several groups,
the log ratio of a fitted to the sample's standard deviation counts if it is larger.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from truths import MAIN, normals

from statsmodels_penden import PenDensity

NORMAL, LEVELS = stats.norm(), (np.arange(200) + 0.5) / 200


@dataclass
class Shape:
    groups: list  # (truth, rows)
    options: dict = field(default_factory=dict)
    record: object = None  # what becomes of the frame before it is fitted
    response: str = "y"
    highest: float = 1.0  # the last level at which the data show the density
    replications: int = 3


def lognormal(log_median):
    return stats.lognorm(0.5, scale=np.exp(log_median))


def top_coded(data, rng):
    code = data["y"].quantile(0.8)
    return data.assign(
        low=data["y"].clip(upper=code), high=data["y"].mask(data["y"] > code, np.inf)
    )


def heaped_by_group(data, rng):
    step = 1 + data["g"] / 7
    return data.assign(
        y=data["y"].where(rng.random(len(data)) < 0.4, step * round(data["y"] / step))
    )


def with_rows(**rows):
    return lambda data, rng: pd.concat([data, pd.DataFrame(rows)])


SHAPES = {
    "two modes 300 sd apart": Shape([(normals([1, 1], [0, 300], [1, 1]), 1000)]),
    "three far modes": Shape([(normals([5, 4, 1], [0, 1000, 3000], [1, 5, 1]), 1000)]),
    "the same, 100,000 rows": Shape([(normals([5, 4, 1], [0, 1000, 3000], [1, 5, 1]), 100_000)]),
    "pole at a bound": Shape([(stats.gamma(0.2), 2000)], {"support": (0, None)}),
    "poles at both bounds": Shape([(stats.beta(0.3, 0.4), 2000)], {"support": (0, 1)}),
    "a group 1,000 times narrower": Shape([(NORMAL, 500), (stats.norm(0.5, 0.001), 500)]),
    "a small narrow group": Shape([(NORMAL, 2000), (stats.norm(0.7, 0.01), 50)]),
    "a group 5 times narrower": Shape([(NORMAL, 500), (stats.norm(1, 0.2), 200)]),
    "a group 150 times smaller": Shape([(lognormal(0), 500), (lognormal(5), 500)]),
    "groups 300 sd apart": Shape([(NORMAL, 300), (stats.norm(300), 300)]),
    "outliers": Shape([(lognormal(0), 500)], record=with_rows(g=0, y=[-2e4, 1e4, 1e9])),
    "a constant group": Shape(
        [(stats.gamma(3), 300), (stats.gamma(4), 300)],
        {"point_masses": None},
        with_rows(g=2, y=[2.5] * 40),
    ),
    "a long right tail": Shape([(stats.lognorm(1.5), 3000)]),
    "uniform": Shape([(stats.uniform(), 300)]),
    "6 rows": Shape([(NORMAL, 6)], replications=40),
    "30 rows": Shape([(lognormal(0), 30)]),
    "100,000 rows": Shape([(stats.gamma(3), 100_000)]),
    "two groups of 100,000 rows": Shape([(NORMAL, 100_000), (stats.norm(0.2), 100_000)]),
    "top code": Shape([(lognormal(0), 1000)], {}, top_coded, "Interval(low, high)", 0.75),
    "narrow peaks on a grid": Shape([(MAIN["claw"], 5000)], record=lambda data, rng: data.round(2)),
    "peaks three steps wide": Shape(
        [(MAIN["claw"], 20_000)], record=lambda data, rng: data.round(1)
    ),
    "each group's own heaps": Shape([(stats.gamma(7), 5000)] * 3, record=heaped_by_group),
    "heaps on a long tail": Shape([(stats.lognorm(0.9, scale=4), 20_000)], record=heaped_by_group),
    "coarse rounding": Shape(
        [(stats.gamma(4), 2000)], {"rounding": 1}, lambda data, rng: data.round()
    ),
}


def error(shape, seed, **options):
    rng = np.random.default_rng(seed)
    parts = [{"g": g, "y": truth.ppf(rng.random(n))} for g, (truth, n) in enumerate(shape.groups)]
    data = pd.concat(map(pd.DataFrame, parts))
    data = data if shape.record is None else shape.record(data, rng)
    formula = f"{shape.response} ~ {'C(g)' if len(shape.groups) > 1 else 1}"
    results, errors = PenDensity.from_formula(formula, data, **shape.options, **options).fit(), []
    for g, (truth, _) in enumerate(shape.groups):
        at = truth.ppf(LEVELS[shape.highest > LEVELS])
        ratio = results.get_distribution({"g": g}).pdf(at) / truth.pdf(at)
        errors.append(np.abs(np.log(np.clip(ratio, 0.05, 20))).mean())
        if len(shape.groups) > 1:
            spread = results.get_distribution({"g": g}).std() / data["y"][data["g"] == g].std()
            errors.append(abs(np.log(spread)))
    return max(errors)


def mean_error(name, **options):
    return np.mean(
        [error(SHAPES[name], seed, **options) for seed in range(SHAPES[name].replications)]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(pd.Series({name: mean_error(name) for name in SHAPES}).round(3).to_string())
