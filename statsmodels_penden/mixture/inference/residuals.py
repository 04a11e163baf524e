"""Weighted quantile residuals of a bounded number of rows, for the diagnostic plots."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..._data.rows import Rows, RowSource
from ..covariates import ResultsBase
from ..fit.binning import concatenate
from ..fit.blocks import with_rounding

_MOST_ROWS = 100_000
_CHUNK_ROWS = 2**13
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Residuals:
    """Sorted residuals, their shares, and the effective number of rows behind them."""

    values: np.ndarray
    shares: np.ndarray
    size: float
    thinned: bool

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the first residual at which the shares add up to each level."""
        return self.values[np.searchsorted(np.cumsum(self.shares)[:-1], levels)]


def quantile_residuals(results: ResultsBase, source: RowSource) -> Residuals:
    """Return the residuals of the rows, or of a random share of them if they are many."""
    model, estimate = results.model, results._estimate
    share = min(_MOST_ROWS / model._data.n_rows, 1.0)
    rows = with_rounding(source.reduce(partial(_thin, share), concatenate), model._options.rounding)
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    size = estimate.size if share == 1 else weights.sum() ** 2 / (weights @ weights)

    def cdf(chunk: Rows) -> np.ndarray:
        basis = estimate.layout.basis
        mixtures = estimate.weights(model._data.group_design[chunk.group])
        ends = (chunk.y, chunk.y if chunk.upper is None else chunk.upper)
        return np.array([np.einsum("ik,ik->i", basis.cdf(end), mixtures) for end in ends])

    low, high = np.hstack([cdf(chunk) for chunk in rows.chunks(_CHUNK_ROWS)])
    # Within its interval a row's probability is uniform, so it is spread over staggered points.
    # Heavy rows get more of them, as when a table of brackets has a row for a million people.
    weights = weights / weights.sum()
    copies = np.where(high > low, np.ceil(2 * _MOST_ROWS * weights), 1).astype(np.intp)
    row = np.repeat(np.arange(len(rows)), copies)
    step = np.arange(len(row)) - (np.cumsum(copies) - copies)[row]
    levels = low[row] + (high - low)[row] * (step + (0.5 + _GOLDEN * row) % 1) / copies[row]
    if (copies > 1).any():
        size = min(size, _MOST_ROWS)
    # A row on a bound of the support has no mass beyond it; it counts as half a row, as in resid.
    edge = 0.5 / max(estimate.size, 1.0)
    levels = np.where(levels <= 0, edge, np.where(levels >= 1 - 1e-15, 1 - edge, levels))
    order = np.argsort(levels)
    return Residuals(special.ndtri(levels[order]), (weights / copies)[row][order], size, share < 1)


def _thin(share: float, rows: Rows) -> Rows:
    # Seeding by content gives each chunk its own draw, and the same one on every call.
    rng = np.random.default_rng(zlib.crc32(rows.y[:64].tobytes()))
    return rows if share == 1 else rows[rng.random(len(rows)) < share]
