"""The designs of the calibration study: what is sampled, and the truth to compare with."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, stats

SETTINGS = {"default": {}, "classic": {"knots": "equal", "smoothing": "global"}}


class Mixture:
    """A finite mixture of scipy's frozen distributions."""

    def __init__(self, shares, parts):
        self.shares, self.parts, self._quantiles = np.asarray(shares), parts, {}

    def pdf(self, y):
        return self.shares @ [part.pdf(y) for part in self.parts]

    def cdf(self, y):
        return self.shares @ [part.cdf(y) for part in self.parts]

    def ppf(self, q):
        for level in set(q) - set(self._quantiles):
            root = optimize.brentq(lambda y, level=level: self.cdf(y) - level, -100, 100)
            self._quantiles[level] = root
        return np.array([self._quantiles[level] for level in q])

    def rvs(self, size, random_state):
        draws = np.array([part.rvs(size, random_state=random_state) for part in self.parts])
        return draws[random_state.choice(len(draws), size, p=self.shares), np.arange(size)]


def bimodal(distance, sd):
    return Mixture([0.5, 0.5], [stats.norm(-distance, sd), stats.norm(distance, sd)])


TRUTHS = {
    "normal": stats.norm(),
    "skewed": stats.gamma(3),
    "heavy": stats.t(3),
    "bimodal": bimodal(1, 0.5),
}
#: Pairs of distributions; those that differ in shape have the same mean and variance.
ALTERNATIVES = {
    "shift, normal": (stats.norm(), stats.norm(0.25)),
    "scale, skewed": (stats.gamma(3, -3), stats.gamma(3, -3.9, 1.3)),
    "shape, bimodal": (stats.norm(), bimodal(0.9, 0.19**0.5)),
}


@dataclass
class Cell:
    """Independent samples of `sizes` from `truths`, in the groups g = 0, 1, ..."""

    name: str
    setting: str
    truths: tuple
    sizes: tuple
    options: dict = field(default_factory=dict)
    table: str = "null"
    formula = "y ~ C(g)"
    clustered = False
    #: The probabilities between which bands are checked.
    span: tuple = (0.05, 0.95)

    @property
    def key(self):
        return f"{self.setting}: {self.name}: {'/'.join(map(str, self.sizes))}"

    @property
    def is_null(self):
        return all(truth is self.truths[0] for truth in self.truths)

    @cached_property
    def levels(self):
        return np.linspace(*self.span, 19)

    @cached_property
    def points(self):
        """The first truth's quantiles, over the range that is central in every truth."""
        low, high = np.transpose([truth.ppf(self.span) for truth in self.truths])
        ends = self.truths[0].cdf(np.array([low.max(), high.min()]))
        return self.truths[0].ppf(np.linspace(*ends, 19))

    def sample(self, rng):
        pairs = zip(self.truths, self.sizes, strict=True)
        y = np.concatenate([truth.rvs(size, random_state=rng) for truth, size in pairs])
        return pd.DataFrame({"y": y, "g": np.repeat(np.arange(len(self.sizes)), self.sizes)})


def correlated_normals(size, rng, correlation=0.2, rows=20):
    """Standard normal values in clusters of consecutive rows, and their clusters."""
    cluster = np.arange(size) // rows
    shared = rng.normal(size=cluster[-1] + 1)[cluster]
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * rng.normal(size=size), cluster


class Clustered(Cell):
    """Clusters of 20 rows with correlation 0.2, each wholly in one group."""

    clustered = True

    def sample(self, rng):
        normals, cluster = correlated_normals(sum(self.sizes), rng)
        y = self.truths[0].ppf(stats.norm.cdf(normals))
        return super().sample(rng).assign(y=y, cluster=cluster)


class Weighted(Cell):
    """The first group oversamples high values, and the second low ones, three to one."""

    def sample(self, rng):
        data = super().sample(rng)
        favoured = rng.random(len(data)) < 0.75
        level = (rng.random(len(data)) + (favoured == (data["g"] == 0))) / 2
        return data.assign(y=self.truths[0].ppf(level), weight=np.where(favoured, 1.0, 3.0))


