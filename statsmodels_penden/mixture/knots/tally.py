"""The exact rows of all groups as a table of bounded size, which keeps track of ties."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._data.rows import Rows, RowSource

#: Up to this many rows are tallied value by value, and more in bins.
EXACT_TALLY_ROWS = 2**16
_BINS = 2**15
# A bin with over 1 / _SPLIT of the rows is split into _SPLIT bins, unless it is one tie.
_SPLIT = 256
_MAX_SPLITS = 6
# Bins start this share of a bin early, so that round values are not on their edges.
_LEAD = 0.37


@dataclass(frozen=True)
class Tally:
    """Sorted entries, each one value or one narrow bin.

    Attributes
    ----------
    values : ndarray
        The value, or the mean of the bin.
    weights, variances : ndarray
        The sum of the rows' weights, and its variance: under sampling weights the sum of their
        squares, and otherwise the sum itself.
    tied : ndarray
        The root of the sum of the squared weights of the entry's distinct values. That is the
        weight of its one value, or about that of a large tie within a bin.
    is_exact : bool
        Whether every entry is one value.
    """

    values: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    tied: np.ndarray
    is_exact: bool

    @classmethod
    def of(cls, rows: Rows, sampling_weights: bool) -> Tally:
        """Tally value by value."""
        rows = _exact_rows(rows)
        weights = rows.each_weight
        return cls._by_value(rows.y, weights, weights**2 if sampling_weights else weights)

    def __add__(self, other: Tally) -> Tally:
        both = np.hstack([[each.values, each.weights, each.variances] for each in (self, other)])
        return self._by_value(*both)

    @classmethod
    def _by_value(cls, y: np.ndarray, weights: np.ndarray, variances: np.ndarray) -> Tally:
        values, entry = np.unique(y, return_inverse=True)
        weights, variances = (
            np.bincount(entry, sums, len(values)) for sums in (weights, variances)
        )
        return cls(values + 0.0, weights, variances, weights, True)

    def scaled(self, factor: float) -> Tally:
        """Return the tally of the same rows with their sampling weights multiplied."""
        weights, tied = self.weights * factor, self.tied * factor
        return Tally(self.values, weights, self.variances * factor**2, tied, self.is_exact)

    @cached_property
    def repeats(self) -> float:
        """How many rows share a row's value, on average."""
        squares, chance = float(self.tied @ self.tied), float(self.variances.sum())
        # In bins the sum of squares is an estimate, which may exceed that of untied rows by luck.
        luck = 0 if self.is_exact else 4 * np.sqrt(2 * self.variances @ self.variances)
        is_tied = squares > chance + luck or (squares > chance and self.is_tie[self.tied.argmax()])
        return squares / chance if is_tied else 1.0

    @cached_property
    def is_tie(self) -> np.ndarray:
        """Which entries hold several rows with one value."""
        ratio = self.tied**2 / self.variances
        # If a bin's values are all distinct, its ratio is a chi-square with one degree of freedom.
        # So a tie needs a large ratio, unless it is all that the entry holds.
        return (ratio > 16) | ((ratio > 1.5) & (self.tied > 0.999 * self.weights))

    @property
    def borders(self) -> np.ndarray:
        """The midpoints between the entries, and both infinities."""
        middles = self.values[:-1] + np.diff(self.values) / 2
        # Between neighbouring floats the midpoint must not round down to the lower one.
        middles = np.where(middles > self.values[:-1], middles, self.values[1:])
        return np.concatenate([[-np.inf], middles, [np.inf]])


def _exact_rows(rows: Rows) -> Rows:
    """Return the rows that are not intervals."""
    return rows if rows.upper is None else rows[rows.is_exact]


def tally_values(source: RowSource, sampling_weights: bool) -> Tally:
    """Add up the rows of each distinct value."""
    return source.reduce(partial(Tally.of, sampling_weights=sampling_weights), operator.add)


@dataclass(frozen=True)
class Histogram:
    """Tabulates `size` bins of width `step` from each of `starts`."""

    starts: np.ndarray
    step: float
    size: int
    sampling_weights: bool

    @classmethod
    def over(cls, low: float, high: float, sampling_weights: bool) -> Histogram:
        """Return the bins that cover a range."""
        step = (high - low) / (_BINS - 1)
        return cls(np.array([low - _LEAD * step]), step, _BINS, sampling_weights)

    def __call__(self, rows: Rows) -> np.ndarray:
        """Return sums that add up across chunks; `read` gives their meaning."""
        rows, total = _exact_rows(rows), self.size * len(self.starts)
        if self.size == _BINS:
            position = rows.y - self.starts[0]
            position /= self.step
            np.clip(position, 0, _BINS - 0.5, out=position)
        else:
            window = np.maximum(np.searchsorted(self.starts, rows.y, "right") - 1, 0)
            position = (rows.y - self.starts[window]) / self.step
            inside = (position >= 0) & (position < self.size)
            rows, position = rows[inside], (position + self.size * window)[inside]
        # A hash sends each value to one of two halves of its bin. Equal values go to the same half
        # and others spread over both, so the difference of the halves measures the ties.
        half = (position * 2**20).astype(np.int64)
        cell, bits = half >> 20, half.view(np.uint64)
        bits *= bits + np.uint64(0x9E3779B97F4A7C15)
        bits *= np.uint64(0xD6E8FEB86659FD93)
        bits >>= np.uint64(63)
        half += cell
        half += cell
        if rows.weights is not None:
            position *= rows.weights
        sums = [np.bincount(half, rows.weights, 2 * total), np.bincount(cell, position, total)]
        if self.sampling_weights and rows.weights is not None:
            sums.append(np.bincount(cell, rows.weights**2, total))
        return np.concatenate(sums, dtype=float)

    def read(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the occupied bins' starts, and their values, weights, variances and ties."""
        total = self.size * len(self.starts)
        halves = table[: 2 * total].reshape(-1, 2)
        bins = np.flatnonzero(halves.sum(axis=1) > 0)
        weights, tied = halves[bins].sum(axis=1), np.abs(np.diff(halves[bins])[:, 0])
        variances = table[3 * total + bins] if len(table) > 3 * total else weights
        window, place = np.divmod(bins, self.size)
        positions = table[2 * total + bins] / weights - self.size * window
        starts, values = self.starts[window] + self.step * np.array([place, positions])
        return starts, np.array([values, weights, variances, tied])


def tally_bins(source: RowSource, histogram: Histogram, table: np.ndarray | None) -> Tally:
    """Tally in bins, and split the crowded ones. `table` is the first histogram's, if known."""
    parts, total = [], None
    for splits in range(_MAX_SPLITS + 1):
        table = source.reduce(histogram, operator.add) if table is None else table
        starts, entries = histogram.read(table)
        (values, weights, _, tied), step = entries, histogram.step / _SPLIT
        total = weights.sum() if total is None else total
        crowded = (weights > total / _SPLIT) & (tied < 0.9 * weights)
        crowded &= (step > 4 * np.spacing(np.abs(values))) & (splits < _MAX_SPLITS)
        parts.append(entries[:, ~crowded])
        if not crowded.any():
            break
        histogram = Histogram(starts[crowded], step, _SPLIT, histogram.sampling_weights)
        table = None
    entries = np.hstack(parts)
    values, weights, variances, tied = entries[:, np.argsort(entries[0], kind="stable")]
    return Tally(values, weights, variances, tied, False)
