"""The average change in each row's own statistics, from the relaxed fit."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from ..._functionals.binned import Binned
from ..._functionals.statistic import evaluate
from ..censoring import Limits
from ..covariates import Covariates
from ..fit.summand import chunks
from ..recorded.cells import above, shares_below
from .cautions import Cautions
from .curves import Curves, Request
from .populations import Population
from .statistic_curves import StatisticCurves

_BINS_PER_INTERVAL = 8
# In normal scores. It lets a quantile move smoothly across the bins, with a bias of about 0.3%.
_BLUR = 0.2


class ConditionalCurves(Curves):
    """The request's parts are the sample's groups, each under another change of the covariates."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._found = Cautions()

    @cached_property
    def _edges(self) -> np.ndarray:
        basis, recorded = self.request.fit.basis, self.request.fit.reweighting.start.cells.edges
        steps = np.arange(_BINS_PER_INTERVAL * (len(basis.edges) - 1) + 1) / _BINS_PER_INTERVAL
        edges = [
            np.interp(steps, np.arange(len(basis.edges)), basis.edges),
            basis.masses,
            above(basis.masses),
            recorded[[0, -1]],
        ]
        return np.unique(np.clip(np.concatenate(edges), recorded[0], recorded[-1]))

    def _binned(self, cumulative: np.ndarray) -> Binned:
        question, edges = self.request.question, self._edges
        points = np.where(
            np.isin(edges[:-1], self.request.fit.basis.masses),
            edges[:-1],
            edges[:-1] + np.diff(edges) / 2,
        )
        edges, masses = question.reported(edges), np.diff(cumulative)

        def quantile(level: float) -> np.ndarray:
            upper = np.clip(np.count_nonzero(cumulative < level, axis=1), 1, len(points))
            low, high = (cumulative[np.arange(len(upper)), upper - k] for k in (1, 0))
            return edges[upper - 1] + (level - low) / (high - low) * np.diff(edges)[upper - 1]

        points, row = (
            np.broadcast_to(question.reported(points), masses.shape),
            np.zeros(len(masses)),
        )
        return Binned(
            edges,
            points,
            masses,
            cumulative,
            row,
            np.array(_BLUR),
            quantile,
            partial(np.full, 1, np.nan),
        )

    def _own_values(self, population: Population) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's statistics, and the slopes of their means in the coordinates."""
        fit, question = self.request.fit, self.request.question
        relaxed, below_edges = fit.relaxed, shares_below(fit.basis, self._edges).T
        values = np.empty((len(population.design), len(question.at)))
        jacobian = np.zeros((len(question.at), len(relaxed.theta)))
        for rows in chunks(len(values), 8 * len(self._edges)):
            design = population.design[rows]
            weights, codes = relaxed.weights(design), fit.censoring.limits(design)
            codes = Limits(
                *(np.where(np.isinf(c), c, question.reported(c)) for c in (codes.bottom, codes.top))
            )
            white = design @ relaxed.penalty.whitening * population.shares[rows, None]
            binned = self._binned(np.clip(weights @ below_edges, 0, 1))
            for number, statistic in enumerate(question.statistics):
                estimand, reason = evaluate(statistic, binned)
                slopes = estimand.influence @ np.diff(below_edges).T
                slopes = weights * (slopes - np.sum(slopes * weights, axis=1, keepdims=True))
                values[rows, number] = estimand.value
                jacobian[number] += ((slopes @ relaxed.penalty.directions).T @ white).ravel()
                if reason:
                    self._found.undefined[statistic.name] = reason
                elif places := codes.passed(estimand.low, estimand.high):
                    self._found.censored[f"{statistic.name} of some rows"] = places
        return values, jacobian

    @cached_property
    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The values, (curves, points), and each curve's covariance."""
        request, fit = self.request, self.request.fit
        assert not isinstance(request.targets, Covariates)
        values, jacobians = map(np.array, zip(*map(self._own_values, request.targets), strict=True))
        means, covariances = [], []
        for signs in request.signs:
            used = signs != 0
            changes, jacobian = (
                np.tensordot(signs[used], each[used], 1) for each in (values, jacobians)
            )
            influence = request.targets[0].influence(np.nan_to_num(changes))[:-1]
            variance, cross = fit.total_variance("relaxed", influence)
            linked = jacobian @ (fit.relaxed.posterior_covariance @ cross)
            covariances.append(
                jacobian @ fit.relaxed.bias_aware_covariance @ jacobian.T
                + variance
                + linked
                + linked.T
            )
            means.append(request.targets[0].shares @ changes)
        return np.array(means), np.array(covariances)

    @property
    def values_and_se(self) -> np.ndarray:
        """The estimates and their standard errors."""
        values, covariances = self._estimates
        se = np.sqrt(np.maximum(np.einsum("ctt->ct", covariances), 0))
        return np.array([values, np.where(np.isnan(values), np.nan, se)])

    def criticals(self, alpha: float, seed: int | None) -> np.ndarray:
        """Return, as a column, each curve's multiple of `se` for a plain band."""
        block = np.ix_(*[self.request.joint_points] * 2)
        return np.array(
            [[self.request.critical(alpha, seed, each[block].copy)] for each in self._estimates[1]]
        )

    def band(self, alpha: float, seed: int | None) -> np.ndarray:
        """Return (lower, upper)."""
        values, se = self.values_and_se
        return values + np.multiply.outer([-1, 1], se * self.criticals(alpha, seed))

    def cautions(self) -> Cautions:
        """Return what the rows have shown, and what the same changes do to the whole sample."""
        _ = self._estimates
        whole = StatisticCurves(self.request).cautions()
        return self._found | Cautions(whole.shift, whole.tail)
