"""How the rows were drawn, which gives the variance of any sum over them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._data.rows import Rows
from .likelihood import row_kron
from .problem import Problem

# Scores are summed this many numbers at a time.
_BATCH_ENTRIES = 2**22


@dataclass(frozen=True)
class Sampling:
    """`cov_type`, whether weights are sampling weights, and each row's cluster (0, 1, ...)."""

    cov_type: str = "sandwich"
    sampling_weights: bool = False
    clusters: np.ndarray | None = None

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def is_survey(self) -> bool:
        """Whether variances come from the design, and not from the model."""
        return self.sampling_weights or self.cov_type == "cluster"

    def score_variance(self, problem: Problem, theta: np.ndarray) -> np.ndarray | None:
        """Return the variance of the score; None where that is the information."""
        if self.clusters is not None:
            nothing = np.empty((len(problem.sample.design), 0))
            return _cluster_variance(problem, theta, self.clusters, nothing, None)
        if self.sampling_weights:
            return problem.squared_weight_likelihood().outer_information(theta)
        return None

    def total_variance(
        self, problem: Problem, theta: np.ndarray, values: np.ndarray, cells: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the weighted sum of `values`, and its covariance with the score.

        `values` has a row per group or, given each sample row's `cells`, per cell. The weights are
        on the scale of the data's. Without sampling weights or clusters, the model says that the
        score is uncorrelated with any function of the covariates.
        """
        sample, size = problem.sample, len(theta)
        if self.clusters is not None:
            joint = _cluster_variance(problem, theta, self.clusters, values, cells)
            return joint[size:, size:], joint[:size, size:]

        power, cross = 2 if self.sampling_weights else 1, np.zeros((size, values.shape[1]))
        if cells is None:
            rows = sample.reduced(problem.layout, power)
            cells, weights = rows.group, _weights(rows) / sample.weight_scale**power
        else:
            assert isinstance(sample.source, Rows)
            rows = sample.source
            weights = _weights(rows) ** power
        if self.sampling_weights:
            squared = Rows(rows.y, rows.group, weights, rows.upper)
            for units, scores in _summed_scores(problem, theta, squared, cells.astype(np.intp)):
                cross += scores.T @ values[units]
        return (values.T * np.bincount(cells, weights, len(values))) @ values, cross

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "cov_type": self.cov_type,
            "sampling_weights": self.sampling_weights,
            "clusters": self.clusters,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Sampling:
        """Rebuild from `to_state`."""
        return cls(
            cov_type=state["cov_type"],
            sampling_weights=state["sampling_weights"],
            clusters=state["clusters"],
        )


def _cluster_variance(
    problem: Problem,
    theta: np.ndarray,
    clusters: np.ndarray,
    values: np.ndarray,
    cells: np.ndarray | None,
) -> np.ndarray:
    """Return the joint variance of the score and the sum of `values`, from the clusters' sums."""
    rows, count = problem.sample.source, int(clusters.max()) + 1
    assert isinstance(rows, Rows)
    members = (clusters, rows.group if cells is None else cells)
    table = sparse.csr_matrix((_weights(rows), members), (count, len(values)))
    variance = np.zeros((len(theta) + values.shape[1],) * 2)
    for units, scores in _summed_scores(problem, theta, rows, clusters):
        sums = np.hstack([scores, table[units] @ values])
        variance += sums.T @ sums
    return variance * count / (count - 1)


def _summed_scores(
    problem: Problem, theta: np.ndarray, rows: Rows, unit: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of units, with the sum of each one's weighted scores, (units, parameters)."""
    count, batch = int(unit.max()) + 1, max(_BATCH_ENTRIES // len(theta), 1)
    n_groups, coefficients = len(problem.sample.design), problem.penalty.coefficients(theta)
    for first in range(0, count, batch):
        chosen = (unit >= first) & (unit < first + batch)
        own, done = unit[chosen] - first, 0
        totals = np.zeros((min(batch, count - first), len(theta)))
        for chunk, _, scores in problem.by_row(coefficients, rows[chosen]):
            # Rows that share a unit and a group are summed before the Kronecker product.
            key = own[done : done + len(chunk)] * n_groups + chunk.group
            keys, member = np.unique(key, return_inverse=True)
            gather = sparse.csr_matrix((np.ones(len(chunk)), (member, np.arange(len(chunk)))))
            place, group = np.divmod(keys, n_groups)
            sums = row_kron(
                gather @ scores @ problem.penalty.directions, problem.likelihood.design[group]
            )
            starts = np.flatnonzero(np.diff(place, prepend=-1))
            totals[place[starts]] += np.add.reduceat(sums, starts)
            done += len(chunk)
        yield slice(first, first + len(totals)), totals


def _weights(rows: Rows) -> np.ndarray:
    return np.ones(len(rows)) if rows.weights is None else rows.weights
