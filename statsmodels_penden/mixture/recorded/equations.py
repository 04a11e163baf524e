"""The equations that give a `Reweighting`, and the variance of their solution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..._data.rows import Rows
from ..fit.cholesky import Cholesky
from ..fit.designs import TwoWay
from ..fit.estimate import Estimate
from ..fit.likelihood import row_kron
from ..fit.sampling import Sampling
from ..fit.summand import Summand, chunks
from ..fit.tangent import Tangent
from ..fit.terms import free_whitening
from ..specification import Specification
from .cells import below, choose_cells, shares_below
from .counts import Counter, Weights
from .reweighting import Reweighting, Start

# Gives every bin some probability, so that an interval far in a tail can be shared among its bins.
_SLOPE = 1e-13


class Equations:
    """Sum of weight times kron(a row's cell - its probabilities, z) = 0; the weights sum to 1.

    An interval is shared among the bins that it covers, as the fit would have it.
    """

    def __init__(self, spec: Specification, sampling: Sampling, estimate: Estimate) -> None:
        data, self.spec, self.sampling = spec.data, spec, sampling
        self.design, total = spec.sample.design, float(data.group_weights.sum())
        self.shares, self.cells = data.group_weights / total, choose_cells(spec, sampling.is_survey)
        whitening = free_whitening(self.design, self.shares, spec.sample.terms)
        self.start = Start(estimate, self.cells, whitening)
        self.white = self.design @ self.start.whitening
        masses, rounding = spec.layout.basis.masses, spec.options.rounding
        self._counter = Counter(
            self.cells, self.white, total, rounding, masses, sampling.sampling_weights
        )
        self._counts = self._counter.count(spec.sample.given)
        self.size = len(self.cells) * self.white.shape[1]

    def groups(self) -> Iterator[slice]:
        """Yield runs of groups whose arrays stay small."""
        return chunks(len(self.design), max(self.size, self.white.shape[1] ** 2))

    def merged(self, kind: Weights) -> Rows:
        """Return few rows that stand for all, with one kind of weights."""
        return self._counts.merged(self.cells, kind)

    # The estimate

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected sums of z by cell, and the information as diagonal blocks less a matrix."""
        expected, blocks, shared = 0.0, 0.0, 0.0
        for groups in self.groups():
            start, white = self.start.probabilities(self.design[groups]), self.white[groups]
            weighted = start * self.shares[groups, None]
            expected = expected + weighted.T @ white
            blocks = blocks + _blocks(weighted, white)
            shared = shared + _gram(start, self.shares[groups], white)
        return np.asarray(expected), np.asarray(blocks), np.asarray(shared)

    @cached_property
    def inverse(self) -> np.ndarray:
        """An inverse of the information, which is blind to a constant added to every logit."""
        _, blocks, shared = self._sums
        pooled = np.einsum("jpp->j", blocks) / blocks.shape[1]
        anchor = np.kron(np.outer(pooled, pooled), np.eye(blocks.shape[1]))
        information = linalg.block_diag(*blocks) - shared + anchor
        return Cholesky.forced(information, np.zeros(self.size)).inverse()

    @cached_property
    def _by_bin(self) -> np.ndarray:
        sums, intervals = self._counts.by_bin.copy(), self._counts.intervals[Weights.PLAIN]
        if intervals is not None:
            for part in chunks(len(intervals), self.cells.n_bins):
                rows = intervals[part]
                design = np.column_stack([np.ones(len(rows)), self.white[rows.group]])
                spread = (self._shared_out(rows, fine=True).T * rows.each_weight) @ design
                sums += np.multiply.outer([1, 0.5], spread)
        return sums

    @cached_property
    def step(self) -> np.ndarray:
        """The change in the logits' coefficients, (cells, p)."""
        residual = self.cells.sums(self._by_bin[0, :, 1:], axis=0) - self._sums[0]
        return (self.inverse @ residual.ravel()).reshape(residual.shape)

    def solve(self) -> Reweighting:
        """Return the estimate with its covariance."""
        cells, sums = self.cells, self._by_bin
        totals = cells.sums(sums[0], axis=0)[cells.of_bin]
        split = sums[:, :, 0] / np.where(totals[:, 0] > 0, totals[:, 0], np.inf)
        slopes = sums[:, :, 1:] - split[:, :, None] * totals[:, 1:]
        for cell, block in enumerate(self._sums[1]):
            own = cells.of_bin == cell
            slopes[:, own] = slopes[:, own] @ Cholesky.forced(block, np.zeros(len(block))).inverse()
        bread, bias = self._sensitivity
        covariance = bread @ (self._meat() + self._taken_by_levels()) @ bread.T + bias @ bias.T
        merged = self.merged(Weights.RAISED)
        variances = np.bincount(merged.group, merged.weights, len(self.white))
        leverage = (self.white.T * variances) @ self.white
        return Reweighting(
            self.start, self.step, split, slopes, covariance, leverage, self._undone()
        )

    def _undone(self) -> np.ndarray | None:
        """Return the slope of minus the step in the fit's errors, if it cannot undo them all."""
        if not self.spec.sample.terms.kinds:
            return None
        sums = Tangent(self.start.estimate, self.design).summed(self.white * self.shares[:, None])
        return self.inverse @ (self.start.components.T @ sums).swapaxes(0, 1).reshape(self.size, -1)

    def _taken_by_levels(self) -> np.ndarray | float:
        """Return the variance that the effects of many levels have taken from the residuals."""
        estimate = self.start.estimate
        if (levels := estimate.penalty.levels) is None:
            return 0.0
        # Alternating signs keep the levels of one cluster from adding up.
        signs = 1 - 2 * (levels.of(self.design) % 2)[:, None, None]
        errors = signs * self.start.components.T @ Tangent(estimate, self.design).own_errors()
        summands = (
            Summand(lambda rows, own=own: own[rows.group], len(self.cells), self.white)  # type: ignore[misc]
            for own in np.moveaxis(errors, 2, 0)
        )
        return sum(map(self.variance, summands))

    def gap_to(self, estimate: Estimate) -> float:
        """Return an upper limit for the root mean square of a fit's relative error in the cells."""
        seen = self.cells.sums(self._by_bin[0, :, 0])
        fitted = np.maximum(self._mean_weights(estimate) @ self.start.components, _SLOPE)
        # The rows' noise adds a chi-square, which is taken at its 0.1% quantile.
        df, row = len(seen) - 1, self.merged(Weights.VARIANCE).each_weight.sum()
        chance = special.chdtri(max(df, 1), 0.999) * row
        squares = seen @ np.log(np.maximum(seen, _SLOPE) / fitted) ** 2
        return float(np.sqrt(max(squares - chance, 0)))

    def _mean_weights(self, estimate: Estimate) -> np.ndarray:
        return np.sum([self.shares[g] @ estimate.weights(self.design[g]) for g in self.groups()], 0)

    @cached_property
    def _below_edges(self) -> dict[bool, np.ndarray]:
        shares = shares_below(self.spec.layout.basis, self.cells.edges).T
        return {True: shares, False: shares[:, np.append(self.cells.starts, -1)]}

    def _shared_out(self, intervals: Rows, fine: bool) -> np.ndarray:
        """Return each interval's share in each bin, or in each cell."""
        assert intervals.upper is not None
        basis, cells = self.spec.layout.basis, self.cells
        weights, ranks = (
            self.start.estimate.weights(self.design[intervals.group]),
            np.arange(len(cells.edges)),
        )
        reach = below(cells.edges[0]), cells.edges[-1]
        low, high = (
            np.einsum("ik,ik->i", basis.cdf(end), weights) + _SLOPE * (cells.locate(end) + side)
            for side, end in enumerate(np.clip([intervals.y, below(intervals.upper)], *reach))
        )
        ranks = ranks if fine else ranks[np.append(cells.starts, -1)]
        passed = weights @ self._below_edges[fine] + _SLOPE * ranks
        shares = np.maximum(np.diff(np.clip(passed, low[:, None], high[:, None])), 0)
        return shares / shares.sum(axis=1, keepdims=True)

    # Its variance

    def residuals(self, rows: Rows) -> np.ndarray:
        """Return each row's cell less its probabilities after the step, (rows, cells)."""
        seen, exact = np.zeros((len(rows), len(self.cells))), rows.is_exact
        seen[exact, self.cells.of_bin[self.cells.locate(rows.y[exact])]] = 1
        if not exact.all():
            seen[~exact] = self._shared_out(rows[~exact], fine=False)
        return seen - self.start.stepped(self.design[rows.group], self.step)

    @property
    def summand(self) -> Summand:
        """The rows' terms of the equations."""
        return Summand(self.residuals, len(self.cells), self.white)

    def variance(self, summand: Summand) -> np.ndarray:
        """Return the variance of a weighted sum over the rows, under the design."""
        if self.sampling.design is not None:
            return self.sampling.design.covariance(summand, self._rows()) / self._counter.total**2
        return summand.gram(self.merged(Weights.RAISED))

    def joint_variance(
        self, values: np.ndarray, cells: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the sum of `values`, and its covariance with the step.

        `values` is as in `Summand`, per unit of the data's own weights.
        """
        total = self._counter.total
        summand = Summand(
            lambda rows: self.residuals(rows) / total, len(self.cells), self.white, values, cells
        )

        def merged() -> Rows:
            rows = self.merged(Weights.VARIANCE)
            return replace(rows, weights=rows.each_weight * total**2)

        variance, cross = self.sampling.joint_variance(summand, self._rows, merged)
        return variance, self._sensitivity[0] @ cross

    def _rows(self) -> Rows:
        """Return the rows as they are counted, but with the data's weights."""
        given = self.spec.sample.given
        assert isinstance(given, Rows)
        return replace(self._counter.read(given), weights=given.weights)

    def _meat(self) -> np.ndarray:
        if isinstance(self.sampling.design, TwoWay):
            # Raising the many negative eigenvalues here would add a third to each standard error.
            ways, both = self.sampling.design.parts(self.summand, self._rows())
            return (ways - both) / self._counter.total**2
        if self.sampling.design is not None:
            return self.variance(self.summand)
        table, intervals = (
            self._counts.by_cell[Weights.RAISED],
            self._counts.intervals[Weights.RAISED],
        )
        meat = np.zeros((self.size,) * 2) if intervals is None else self.summand.gram(intervals)
        # A group's rows scatter about their own mean, which lies off its probabilities.
        for groups in self.groups():
            counts, white = table[groups].toarray(), self.white[groups]
            totals = counts.sum(axis=1)
            means = counts / np.where(totals > 0, totals, 1)[:, None]
            meat += _gram(means - self.start.stepped(self.design[groups], self.step), totals, white)
            if (mixed := np.count_nonzero(counts, axis=1) > 1).any():
                meat += linalg.block_diag(*_blocks(counts[mixed], white[mixed]))
                meat -= _gram(means[mixed], totals[mixed], white[mixed])
        return meat

    @cached_property
    def _sensitivity(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope of the stepped logits in the equations' sum, and a root of their squared bias.

        The step undoes any error of the fit, except in how it shares the intervals out.
        """
        intervals, estimate = self._counts.intervals[Weights.PLAIN], self.start.estimate
        if intervals is None:
            return self.inverse, np.zeros((self.size, 0))
        hidden = np.zeros((self.size,) * 2)
        for part in chunks(len(intervals), max(self.size, self.white.shape[1] ** 2)):
            rows = intervals[part]
            shares, white = self._shared_out(rows, fine=False), self.white[rows.group]
            hidden += linalg.block_diag(*_blocks(shares * rows.each_weight[:, None], white))
            hidden -= _gram(shares, rows.each_weight, white)
        penalty, components = estimate.penalty, self.start.components
        joint = components.T * (self._mean_weights(estimate) + _SLOPE)
        logits = joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300) @ penalty.directions
        means = np.column_stack([logits, np.zeros(len(logits))])[:, penalty.direction]
        of_columns = (self.white.T * self.shares) @ self.design @ penalty.whitening
        to_logits = (means[:, None] * of_columns[:, penalty.column]).reshape(self.size, -1)
        weights = self.spec.data.group_weights * self.spec.sample.group_scale
        of_columns = (self.white.T * weights) @ self.design @ penalty.whitening
        to_score = (means[:, None] * of_columns[:, penalty.column]).reshape(self.size, -1).T
        through = self.inverse @ hidden @ to_logits @ estimate.posterior_covariance
        return self.inverse + through @ to_score, through * np.sqrt(estimate.prior_precision)


def _blocks(weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return, for each column of `weights`, the weighted sum of z z'."""
    p = design.shape[1]
    return (weights.T @ row_kron(design, design)).reshape(-1, p, p)


def _gram(vectors: np.ndarray, weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return the weighted sum of kron(v v', z z')."""
    rows = row_kron(vectors * np.sqrt(weights)[:, None], design)
    return rows.T @ rows
