"""The rows' residuals in the cells, for any part of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data.parts import Part
from ..._data.rows import Rows
from ..fit.summand import Summand, chunks
from .cells import below, shares_below
from .counts import Counter, Counts, Weights
from .reweighting import Start

#: Gives every bin some probability, so that an interval far in a tail can be shared among its bins.
SLOPE = 1e-13


@dataclass(frozen=True)
class Residuals:
    """A row's cell less its probabilities after a `step`. Rows are as the `counter` reads them.

    An interval is shared among the bins that it covers, as the fit would have it.
    """

    start: Start
    counter: Counter
    step: np.ndarray

    @cached_property
    def _below_edges(self) -> dict[bool, np.ndarray]:
        cells = self.start.cells
        shares = shares_below(self.start.estimate.layout.basis, cells.edges).T
        return {True: shares, False: shares[:, np.append(cells.starts, -1)]}

    def shared_out(self, intervals: Rows, design: np.ndarray, fine: bool) -> np.ndarray:
        """Return each interval's share in each bin, or in each cell."""
        assert intervals.upper is not None
        basis, cells = self.start.estimate.layout.basis, self.start.cells
        weights = self.start.estimate.weights(design[intervals.group])
        ranks = np.arange(len(cells.edges))
        reach = below(cells.edges[0]), cells.edges[-1]
        low, high = (
            np.einsum("ik,ik->i", basis.cdf(end), weights) + SLOPE * (cells.locate(end) + side)
            for side, end in enumerate(np.clip([intervals.y, below(intervals.upper)], *reach))
        )
        ranks = ranks if fine else ranks[np.append(cells.starts, -1)]
        passed = weights @ self._below_edges[fine] + SLOPE * ranks
        shares = np.maximum(np.diff(np.clip(passed, low[:, None], high[:, None])), 0)
        return shares / shares.sum(axis=1, keepdims=True)

    def by_bin(self, counts: Counts, design: np.ndarray) -> np.ndarray:
        """Return `Counts.by_bin` with the intervals shared out."""
        sums, intervals = counts.by_bin.copy(), counts.intervals[Weights.PLAIN]
        if intervals is not None:
            for part in chunks(len(intervals), self.start.cells.n_bins):
                rows = intervals[part]
                white = np.column_stack(
                    [np.ones(len(rows)), design[rows.group] @ self.start.whitening]
                )
                spread = (self.shared_out(rows, design, fine=True).T * rows.each_weight) @ white
                sums += np.multiply.outer([1, 0.5], spread)
        return sums

    def expected(self, part: Part) -> np.ndarray:
        """Return the weighted sum of the probabilities times the whitened rows, (cells, p)."""
        total, start = np.zeros(self.step.shape), self.start
        for run in chunks(len(part.design), 32 * len(start.cells)):
            design, shares = part.design[run], part.totals[run, None] / self.counter.total
            total += start.stepped(design, self.step).T @ (design @ start.whitening * shares)
        return total

    def moments(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Return `expected` before the step, and the same for the rows' outer products."""
        start, (size, p) = self.start, self.step.shape
        first, second = np.zeros((size, p)), np.zeros((size, p, p))
        for run in chunks(len(part.design), 32 * size):
            weighted = start.probabilities(part.design[run]).T * (
                part.totals[run] / self.counter.total
            )
            white = start.whitening.T @ part.design[run].T
            first += weighted @ white.T
            for column in range(p):
                second[:, column, column:] += weighted @ (white[column:] * white[column]).T
        return first, second + np.triu(second, 1).swapaxes(1, 2)

    def of(self, rows: Rows, design: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """Return the residuals, (rows, cells); `before` are the rows' probabilities, if known."""
        cells, exact = self.start.cells, rows.is_exact
        residuals = -self.start.stepped(design[rows.group], self.step, before)
        residuals[np.flatnonzero(exact), cells.of_bin[cells.locate(rows.y[exact])]] += 1
        if not exact.all():
            residuals[~exact] += self.shared_out(rows[~exact], design, fine=False)
        return residuals

    def __call__(self, part: Part) -> Summand:
        """Return the rows' terms of the equations."""
        white = part.design @ self.start.whitening
        return Summand(lambda rows: self.of(rows, part.design), len(self.start.cells), white)

    def as_given(self, summand: Summand) -> Summand:
        """Adapt a summand for rows from `Counter.read` to the data's own rows and weights."""
        counter, scores = self.counter, summand.scores
        return replace(summand, scores=lambda rows: scores(counter.read(rows)) / counter.total)
