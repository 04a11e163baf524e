"""A fine histogram of one variable, which stands for its rows in a smooth's knots and a sketch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

# The cells' edges, as shares of the range, are equally spaced in the logit up to this limit. So the
# cells are narrow near both ends, and resolve a skewed variable whichever way it leans.
_LOGIT_LIMIT = 16
_EDGES = np.concatenate([[0], special.expit(np.linspace(-_LOGIT_LIMIT, _LOGIT_LIMIT, 4095)), [1]])
#: The middle of each cell, as a share of the range.
CELL_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2


@dataclass(frozen=True)
class Profile:
    """A variable's range, and its weight in each cell. Those of several partitions add up."""

    low: float
    high: float
    counts: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray | None, low: float, high: float) -> Profile:
        cells = cls(low, high, np.empty(0)).cells(x)
        return cls(low, high, np.bincount(cells, weights, len(CELL_MIDDLES)))

    def cells(self, x: np.ndarray) -> np.ndarray:
        """The number of the cell in which each value lies."""
        share = np.clip((x - self.low) / (self.high - self.low), 1e-8, 1 - 1e-8)
        n_inner = len(CELL_MIDDLES) - 2
        cell = np.floor((special.logit(share) + _LOGIT_LIMIT) * n_inner / (2 * _LOGIT_LIMIT)) + 1
        return np.clip(cell, 0, len(CELL_MIDDLES) - 1).astype(np.intp)

    def __add__(self, other: Profile) -> Profile:
        return Profile(self.low, self.high, self.counts + other.counts)
