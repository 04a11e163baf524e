"""Shares and quantiles of `Histograms`, with their errors and their limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..fit.summand import chunks
from .cells import below
from .histograms import Histograms, Linear
from .steps import stepped_correlation, stepped_reach

# A quantile's slope is measured at these multiples of its share's standard error. In a thin tail
# the moves shrink to leave this part of it untouched: the last rows would steepen the slope.
_MOVES, _TAIL_LEFT = special.ndtri((np.arange(20) + 0.5) / 20), 0.35


@dataclass(frozen=True)
class Measured:
    """Statistics of each set's parts: `values` and most else are (S, P, points).

    Attributes
    ----------
    correlation, loosening : ndarray, (S, points, P, P)
        The second is by how much the first is below that of the `influence`, because of steps.
    sizes : ndarray
        The number of independent rows that would give the same variance.
    units : ndarray
        What turns `influence` into that of the value over its standard error.
    shifts : ndarray, (steps, S, P, points)
        How far the values would move under each step that would mend the formula.
    """

    values: np.ndarray
    se: np.ndarray
    correlation: np.ndarray
    loosening: np.ndarray
    sizes: np.ndarray
    units: np.ndarray
    shifts: np.ndarray

    def combined_se(self, signs: np.ndarray) -> np.ndarray:
        """Return the standard errors of combinations, (curves, P), as (S, curves, points)."""
        signed = signs[:, :, None] * self.se[:, None]
        return np.sqrt(
            np.maximum(np.einsum("scpt,stpq,scqt->sct", signed, self.correlation, signed), 0)
        )

    def least_reach(
        self, histograms: Histograms, levels: np.ndarray, slopes: np.ndarray, critical: np.ndarray
    ) -> np.ndarray:
        """Return the `stepped_reach` of quantiles with these `slopes`, (S, P, levels).

        It is zero unless exactly two parts have any.
        """
        pair = np.flatnonzero(slopes.any(axis=(0, 2)))
        if len(pair) != 2:
            return np.zeros((2, len(slopes), len(levels)))
        errors = np.sqrt(levels * (1 - levels) / self.sizes[:, pair])
        correlation = (self.correlation + self.loosening)[..., pair[0], pair[1]]
        own = histograms.select(pair)
        return stepped_reach(own, levels, errors, correlation, slopes[:, pair], critical)


def _se_and_correlation(histograms: Histograms, linear: Linear) -> tuple[np.ndarray, np.ndarray]:
    covariance = histograms.part_covariance(linear)
    se = np.sqrt(np.maximum(np.einsum("stpp->stp", covariance), 0))
    units = _units(se, histograms.row[:, None])
    correlation = np.clip(covariance * units[..., None] * units[..., None, :], -1, 1)
    np.einsum("stpp->stp", correlation)[...] = 1
    return se.swapaxes(1, 2), correlation


def _units(se: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return 1 / se; zero if that is so far below one row's share that it is rounding error."""
    return 1 / np.where(se > 1e-4 * np.maximum(row, 1e-30), se, np.inf)


def influence(histograms: Histograms, at: np.ndarray, which: str) -> np.ndarray:
    """Return each bin's part in a "cdf" or "pmf", or in the share below a "quantile"."""
    if which == "quantile":
        masses, before = histograms.proper[:, :, None], histograms.cumulative[:, :, None, :-1]
        return np.clip((at[:, None] - before) / np.maximum(masses, 1e-300), 0, 1)
    parts = histograms.up_to(at)
    return parts - histograms.up_to(below(at)) if which == "pmf" else parts


def measure(histograms: Histograms, at: np.ndarray, which: str) -> Measured:
    """Return the "cdf", "pmf" or "quantile" at some points."""
    pieces = [
        _measure(histograms, at[part], which) for part in chunks(len(at), histograms.masses.size)
    ]
    return Measured(
        np.concatenate([piece.values for piece in pieces], axis=-1),
        np.concatenate([piece.se for piece in pieces], axis=-1),
        np.concatenate([piece.correlation for piece in pieces], axis=1),
        np.concatenate([piece.loosening for piece in pieces], axis=1),
        np.concatenate([piece.sizes for piece in pieces], axis=-1),
        np.concatenate([piece.units for piece in pieces], axis=-1),
        np.concatenate([piece.shifts for piece in pieces], axis=-1),
    )


