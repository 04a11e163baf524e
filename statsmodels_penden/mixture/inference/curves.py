"""What the two ways to estimate a set of curves have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..censoring import Limits
from ..null_distributions import pointwise_critical, simultaneous_critical
from .record import Fit
from .targets import Targets

# More points than this hardly raise a curve's largest error.
_MAX_JOINT_POINTS = 256
SINGLE, DIFFERENCE = np.ones((1, 1)), np.array([[-1.0, 1.0]])


@dataclass(frozen=True)
class Request:
    """Combinations `signs`, (curves, parts), of the `which` of each set of `targets`.

    `limits` has an entry for each set and part.
    """

    fit: Fit
    targets: Targets
    limits: Limits
    signs: np.ndarray
    at: np.ndarray
    which: str

    @property
    def is_difference(self) -> bool:
        """Whether the values are differences between distributions."""
        return self.signs.shape[1] > 1

    @property
    def joint_points(self) -> np.ndarray:
        """The positions of the points over which a simultaneous band is calibrated."""
        points = np.unique(self.at, return_index=True)[1]
        count = min(len(points), _MAX_JOINT_POINTS)
        return points[np.linspace(0, len(points) - 1, count).round().astype(int)]

    def critical(
        self, alpha: float, seed: int | None, covariance: Callable[[], np.ndarray]
    ) -> float:
        """Return a curve's critical value; with a `seed`, for all of `joint_points` at once."""
        if seed is None:
            return pointwise_critical(alpha, self.fit.estimate.df)
        return simultaneous_critical(covariance(), alpha, self.fit.estimate.df, seed)


class Curves(ABC):
    """The values of a request, with their errors. Arrays are (2, sets times curves, points)."""

    def __init__(self, request: Request) -> None:
        self.request = request

    @property
    @abstractmethod
    def values_and_se(self) -> np.ndarray:
        """The estimates and their standard errors."""

    @abstractmethod
    def criticals(self, alpha: float, seed: int | None) -> np.ndarray:
        """Return, as a column, each curve's multiple of `se` for a plain band."""

    @abstractmethod
    def band(self, alpha: float, seed: int | None) -> np.ndarray:
        """Return (lower, upper), free of smoothing bias or allowing for it."""
