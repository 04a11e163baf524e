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
    is_share: bool = False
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
    """Return the statistic, which is NaN where it is undefined; and why, if it is anywhere."""
    with np.errstate(all="ignore"):
        found = statistic.of(distribution)
    lacking = np.zeros(found.value.shape, bool)
    if statistic.needs:
        lacking |= ~(distribution.mean.value > 0)
    if statistic.needs == "values of zero or more":
        lacking |= distribution.lowest < 0
    elif statistic.needs == "values above zero":
        lacking |= distribution.lowest <= 0
    undefined = lacking | ~np.isfinite(found.value) | ~np.isfinite(found.influence).all(axis=-1)
    if not undefined.any():
        return found, ""
    reason = "it divides by a quantity that is not above zero, or is not finite for some rows"
    if lacking.any():
        low, mean = distribution.lowest[lacking].min(), distribution.mean.value[lacking].min()
        reason = (
            f"it needs {statistic.needs}, but values go down to {low:.6g} with a mean of {mean:.6g}"
        )
    terms = tuple(replace(t, slope=np.where(undefined, 0.0, t.slope)) for t in found.quantiles)
    value, influence = (
        np.where(undefined, np.nan, found.value),
        np.where(undefined[..., None], 0.0, found.influence),
    )
    return replace(found, value=value, influence=influence, quantiles=terms), reason
