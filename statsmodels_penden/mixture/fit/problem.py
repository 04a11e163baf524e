"""A sample on a basis, with its penalty: everything the solver needs, and nothing else."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._data.rows import Rows
from .. import tuning
from ..layout import Layout
from .blocks import Block, Reading
from .coordinates import Coordinates, Predictor, mixture_of
from .likelihood import CompleteLikelihood, Likelihood
from .penalty import BASELINE, Penalty, adaptive_penalty, global_penalty, inverse_root
from .regression_likelihood import RegressionLikelihood
from .regression_penalty import Extent, Regression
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
        self._shares, self.regression = shares, None
        if not adaptive:
            whitening = inverse_root(sample.design, shares)
            self.penalty = global_penalty(layout, order, weights, whitening)
        elif sample.design.shape == (1, 1):
            self.penalty = adaptive_penalty(layout, order, weights, 1 / sample.design, [BASELINE])
        else:
            terms = separate_terms(sample.design, shares, sample.terms)
            if sample.is_regression:
                self.regression = Regression(layout, order, weights, terms, shrinks_trends)
                self.penalty = self.regression.penalty(self.first_extent)
            else:
                parts = terms.whitening, terms.column_terms
                self.penalty = adaptive_penalty(layout, order, weights, *parts)
        self.likelihood = self.likelihood_in(self.penalty)

    @property
    def first_extent(self) -> Extent:
        """That with which a regression starts. Without binning, nothing is left out of a term."""
        terms, size = self.sample.terms, self.layout.basis.size
        whole = [] if self.sample.binning else [t for t in terms.columns if t not in terms.kinds]
        return Extent(tuning.FIRST_DIRECTIONS, dict.fromkeys(whole, size))

    def with_penalty(self, penalty: Penalty) -> Problem:
        """Return the problem in the coordinates of another penalty, such as a saved one."""
        if penalty is self.penalty:
            return self
        problem = copy.copy(self)
        problem.penalty = penalty
        problem.likelihood = self.likelihood_in(penalty)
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
        penalty, size = self.penalty, len(self._counts) - 1
        diagonal = penalty.diagonal(starting_lam(penalty, self.size))[: len(penalty)]
        directions = penalty.directions[:, :size]
        weighted, logits = directions.T * self._counts, np.log(self._counts) - self.layout.offset
        matrix = penalty.matrix(np.zeros(len(penalty)))
        pooled = np.linalg.solve(
            weighted @ directions + np.diag(diagonal[penalty.column == 0]), weighted @ logits
        )
        # Only the published penalty's whitened columns are not led by the constant.
        means = self._shares @ self.sample.design @ penalty.whitening
        matrix[:size] = np.outer(pooled, np.eye(len(means))[0] if self.adaptive else means)
        theta = penalty.from_matrix(matrix)
        # The smooth can overshoot so far in a sparse tail that some row becomes impossible.
        return theta if np.isfinite(self.likelihood.evaluate(theta)[0]) else np.zeros_like(theta)

    def squared_weight_likelihood(self) -> Likelihood:
        """Return the likelihood with squared weights: its information is the design-based meat."""
        rows = self.sample.reduced(self.layout, weight_power=2)
        return self.likelihood_in(
            self.penalty, self._reading.blocks(rows, self.sample.design.shape)
        )

    def likelihood_in(
        self, coordinates: Coordinates, blocks: list[Block] | None = None
    ) -> Likelihood:
        """Return the likelihood in some coordinates."""
        kind = CompleteLikelihood if coordinates.is_complete else RegressionLikelihood
        return kind(blocks or self.blocks, self.sample.design, coordinates, self.layout.offset)

    def by_row(
        self, coordinates: Coordinates, theta: np.ndarray, rows: Rows
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the weighted log-likelihoods and scores of chunks of `rows`."""
        predictor, summand = coordinates.predictor(theta), self._summand(coordinates, theta, None)
        for chunk in rows.chunks(_CHUNK_ROWS):
            loglike, scores = self._per_row(coordinates, predictor, chunk)
            weights = chunk.each_weight * self.sample.weight_scale
            yield weights * loglike, summand.products(weights[:, None] * scores, chunk.group)

    def summand(self, theta: np.ndarray) -> Summand:
        """Return the rows' scores per unit of their given weights."""
        return self._summand(self.penalty, theta, self.sample.group_scale)

    def _summand(self, coordinates: Coordinates, theta: np.ndarray, scale: Any) -> Summand:
        predictor = coordinates.predictor(theta)

        def scores(rows: Rows) -> np.ndarray:
            return self._per_row(coordinates, predictor, rows)[1] * scale[rows.group, None]

        pairs = None if coordinates.is_complete else (coordinates.direction, coordinates.column)
        white = self.sample.design @ coordinates.whitening
        return Summand(scores, coordinates.directions.shape[1], white, pairs=pairs)

    def profile_summand(self, theta: np.ndarray, regression: np.ndarray) -> Summand:
        """Return `summand`, less what the effects of the rows' levels take up."""
        plain, levels, design = self.summand(theta), self.penalty.levels, self.sample.design
        assert levels is not None
        by_level = regression.reshape(levels.count, len(levels.directions), -1)

        def scores(rows: Rows) -> np.ndarray:
            own, level = plain.scores(rows), levels.of(design)[rows.group] - 1
            taken = np.einsum("ir,irn->in", own[:, levels.directions], by_level[level])
            return plain.products(own, rows.group) - taken

        return Summand(scores, len(plain), np.ones((len(design), 1)))

    def _per_row(
        self, coordinates: Coordinates, predictor: Predictor, rows: Rows
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' log-likelihoods, and their scores in each direction."""
        plain, scale = predictor(self.sample.design[rows.group])
        mixture = mixture_of(plain, scale, self.layout.offset)
        joint = mixture * self._reading.values(rows)
        density = joint.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(density), coordinates.along(
                joint / density[:, None] - mixture, plain, scale
            )
