"""The highest point of a density of one variable, and the region where it is highest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

_Function = Callable[[np.ndarray], np.ndarray]


def highest_point(pdf: _Function, grid: np.ndarray) -> float:
    """Return the mode, by zooming in on the best point of a sorted grid that resolves the peaks."""
    for _ in range(8):
        best = int(np.argmax(pdf(grid)))
        around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        mode, grid = grid[best], np.union1d(np.linspace(*around, 21), grid[best])
    return float(mode)


def densest_region(pdf: _Function, cdf: _Function, grid: np.ndarray, wanted: float) -> np.ndarray:
    """Return the shortest set with probability `wanted`, as the ends of its (intervals, 2).

    That is where the density is above some level, so the search is for the level.
    """
    grid = np.union1d(grid, highest_point(pdf, grid))
    heights = pdf(grid)

    def above(level: float) -> np.ndarray:
        """Return the points at which the density crosses `level`, found by bisection."""
        changes = np.flatnonzero(np.diff(heights > level, prepend=False, append=False))
        low, high = (grid[np.clip(changes - k, 0, len(grid) - 1)] for k in (1, 0))
        rises = np.arange(len(changes)) % 2 == 0
        for _ in range(30 * bool(len(changes))):
            middle = low + (high - low) / 2
            is_before = (pdf(middle) > level) != rises
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return np.where(rises, high, low)

    def excess(level: float) -> float:
        ends = above(level * heights.max())
        return float(np.diff(cdf(ends).reshape(-1, 2)).sum() if len(ends) else 0) - wanted

    level = 0.0 if excess(0) <= 0 else optimize.brentq(excess, 0, 1, xtol=1e-300, rtol=1e-10)
    return above(level * heights.max()).reshape(-1, 2)
