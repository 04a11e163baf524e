"""A sample on a basis, with its penalty: everything the solver needs, and nothing else."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._data.rows import Rows
from ..layout import Layout
from .blocks import Block, Reading
from .likelihood import Likelihood, softmax
from .penalty import BASELINE, Penalty, adaptive_penalty, global_penalty, inverse_root
from .sample import Sample
from .smoothing import starting_lam
from .summand import Summand
from .terms import factor_cells, separate_terms

_CHUNK_ROWS = 2**13


class Problem:
    """The penalized likelihood of one sample on one layout."""

    def __init__(
        self,
        sample: Sample,
        layout: Layout,
        order: int,
        adaptive: bool,
        shrinks_trends: bool = True,
    ) -> None:
        self.sample, self.layout = sample, layout
        self.adaptive, self.shrinks_trends = adaptive, shrinks_trends
        self.rows = sample.reduced(layout)
        self._reading = Reading(layout, sample.rounding)
        self.blocks = self._reading.blocks(self.rows, sample.design.shape)
        totals = np.bincount(self.rows.group, self.rows.weights, len(sample.design))
        self.size = float(totals.sum())
        self._counts = self._component_counts()

        weights, shares = self._counts / self._counts.sum(), totals / self.size
        if not adaptive:
            whitening = inverse_root(sample.design, shares)
            self.penalty = global_penalty(layout, order, weights, whitening)
        elif sample.design.shape == (1, 1):
            self.penalty = adaptive_penalty(layout, order, weights, 1 / sample.design, [BASELINE])
        else:
            terms = separate_terms(sample.design, shares, sample.terms)
            self.penalty = adaptive_penalty(layout, order, weights, *terms)
        self.likelihood, self._shares = self._likelihood(self.blocks, self.penalty), shares

    def with_penalty(self, penalty: Penalty) -> Problem:
        """Return the problem in the coordinates of another penalty, such as a saved one."""
        if penalty is self.penalty:
            return self
        problem = copy.copy(self)
        problem.penalty = penalty
        problem.likelihood = self._likelihood(self.blocks, penalty)
        return problem

    @cached_property
    def constant_cells(self) -> list[np.ndarray]:
        """The groups of each factor level or cell whose rows all have one value."""
        rows, found = self.rows, {}
        tolerance = 1e-6 * np.median(np.diff(self.layout.basis.edges))
        for cell_of_group in factor_cells(self.sample.design, self.sample.terms):
            cell = cell_of_group[rows.group]
            example, differs = np.empty(cell_of_group.max() + 1), np.zeros(len(rows), bool)
            for end in (rows.y,) if rows.upper is None else (rows.y, rows.upper):
                example[cell] = end
                differs |= ~np.isclose(end, example[cell], rtol=0, atol=tolerance)
            for number in np.flatnonzero(np.bincount(cell, differs) == 0):
                groups = np.flatnonzero(cell_of_group == number)
                found[groups.tobytes()] = groups
        return list(found.values())

    def _component_counts(self) -> np.ndarray:
        """Share each row among the components that could have produced it."""
        size = self.layout.basis.size
        counts = np.full(size, 0.1 * min(1.0, self.size / size))
        for block in self.blocks:
            for band in block.bands:
                shares = band.values * (band.weights / band.values.sum(axis=0))
                counts += np.bincount((band.cell % size).ravel(), shares.ravel(), size)
            counts += (block.interval_weights / block.mass.sum(axis=1)) @ block.mass
        return counts

    def start(self) -> np.ndarray:
        """Return coordinates that give every group a smoothed histogram of the whole sample."""
        penalty, design = self.penalty, self.likelihood.design
        constant = np.linalg.solve((design.T * self._shares) @ design, self._shares @ design)
        diagonal = penalty.diagonal(starting_lam(penalty, self.size))[:: len(constant)]
        weighted = penalty.directions.T * self._counts
        logits = np.log(self._counts) - self.layout.offset
        pooled = np.linalg.solve(
            weighted @ penalty.directions + np.diag(diagonal), weighted @ logits
        )
        theta = np.outer(pooled, constant).ravel()
        # The smooth can overshoot so far in a sparse tail that some row becomes impossible.
        return theta if np.isfinite(self.likelihood.evaluate(theta)[0]) else np.zeros_like(theta)

    def squared_weight_likelihood(self) -> Likelihood:
        """Return the likelihood with squared weights: its information is the design-based meat."""
        rows = self.sample.reduced(self.layout, weight_power=2)
        return self._likelihood(self._reading.blocks(rows, self.sample.design.shape), self.penalty)

    def _likelihood(self, blocks: list[Block], penalty: Penalty) -> Likelihood:
        whitening, directions = penalty.whitening, penalty.directions
        return Likelihood(blocks, self.sample.design, whitening, directions, self.layout.offset)

    def by_row(
        self, coefficients: np.ndarray, rows: Rows
    ) -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
        """Yield chunks of `rows` with their weighted log-likelihoods and scores in the logits.

        `coefficients` is (K, p). A row's score is kron(its score in the logits, its design row).
        """
        for chunk in rows.chunks(_CHUNK_ROWS):
            loglike, scores = self._per_row(coefficients, chunk)
            weights = chunk.each_weight * self.sample.weight_scale
            yield chunk, weights * loglike, weights[:, None] * scores

    def summand(self, theta: np.ndarray) -> Summand:
        """Return the rows' scores per unit of their given weights."""
        coefficients, scale = self.penalty.coefficients(theta), self.sample.group_scale
        directions = self.penalty.directions

        def scores(rows: Rows) -> np.ndarray:
            return self._per_row(coefficients, rows)[1] @ directions * scale[rows.group, None]

        return Summand(scores, directions.shape[1], self.likelihood.design)

    def _per_row(self, coefficients: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        mixture = softmax(self.sample.design[rows.group] @ coefficients.T + self.layout.offset)
        joint = mixture * self._reading.values(rows)
        density = joint.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(density), joint / density[:, None] - mixture
