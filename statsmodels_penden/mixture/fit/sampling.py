"""The variance of the score under each sampling design."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._data.rows import Rows
from .estimate import Estimate
from .likelihood import row_kron
from .problem import Problem

# Clusters are summed this many numbers at a time.
_BATCH_ENTRIES = 2**23


@dataclass(frozen=True)
class CovarianceSpec:
    """`cov_type`, whether weights are sampling weights, and each row's cluster (0, 1, ...)."""

    cov_type: str
    sampling_weights: bool
    clusters: np.ndarray | None

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1


def estimate_at(
    problem: Problem, theta: np.ndarray, lam: np.ndarray, spec: CovarianceSpec
) -> Estimate:
    """Gather the likelihood, the information and the score's variance at `theta`."""
    meat = None
    if spec.clusters is not None:
        meat = _cluster_meat(problem, theta, spec.clusters)
    elif spec.sampling_weights:
        meat = problem.squared_weight_likelihood.outer_information(theta)
    return Estimate(
        layout=problem.layout,
        penalty=problem.penalty,
        theta=theta,
        lam=lam,
        loglike=problem.likelihood.evaluate(theta)[0],
        size=problem.size,
        information=problem.likelihood.outer_information(theta),
        meat=meat,
        cov_type=spec.cov_type,
        n_clusters=spec.n_clusters,
    )


def _cluster_meat(problem: Problem, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Return the sum of the outer products of the clusters' scores, times C / (C - 1)."""
    n_clusters = int(clusters.max()) + 1
    meat = np.zeros((len(theta), len(theta)))
    for _, scores in cluster_score_batches(problem, theta, clusters):
        meat += scores.T @ scores
    return meat * n_clusters / (n_clusters - 1)


def cluster_score_batches(
    problem: Problem, theta: np.ndarray, clusters: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the first of a run of clusters, and their scores as (clusters, parameters)."""
    rows, batch = problem.sample.source, max(_BATCH_ENTRIES // len(theta), 1)
    assert isinstance(rows, Rows)
    for first in range(0, int(clusters.max()) + 1, batch):
        chosen = (clusters >= first) & (clusters < first + batch)
        yield first, _cluster_scores(problem, theta, rows[chosen], clusters[chosen] - first)


def _cluster_scores(
    problem: Problem, theta: np.ndarray, rows: Rows, clusters: np.ndarray
) -> np.ndarray:
    """Return the sum of the weighted scores of each cluster's rows, (clusters, parameters)."""
    totals, done = np.zeros((int(clusters.max()) + 1, len(theta))), 0
    for chunk, _, scores in problem.by_row(problem.penalty.coefficients(theta), rows):
        # Rows that share a cluster and a group are summed before the Kronecker product.
        n_groups = len(problem.sample.design)
        key = clusters[done : done + len(chunk)] * n_groups + chunk.group
        keys, member = np.unique(key, return_inverse=True)
        gather = sparse.csr_matrix((np.ones(len(chunk)), (member, np.arange(len(chunk)))))
        cluster, group = np.divmod(keys, n_groups)
        sums = row_kron(
            gather @ scores @ problem.penalty.directions, problem.likelihood.design[group]
        )
        starts = np.flatnonzero(np.diff(cluster, prepend=-1))
        totals[cluster[starts]] += np.add.reduceat(sums, starts)
        done += len(chunk)
    return totals
