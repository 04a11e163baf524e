"""What a statistic must provide, and where it is undefined."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Literal

import numpy as np

from .binned import Binned
from .estimand import Estimand

Need = Literal["", "a positive mean", "values of zero or more", "values above zero"]


class Statistic(ABC):
    """A number that describes a distribution. Its errors follow from how `of` builds it."""

    #: What it needs of the distribution. One that needs anything measures relative inequality.
    needs: Need = ""
    #: The least that it can be.
    floor: float = -np.inf
    #: Whether it is a share of the population, and so between 0 and 1.
    is_share: bool = False
    #: Whether it depends on the whole sample's median as well as on its own distribution.
    uses_sample: bool = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Its label in tables."""

    @abstractmethod
    def of(self, distribution: Binned) -> Estimand:
        """Build it from the estimands of `distribution`."""

    def __repr__(self) -> str:
        return self.name


def evaluate(statistic: Statistic, distribution: Binned) -> tuple[Estimand, str]:
    """Return the statistic of each distribution, and the reason if it is undefined for any.

    An undefined value is NaN. A moment for which a fitted tail is too heavy is infinite instead.
    """
    with np.errstate(all="ignore"):
        found, mean = statistic.of(distribution), distribution.mean
    lacking = np.zeros(found.value.shape, bool)
    diverges = lacking | found.diverges
    has_no_mean = diverges & mean.diverges & bool(statistic.needs)
    if statistic.needs:
        lacking |= ~(mean.value > 0) & ~diverges
    if statistic.needs == "values of zero or more":
        lacking |= distribution.lowest < 0
    elif statistic.needs == "values above zero":
        lacking |= distribution.lowest <= 0
    is_finite = np.isfinite(found.value) & np.isfinite(found.influence).all(axis=-1)
    undefined = lacking | has_no_mean | ~(is_finite | diverges)
    if not (is_void := undefined | diverges).any():
        return found, ""
    reason = "it divides by a quantity that is not above zero, or is not finite for some rows"
    if lacking.any():
        low, least = distribution.lowest[lacking].min(), mean.value[lacking].min()
        reason = f"it needs {statistic.needs}, but values go down to {low:.6g}"
        reason += f" with a mean of {least:.6g}"
    elif has_no_mean.any():
        reason = "it divides by the mean, which is infinite under the fitted Pareto tail"
    terms = tuple(replace(t, slope=np.where(is_void, 0.0, t.slope)) for t in found.quantiles)
    value = np.where(diverges, np.where(found.value < 0, -np.inf, np.inf), found.value)
    influence = np.where(is_void[..., None], 0.0, found.influence)
    found = replace(found, value=np.where(undefined, np.nan, value), influence=influence)
    return replace(found, quantiles=terms), reason if undefined.any() else ""
