"""How the steps in two quantile functions loosen the tie between their errors.

Two distributions that rest on the same rows or clusters have correlated shares, so most of the
error cancels in a difference of their quantiles. But a recorded quantile sticks on a heap and then
leaps, and the two do not leap together. That part does not cancel.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .histograms import Histograms


def _even_normal(count: int) -> np.ndarray:
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    return scores / scores.std()


# Each quantile is tabulated at these moves of its level, in standard errors.
_MOVES = np.linspace(-3, 3, 241)
# The moves that two levels share, and those that set them apart, in all combinations.
_SHARED, _APART = (each.ravel() for each in np.meshgrid(_even_normal(24), _even_normal(16)))
# For a limit, the moves are scaled so that its critical value falls on this tail of them.
_TAIL = 0.025
# A lesser correlation is left as it is, which saves time.
_WEAK = 0.01


def stepped_correlation(
    histograms: Histograms, levels: np.ndarray, errors: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """Return the correlation of the parts' quantiles, given that of the shares below them.

    `errors`, (S, P, levels), are the shares'; both correlations are (S, levels, P, P).
    """
    pairs = np.argwhere(np.triu((correlation > _WEAK).any(axis=(0, 1)), 1))
    if len(pairs) == 0:
        return correlation
    table, found = _changes(histograms, levels, errors), correlation.copy()
    for one, other in pairs:
        plain = np.maximum(correlation[..., one, other], 0)
        first, second = _joint_changes(table[:, :, [one, other]], plain)
        spread = first.std(axis=0) * second.std(axis=0)
        covariance = np.mean(first * second, axis=0) - first.mean(axis=0) * second.mean(axis=0)
        stepped = np.divide(covariance, spread, out=plain.copy(), where=spread > 0)
        lost = plain - np.clip(stepped, 0, plain)
        found[..., one, other] -= lost
        found[..., other, one] -= lost
    return found


def stepped_reach(
    pair: Histograms,
    levels: np.ndarray,
    errors: np.ndarray,
    correlation: np.ndarray,
    slopes: np.ndarray,
    critical: np.ndarray,
) -> np.ndarray:
    """Return how far below and above it the limits of a difference must reach, (2, S, levels).

    These are percentiles, as a bootstrap's. A multiple of the standard error may stop just short
    of a step that the estimate often takes. `errors` and the difference's `slopes` in the two
    quantiles are (S, 2, levels), the shares' `correlation` is (S, levels), and `critical` (S, 1).
    """
    if not (correlation > _WEAK).any():
        return np.zeros((2, *correlation.shape))
    table = _changes(pair, levels, errors * critical[..., None] / -special.ndtri(_TAIL))
    first, second = _joint_changes(table, np.maximum(correlation, 0))
    moved = np.sort(slopes[:, 0] * first + slopes[:, 1] * second, axis=0)
    rank = int(_TAIL * len(moved))
    return np.maximum([-moved[rank], moved[-1 - rank]], 0) * (correlation > _WEAK)


def _changes(histograms: Histograms, levels: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return each quantile's change at the `_MOVES`, (moves, S, P, levels)."""
    table = histograms.quantiles(levels + _MOVES[:, None, None, None] * errors)
    return table - table[len(_MOVES) // 2]


def _joint_changes(table: np.ndarray, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two parts' changes under correlated moves, each (combinations, S, levels)."""
    shared = np.multiply.outer(_SHARED, np.sqrt((1 + correlation) / 2))
    apart = np.multiply.outer(_APART, np.sqrt((1 - correlation) / 2))
    return _at(table[:, :, 0], shared + apart), _at(table[:, :, 1], shared - apart)


def _at(table: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Look up the entries nearest to some moves. Interpolating would cut the steps short."""
    nearest = np.searchsorted((_MOVES[1:] + _MOVES[:-1]) / 2, moves)
    return np.take_along_axis(table, nearest, axis=0)
