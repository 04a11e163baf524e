"""A value with its first-order errors, which arithmetic carries along by the chain rule."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class QuantileTerm:
    """The derivative, `slope`, of an estimand by the quantile at `level`.

    That is a quantile of the estimand's own distribution or, with `of_sample`, of the whole sample.
    """

    slope: Any
    level: float
    of_sample: bool = False


@dataclass(frozen=True)
class Estimand:
    """One statistic of each of some distributions.

    Attributes
    ----------
    influence : ndarray, (..., bins)
        The value's derivative by each bin's mass, up to a constant.
    quantiles : tuple of QuantileTerm
        How it depends on exact quantiles. Those move in steps and have no derivative, so their
        confidence limits are found separately.
    low, high : ndarray or float
        The value depends on the distribution's shape only between these, which tells whether it
        reaches beyond a top or bottom code.
    tails : tuple of float
        The levels of the quantiles beyond which there must be enough rows to estimate it.
    diverges : ndarray or bool
        Where it rests on a mean that does not exist. The value is then that of a tail cut short.
    """

    value: np.ndarray
    influence: np.ndarray
    quantiles: tuple[QuantileTerm, ...] = ()
    low: Any = -np.inf
    high: Any = np.inf
    tails: tuple[float, ...] = ()
    diverges: Any = False

    # So that an array times an estimand is not taken element by element.
    __array_ufunc__ = None

    def chain(self, value: np.ndarray, slope: Any) -> Estimand:
        """Return a function of this estimand, given the function's value and slope."""
        influence = self.influence * np.asarray(slope)[..., None]
        terms = tuple(replace(term, slope=term.slope * slope) for term in self.quantiles)
        return replace(self, value=value, influence=influence, quantiles=terms)

    def __add__(self, other: Any) -> Estimand:
        if not isinstance(other, Estimand):
            return replace(self, value=self.value + other)
        return Estimand(
            self.value + other.value,
            self.influence + other.influence,
            self.quantiles + other.quantiles,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.tails + other.tails,
            self.diverges | other.diverges,
        )

    def __mul__(self, other: Any) -> Estimand:
        if not isinstance(other, Estimand):
            return self.chain(self.value * other, other)
        return self * other.value + other.chain(np.zeros_like(self.value), self.value)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Estimand:
        return self + other * -1

    def __rsub__(self, other: Any) -> Estimand:
        return self * -1 + other

    def __truediv__(self, other: Any) -> Estimand:
        return self * other**-1.0

    def __pow__(self, power: float) -> Estimand:
        # A root has no finite slope at zero. That arises for the standard deviation of a single
        # repeated value, which has no error either.
        slope = np.where(self.value == 0, 0.0, power * self.value ** (power - 1))
        return self.chain(self.value**power, slope)

    def log(self) -> Estimand:
        """Return the logarithm."""
        return self.chain(np.log(self.value), 1 / self.value)

    def exp(self) -> Estimand:
        """Return the exponential."""
        return self.chain(np.exp(self.value), np.exp(self.value))