class TopCoded(Cell):
    """The first group is top-coded at its 85% quantile, and the second at 95%."""

    formula = "Interval(lower, upper) ~ C(g)"

    def sample(self, rng):
        data = super().sample(rng)
        code = self.truths[0].ppf([0.85, 0.95])[data["g"]]
        return data.assign(
            lower=data["y"].clip(upper=code), upper=data["y"].mask(data["y"] > code, np.inf)
        )


class Bracketed(Cell):
    """Half the rows are known only to lie in a bracket of width 2."""

    formula = "Interval(lower, upper) ~ C(g)"

    def sample(self, rng):
        data = super().sample(rng)
        hidden, lower = rng.random(len(data)) < 0.5, 2 * (data["y"] // 2)
        return data.assign(
            lower=data["y"].mask(hidden, lower), upper=data["y"].mask(hidden, lower + 2)
        )


class Rounded(Cell):
    def sample(self, rng):
        return super().sample(rng).round({"y": 0})


class Decomposed(Cell):
    """y is normal with mean 2 x + 0.3 g, and x = 1 in 30% of group 0 and 60% of group 1."""

    formula = "y ~ C(g) * C(x)"

    @staticmethod
    def population(structure, covariates):
        share = 0.3 + 0.3 * covariates
        return Mixture([1 - share, share], [stats.norm(2 * x + 0.3 * structure) for x in (0, 1)])

    def sample(self, rng):
        g = np.repeat([0, 1], self.sizes)
        correlation = 0.2 * self.clustered
        (noise, cluster), (latent, _) = (correlated_normals(len(g), rng, correlation) for _ in "yx")
        x = 1 * (stats.norm.cdf(latent) < 0.3 + 0.3 * g)
        return pd.DataFrame({"y": 2 * x + 0.3 * g + noise, "g": g, "x": x, "cluster": cluster})


class SurveyDecomposed(Decomposed):
    """The same with y and x correlated in clusters, and half the rows below y = 1 left out."""

    clustered = True

    def sample(self, rng):
        data = super().sample(rng)
        data["weight"] = np.where(data["y"] < 1, 2.0, 1.0)
        return data[rng.random(len(data)) < 1 / data["weight"]]


#: A fraction of the full design, in which each setting meets every truth, size and group count.
NULL_SIZES = {
    "default": {
        "normal": [(50, 50)],
        "skewed": [(200, 200), (50, 200, 200, 2000)],
        "heavy": [(2000, 2000)],
        "bimodal": [(200,) * 4, (200, 2000)],
    },
    "classic": {
        "normal": [(200, 200)],
        "skewed": [(50, 50)],
        "heavy": [(200,) * 4, (200, 2000)],
        "bimodal": [(50,) * 4, (2000, 2000)],
    },
}


def _survey_cells():
    normal, skewed = ((TRUTHS[name],) * 2 for name in ("normal", "skewed"))
    weights, populations = {"sampling_weights": "weight"}, ((0, 0), (0, 1), (1, 1))
    decomposed = tuple(Decomposed.population(*pair) for pair in populations)
    return [
        Clustered("clusters, normal", "default", normal, (500, 500), {}, "survey"),
        Clustered("clusters, skewed", "classic", skewed, (500, 500), {}, "survey"),
        Weighted("weights, skewed", "default", skewed, (300, 300), weights, "survey"),
        Cell(
            "support, exponential",
            "default",
            (stats.expon(),) * 2,
            (200, 200),
            {"support": (0, None)},
            "survey",
        ),
        TopCoded("top codes, skewed", "default", skewed, (200, 200), {}, "survey", (0.05, 0.8)),
        Bracketed("brackets, skewed", "default", skewed, (200, 200), {}, "survey"),
        Rounded("rounding, skewed", "default", skewed, (200, 200), {"rounding": 1}, "survey"),
        Decomposed("independent rows", "default", decomposed, (400, 400), {}, "decomposition"),
        SurveyDecomposed(
            "weights and clusters", "default", decomposed, (600, 600), weights, "decomposition"
        ),
    ]


CELLS = [
    *(
        Cell(name, setting, (TRUTHS[name],) * len(sizes), sizes)
        for setting, designs in NULL_SIZES.items()
        for name in designs
        for sizes in designs[name]
    ),
    *(
        Cell(name, setting, truths, (200, 200), {}, "power")
        for setting in SETTINGS
        for name, truths in ALTERNATIVES.items()
    ),
    *_survey_cells(),
]
