"""The statistics that are asked for by name, such as "gini" or "p90/p10"."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .binned import Binned
from .estimand import Estimand
from .statistic import Statistic


class Mean(Statistic):
    name = "mean"

    def of(self, distribution: Binned) -> Estimand:
        return distribution.mean


class Variance(Statistic):
    name, floor = "var", 0.0

    def of(self, distribution: Binned) -> Estimand:
        # To first order this is the factor n / (n - 1) of the unbiased variance.
        return distribution.moment(2) * (1 + np.minimum(distribution.row, 1))


class StandardDeviation(Statistic):
    name, floor = "sd", 0.0

    def of(self, distribution: Binned) -> Estimand:
        return Variance().of(distribution) ** 0.5


class Variation(Statistic):
    name, needs, floor = "cv", "a positive mean", 0.0

    def of(self, distribution: Binned) -> Estimand:
        return StandardDeviation().of(distribution) / distribution.mean


class Skewness(Statistic):
    name = "skew"

    def of(self, distribution: Binned) -> Estimand:
        return distribution.moment(3) / distribution.moment(2) ** 1.5


class Kurtosis(Statistic):
    """The excess over the normal distribution's 3, as in scipy and pandas."""

    name, floor = "kurtosis", -2.0

    def of(self, distribution: Binned) -> Estimand:
        return distribution.moment(4) / distribution.moment(2) ** 2 - 3


class Gini(Statistic):
    name, needs, floor = "gini", "a positive mean", 0.0

    def of(self, distribution: Binned) -> Estimand:
        return distribution.mean_difference() / distribution.mean / 2


class Theil(Statistic):
    name, needs, floor = "theil", "values of zero or more", 0.0

    def of(self, distribution: Binned) -> Estimand:
        y = distribution.points / distribution.mean.value[..., None]
        mean = distribution.expect(y)
        return distribution.expect(special.xlogy(y, y)) / mean - mean.log()


class MeanLogDeviation(Statistic):
    name, needs, floor = "mld", "values above zero", 0.0

    def of(self, distribution: Binned) -> Estimand:
        return distribution.mean.log() - distribution.expect(np.log(distribution.points))


@dataclass(frozen=True, repr=False)
class _AtLevels(Statistic):
    """A statistic of one or two quantile levels, such as 0.9 and 0.1 for the label "p90/p10"."""

    label: str
    level: float
    other: float = np.nan

    @property
    def name(self) -> str:
        return self.label


class Quantile(_AtLevels):
    def of(self, distribution: Binned) -> Estimand:
        return distribution.quantile(self.level)


class QuantileGap(_AtLevels):
    def of(self, distribution: Binned) -> Estimand:
        return distribution.quantile(self.level) - distribution.quantile(self.other)


class QuantileRatio(_AtLevels):
    needs = "a positive mean"

    def of(self, distribution: Binned) -> Estimand:
        return _ratio(distribution.quantile(self.level), distribution.quantile(self.other))


class ShareRatio(_AtLevels):
    """The total above one level over the total below another."""

    needs, floor = "a positive mean", 0.0

    def of(self, distribution: Binned) -> Estimand:
        return _ratio(distribution.upper_total(self.level), distribution.lower_total(self.other))


class TopShare(_AtLevels):
    needs, floor = "a positive mean", 0.0

    def of(self, distribution: Binned) -> Estimand:
        return distribution.upper_total(1 - self.level) / distribution.mean


class Lorenz(_AtLevels):
    needs = "a positive mean"

    def of(self, distribution: Binned) -> Estimand:
        if self.level in (0, 1):
            return distribution.mean * 0 + self.level
        return distribution.lower_total(self.level) / distribution.mean


class GeneralizedLorenz(_AtLevels):
    def of(self, distribution: Binned) -> Estimand:
        return distribution.mean if self.level == 1 else distribution.lower_total(self.level)


def _ratio(top: Estimand, bottom: Estimand) -> Estimand:
    return top / replace(bottom, value=np.where(bottom.value > 0, bottom.value, np.nan))


_PLAIN = [Mean(), StandardDeviation(), Variance(), Variation(), Skewness(), Kurtosis(), Gini()]
_PLAIN += [Theil(), MeanLogDeviation(), Quantile("median", 0.5), QuantileGap("iqr", 0.75, 0.25)]
# Each key is an example of a name, in which any percentages may replace the numbers.
_PATTERNS: dict[str, type[_AtLevels]] = {
    "p10": Quantile,
    "p90/p10": QuantileRatio,
    "p90-p10": QuantileGap,
    "s80/s20": ShareRatio,
    "top10": TopShare,
}


def read_statistics(given: Any) -> list[Statistic]:
    """Return the statistics for a name, an object, or a list of them."""
    listed = [given] if isinstance(given, str | Statistic) or np.ndim(given) == 0 else list(given)
    if not listed:
        raise ValueError("at must list at least one statistic.")
    return [each if isinstance(each, Statistic) else _named(each) for each in listed]


def _named(name: Any) -> Statistic:
    text = name.replace(" ", "").lower() if isinstance(name, str) else ""
    for statistic in _PLAIN:
        if statistic.name == text:
            return statistic
    for example, kind in _PATTERNS.items():
        if match := re.fullmatch(re.sub(r"\d+", r"(\\d+\\.?\\d*)", example), text):
            levels = [float(number) / 100 for number in match.groups()]
            if not all(0 < level < 1 for level in levels):
                raise ValueError(
                    f"The percentages in {name!r} must lie strictly between 0 and 100."
                )
            return kind(name, *levels)
    known = ", ".join([*(each.name for each in _PLAIN), *_PATTERNS])
    raise ValueError(
        f"{name!r} is not a statistic. Give one of {known} (with any percentages), or an object "
        "from statsmodels_penden.statistics."
    )