def _measure(histograms: Histograms, at: np.ndarray, which: str) -> Measured:
    parts = influence(histograms, at, which)
    linear, masses = histograms.linear(parts), histograms.proper[:, :, None]
    se, correlation = _se_and_correlation(histograms, linear)
    shares = np.sum(masses * parts, axis=-1)
    # One more row, of the whole distribution's precision, steadies the size in a thin tail.
    row = np.maximum(histograms.row[..., None], 1e-30)
    spread = np.maximum(np.sum(masses * parts**2, axis=-1) - shares**2, 0)
    sizes = (spread + row) / (se**2 + row**2)
    units = _units(se, row)
    if which != "quantile":
        values, shifts = np.clip(shares, 0, 1), shifts_of(histograms, linear)
        return Measured(values, se, correlation, np.zeros_like(correlation), sizes, units, shifts)
    values, error = histograms.quantiles(at), np.sqrt(at * (1 - at) / sizes)
    steepness = _steepness(histograms, at, values, error)
    shifts = -steepness * shifts_of(histograms, linear)
    stepped = stepped_correlation(histograms, at, error, correlation)
    return Measured(
        values, steepness * error, stepped, correlation - stepped, sizes, -units, shifts
    )


def _steepness(
    histograms: Histograms, at: np.ndarray, values: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Return the slope of the quantile function over the likely moves of its level.

    It is the mean of two estimates. The secant over all the moves is too flat on a grid, and the
    ratio of the standard deviations too steep on few rows.
    """
    reach = np.minimum(error, (1 - _TAIL_LEFT) * np.minimum(at, 1 - at) / _MOVES[-1])
    multiples = _MOVES[:, None, None, None]
    moves = multiples * reach + (multiples**2 - 1) * reach**2 * (1 - 2 * at) / (6 * at * (1 - at))
    changes = histograms.quantiles(at + moves) - values
    return (
        np.ptp(changes, axis=0) / np.ptp(moves, axis=0) + changes.std(axis=0) / moves.std(axis=0)
    ) / 2


def shifts_of(histograms: Histograms, linear: Linear) -> np.ndarray:
    """Return how far statistics move under each step of the mending, (steps, S, P, points)."""
    if histograms.drift is None:
        return np.zeros((1, *linear.by_cell.shape[:-1]))
    return np.einsum("sptj,kspj->kspt", linear.by_cell, histograms.drift)


def _skew(critical: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return Cornish and Fisher's term for a share; without it, limits near 0 or 1 miss often."""
    return np.clip((critical**2 - 1) / (6 * sizes), 0, 0.25)


def share_limits(shares: np.ndarray, sizes: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Return (lower, upper): Wilson's interval, with the binomial's skewness."""
    skew = _skew(critical, sizes)
    centred, ratio = (shares - skew) / (1 - 2 * skew), (critical / (1 - 2 * skew)) ** 2 / sizes
    reach = np.sqrt(np.maximum(ratio * centred * (1 - centred) + ratio**2 / 4, 0))
    lower, upper = (centred + ratio / 2 + np.multiply.outer([-1, 1], reach)) / (1 + ratio)
    return np.array([np.where(centred > 0, lower, 0), np.where(centred < 1, upper, 1)])


def quantile_limits(
    histograms: Histograms, levels: np.ndarray, sizes: np.ndarray, critical: np.ndarray
) -> np.ndarray:
    """Return (lower, upper) by inverting `share_limits`; infinite where the rows end too soon."""
    plain = levels + np.multiply.outer([-1, 1], critical * np.sqrt(levels * (1 - levels) / sizes))
    moved = plain + _skew(critical, sizes) * (1 - 2 * levels)
    lower, upper = histograms.quantiles(moved)
    lower[np.minimum(plain, moved)[0] <= 0] = -np.inf
    upper[np.maximum(plain, moved)[1] >= 1] = np.inf
    return np.array([lower, upper])


def directed_gaps(gaps: np.ndarray, together: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return finite distances to some (lower, upper) limits, and which limits are infinite.

    An infinite one takes the other side's distance. Parts with a correlation, `together`, are
    lopsided alike, which cancels in their difference; so the two sides are evened out by as much.
    """
    is_open = np.isinf(gaps)
    gaps = np.where(is_open, np.where(is_open[::-1], 0, gaps[::-1]), gaps)
    middle = gaps.mean(axis=0)
    return middle + (gaps - middle) * (1 - np.maximum(together, 0)), is_open
