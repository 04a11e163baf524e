"""The response's distribution over all groups, as a small table from which knots are chosen."""

from __future__ import annotations

import operator
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from ..._data.rows import Rows, RowSource
from ..fit.binning import add_each, concatenate, merge_intervals

_BINS = 2**15
# The histogram zooms in on the median until the quartiles are this many bins apart.
_RESOLVED = 128
_MAX_ZOOMS = 6


@dataclass(frozen=True)
class _Totals:
    low: float
    high: float
    weight: float
    squared_weight: float
    intervals: Rows | None

    @classmethod
    def of(cls, rows: Rows) -> _Totals:
        weights = rows.weights
        total = len(rows) if weights is None else float(weights.sum())
        squares = total if weights is None else float(weights @ weights)
        if rows.upper is None:
            return cls(rows.y.min(), rows.y.max(), total, squares, None)
        ends = np.concatenate([rows.y, rows.upper])
        ends = ends[np.isfinite(ends)]
        pooled = Rows(rows.y, np.zeros(len(rows), np.int8), weights, rows.upper)
        intervals = merge_intervals(pooled[rows.y < rows.upper])
        return cls(ends.min(initial=np.inf), ends.max(initial=-np.inf), total, squares, intervals)

    def __add__(self, other: _Totals) -> _Totals:
        return _Totals(
            min(self.low, other.low),
            max(self.high, other.high),
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
            merge_intervals(self.intervals, other.intervals),
        )


@dataclass(frozen=True)
class Pooled:
    """The pooled sample. Exact values are merged only within a tiny share of the spread.

    Attributes
    ----------
    exact, intervals : Rows
        Weighted rows of one group; `exact` is sorted.
    low, high : float
        The smallest and largest finite value or interval end.
    weight_scale : float
        The factor by which the data's weights were multiplied, so that they sum to `size`.
    size : float
        The effective number of observations.
    """

    exact: Rows
    intervals: Rows | None
    low: float
    high: float
    weight_scale: float
    size: float

    @property
    def rows(self) -> Rows:
        """The exact and the interval rows together."""
        return self.exact if self.intervals is None else concatenate(self.exact, self.intervals)

    @cached_property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Sorted values and their shares; an interval stands at its midpoint or finite end."""
        rows = self.rows
        assert rows.weights is not None
        values = rows.y
        if rows.upper is not None:
            ends = np.clip([rows.y, rows.upper], self.low, self.high)
            ends[0] = np.where(np.isneginf(rows.y), ends[1], ends[0])
            ends[1] = np.where(np.isposinf(rows.upper), ends[0], ends[1])
            values = ends.mean(axis=0)
        order = np.argsort(values, kind="stable")
        return values[order], rows.weights[order] / rows.weights.sum()

    def quantile(self, q: np.ndarray | list[float]) -> np.ndarray:
        """Interpolate between the values, each standing at the middle of its share."""
        values, shares = self.points
        return np.interp(q, np.cumsum(shares) - shares / 2, values)

    def open_share(self, side: int) -> float:
        """Return the share of rows that are open below (side 0) or above (side 1)."""
        rows = self.intervals
        if rows is None or rows.upper is None or rows.weights is None:
            return 0.0
        return float(rows.weights[np.isinf((rows.y, rows.upper)[side])].sum() / self.size)


def pool(source: RowSource, sampling_weights: bool) -> Pooled:
    """Summarize the rows in one or two passes, and a few more where the tails are extreme."""
    if source.known_range is None:
        totals, table = source.reduce(_Totals.of, _Totals.__add__), None
    else:
        whole = _Histogram.over(*source.known_range)
        totals, table = source.reduce(lambda rows: [_Totals.of(rows), whole(rows)], add_each)
    scale = totals.weight / totals.squared_weight if sampling_weights else 1.0
    values, weights = np.array([totals.low]), np.array([float(totals.weight)])
    if totals.low < totals.high:
        values, weights = _zoomed_histogram(source, totals.low, totals.high, table)
    intervals = totals.intervals
    if intervals is not None and intervals.weights is not None:
        intervals = Rows(intervals.y, intervals.group, intervals.weights * scale, intervals.upper)
    exact = Rows(values, np.zeros(len(values), np.int8), weights * scale)
    return Pooled(
        exact, intervals, float(totals.low), float(totals.high), scale, totals.weight * scale
    )


def _zoomed_histogram(
    source: RowSource, low: float, high: float, first_table: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the weight of the exact rows in each occupied bin."""
    values, weights = np.empty(0), np.empty(0)
    start, step = astuple(_Histogram.over(low, high))
    for zoom in range(_MAX_ZOOMS):
        if zoom == 0 and first_table is not None:
            table = first_table[:, 1:-1]
        else:
            table = source.reduce(_Histogram(start, step), operator.add)[:, 1:-1]
        bins = np.flatnonzero(table[0] > 0)
        outside = (values < start) | (values >= start + step * _BINS)
        values = np.append(values[outside], start + step * table[1, bins] / table[0, bins])
        weights = np.append(weights[outside], table[0, bins])
        order = np.argsort(values)
        values, weights = np.clip(values[order], low, high), weights[order]
        if len(values) == 0:
            break
        shares = np.cumsum(weights) / weights.sum()
        first, median, third = values[np.searchsorted(shares, [0.25, 0.5, 0.75])]
        finer = step * 2 * _RESOLVED / _BINS
        if third - first > _RESOLVED * step or finer < 4 * np.spacing(abs(median)):
            break
        # The window is a whole number of the present bins, so that it replaces them exactly.
        start, step = start + step * (np.floor((median - start) / step) - _RESOLVED), finer
    return values, weights


@dataclass(frozen=True)
class _Histogram:
    """Tabulates weights and weighted positions; the first and last bins catch what is outside."""

    start: float
    step: float

    @classmethod
    def over(cls, low: float, high: float) -> _Histogram:
        return cls(low, (high - low) / (_BINS - 1))

    def __call__(self, rows: Rows) -> np.ndarray:
        if rows.upper is not None:
            rows = rows[rows.y == rows.upper]
        position = (rows.y - self.start) / self.step
        cell = np.clip(position + 1, 0, _BINS + 1).astype(np.intp)
        if rows.weights is not None:
            position *= rows.weights
        sums = [np.bincount(cell, values, _BINS + 2) for values in (rows.weights, position)]
        return np.array(sums, dtype=float)
