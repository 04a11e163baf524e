"""The sampling error of the covariates: how much the sample's totals by cell would vary."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._data import Rows
from ..fit.sampling import CovarianceSpec, cluster_score_batches
from ..fit.likelihood import row_kron
from ..fit.problem import Problem
from .delta import chunks


def total_moments(
    problem: Problem,
    theta: np.ndarray,
    spec: CovarianceSpec,
    values: np.ndarray,
    cells: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance of the weighted sum of `values`, and its covariance with the score.

    `values` has a row per group or, given each sample row's `cells`, per cell. The weights are
    on the scale of the data's. Without sampling weights or clusters, the model says that the
    score is uncorrelated with any function of the covariates.
    """
    sample, cross = problem.sample, np.zeros((len(theta), values.shape[1]))
    if spec.clusters is not None:
        rows = sample.source
        assert isinstance(rows, Rows) and spec.n_clusters is not None
        members = (spec.clusters, rows.group if cells is None else cells)
        table = sparse.csr_matrix((_weights(rows), members), (spec.n_clusters, len(values)))
        variance = np.zeros((values.shape[1], values.shape[1]))
        for first, scores in cluster_score_batches(problem, theta, spec.clusters):
            totals = table[first : first + len(scores)] @ values
            variance += totals.T @ totals
            cross += scores.T @ totals
        factor = spec.n_clusters / (spec.n_clusters - 1)
        return variance * factor, cross * factor

    power = 2 if spec.sampling_weights else 1
    if cells is None:
        rows = sample.reduced(problem.layout, power)
        cells, weights = rows.group, _weights(rows) / sample.weight_scale**power
    else:
        assert isinstance(sample.source, Rows)
        rows = sample.source
        weights = _weights(rows) ** power
    if spec.sampling_weights:
        squared, done = Rows(rows.y, rows.group, weights, rows.upper), 0
        for chunk, _, scores in problem.by_row(problem.penalty.coefficients(theta), squared):
            own, done = cells[done : done + len(chunk)], done + len(chunk)
            # The rows of a cell share their group, so they are summed first.
            seen, example, member = np.unique(own, return_index=True, return_inverse=True)
            gather = sparse.csr_matrix((np.ones(len(own)), (member, np.arange(len(own)))))
            sums = gather @ scores @ problem.penalty.directions
            design = problem.likelihood.design[chunk.group[example]]
            for part in chunks(len(seen), len(theta)):
                cross += row_kron(sums[part], design[part]).T @ values[seen[part]]
    return (values.T * np.bincount(cells, weights, len(values))) @ values, cross


def _weights(rows: Rows) -> np.ndarray:
    return np.ones(len(rows)) if rows.weights is None else rows.weights
