"""The data as a weighted table of narrow cells, from which every overlay is drawn.

The table is built a chunk at a time, so what is drawn does not grow with the number of rows.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._data.rows import Rows, RowSource
from ..fit.blocks import with_rounding

_CELLS = 2000
# Self-consistency steps times distinct intervals: bounds the time on a sample of any size.
_WORK = 10**7


@dataclass(frozen=True)
class _Counts:
    """Sums by sample and cell. `spans` has a row per sample and first cell, a column per last."""

    exact: np.ndarray
    spans: sparse.csr_matrix
    values: np.ndarray

    def __add__(self, other: _Counts) -> _Counts:
        return _Counts(
            self.exact + other.exact, self.spans + other.spans, self.values + other.values
        )


@dataclass(frozen=True)
class _Tabulator:
    edges: np.ndarray
    sample_of_group: np.ndarray
    n_samples: int
    rounding: float | None
    masses: np.ndarray

    def __call__(self, rows: Rows) -> _Counts:
        width = len(self.edges) + 1
        size = self.n_samples * width
        sample = self.sample_of_group[rows.group].astype(np.intp)
        weights = rows.each_weight
        rows = Rows(rows.y, sample * width, weights, rows.upper)
        if sample.min() < 0:
            rows = rows[sample >= 0]

        points = rows if rows.upper is None else rows[rows.is_exact]
        assert points.weights is not None
        cell = points.group + np.searchsorted(self.edges, points.y, "right")
        terms = (points.weights, points.weights * points.y)
        values = np.array([np.bincount(cell, term, size) for term in terms], dtype=float)
        exact = values[0].copy()
        if self.rounding is not None:
            # A row at a point mass stays there; the others become intervals.
            exact[~np.isin(np.arange(size) % width, _cells_of(self.masses, self.edges))] = 0
            rows = with_rounding(rows[~rows.at(self.masses)], self.rounding)
        spans = sparse.csr_matrix((size, width))
        if rows.upper is not None:
            wide = rows.y < rows.upper
            first = np.searchsorted(self.edges, rows.y[wide], "right")
            last = np.searchsorted(self.edges, rows.upper[wide], "left")
            # A row censored at a value lies beyond the exact rows that tie with it.
            first = np.minimum(first + (first > 0), last)
            place = (rows.group[wide] + first, last)
            spans = sparse.csr_matrix((rows[wide].weights, place), (size, width))
        return _Counts(exact, spans, values)


@dataclass(frozen=True)
class Empirical:
    """One sample's shares of the cells ``[edges[j - 1], edges[j])``, the two open ones included.

    Attributes
    ----------
    values, value_weights : ndarray
        The mean and the weight of the exact rows in each cell that has some, point masses apart.
    """

    edges: np.ndarray
    shares: np.ndarray
    values: np.ndarray
    value_weights: np.ndarray

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the share below each point, which must be one of the edges."""
        return np.cumsum(self.shares)[np.searchsorted(self.edges, y)]

    def without(self, masses: np.ndarray) -> Empirical:
        """Leave out the point masses, each of which must have a cell to itself."""
        cells, shares = _cells_of(masses, self.edges), self.shares.copy()
        shares[cells] = 0
        return replace(self, shares=shares)

    def histogram(self, bins: np.ndarray) -> np.ndarray:
        """Return densities; the last bin includes its upper end, as in NumPy."""
        closed = np.append(bins[:-1], np.nextafter(bins[-1], np.inf))
        return np.diff(self.cdf(closed)) / np.diff(bins)

    def kernel_estimate(self, y: np.ndarray, bandwidth: float) -> np.ndarray:
        """Return the Gaussian kernel estimate."""
        used = np.flatnonzero(self.shares[1:-1])
        z = (y[:, None] - (self.edges[used] + self.edges[used + 1]) / 2) / bandwidth
        return np.exp(-(z**2) / 2) @ self.shares[used + 1] / (bandwidth * np.sqrt(2 * np.pi))


def tabulate(
    source: RowSource,
    sample_of_group: np.ndarray,
    edges: np.ndarray,
    rounding: float | None,
    masses: np.ndarray,
) -> list[Empirical]:
    """Return the table of each sample. `sample_of_group` is -1 for groups that are left out."""
    n_samples, width = int(sample_of_group.max()) + 1, len(edges) + 1
    tabulator = _Tabulator(edges, sample_of_group, n_samples, rounding, masses)
    counts = source.reduce(tabulator, operator.add)
    tables = []
    for start in range(0, n_samples * width, width):
        own = slice(start, start + width)
        shares = _self_consistent(counts.exact[own], counts.spans[own].tocoo(), edges)
        weights, sums = counts.values[:, own][:, 1:-1]
        used = (weights > 0) & ~np.isin(edges[:-1], masses)
        tables.append(Empirical(edges, shares, sums[used] / weights[used], weights[used]))
    return tables


def _cells_of(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges, values, "right")


def _self_consistent(exact: np.ndarray, spans: sparse.coo_matrix, edges: np.ndarray) -> np.ndarray:
    """Share each interval among its cells by Turnbull's iteration, from a flat start.

    That is Kaplan and Meier's estimate for right-censored rows, and an even spread in brackets.
    """
    total = exact.sum() + spans.data.sum()
    if spans.nnz == 0:
        return exact / total
    first, after, size = spans.row, spans.col + 1, len(exact) + 1
    shares = np.pad(np.diff(edges) / np.ptp(edges), 1, constant_values=0.5) + 1e-12
    for _ in range(np.clip(_WORK // spans.nnz, 10, 500)):
        below = np.append(0, np.cumsum(shares))
        ratio = spans.data / np.maximum(below[after] - below[first], 1e-15)
        claims = np.cumsum(np.bincount(first, ratio, size) - np.bincount(after, ratio, size))[:-1]
        shares, previous = (exact + shares * np.maximum(claims, 0)) / total, shares
        if np.abs(shares - previous).sum() < 1e-6:
            break
    return shares


def cell_edges(grid: np.ndarray, margin: float, *breaks: np.ndarray) -> np.ndarray:
    """Return narrow cells over `grid` and `margin` beyond it; each break has a cell to itself."""
    even = np.linspace(grid[0] - margin, grid[-1] + margin, _CELLS)
    points = np.concatenate(breaks)
    return np.unique(np.concatenate([even, points, np.nextafter(points, np.inf)]))
