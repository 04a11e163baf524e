"""A second, less smoothed fit, on which bands and tests rest.

The fit's smoothing is chosen from the same data, so a term with little apparent effect has both
its estimate and its variance near zero. The relaxed fit leaves every term a set number of degrees
of freedom whatever its apparent effect, and the baseline a few more than it chose.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from ..covariance import CovarianceSpec, estimate_at
from ..estimate import Estimate
from ..penalty import BASELINE
from ..problem import Problem
from ..solver import maximize

# Trends are in standard deviations, so this only keeps those of a tiny group finite.
_TREND_LAM = 0.1
# The degrees of freedom beyond the trends: the least for a term, and the baseline's gain.
_TERM_EDF = 2.0
_BASELINE_FACTOR, _BASELINE_EXTRA = 1.25, 2.0


def relax(problem: Problem, estimate: Estimate, spec: CovarianceSpec) -> Estimate:
    """Refit with less smoothing. The result's information is the observed one."""
    lam = _relaxed_lam(estimate)
    diagonal = estimate.penalty.diagonal(lam)
    optimum = maximize(problem.likelihood, diagonal, estimate.theta, 1e-9, max_steps=100)
    relaxed = estimate_at(problem, optimum.theta, lam, spec)
    return replace(relaxed, information=optimum.information, meat=relaxed.score_variance)


def _relaxed_lam(estimate: Estimate) -> np.ndarray:
    penalty = estimate.penalty
    lam = np.where(penalty.is_trend, np.minimum(estimate.lam, _TREND_LAM), estimate.lam)
    for term in dict.fromkeys(penalty.column_terms):
        ratios = _log_signal_ratios(estimate, np.array(penalty.column_terms) == term)
        edf = special.expit(ratios).sum()
        if term == BASELINE:
            lam[penalty.is_anchor] /= _divisor(ratios, _BASELINE_FACTOR * edf + _BASELINE_EXTRA)
        else:
            lam[penalty.names.index(term)] /= _divisor(ratios, _TERM_EDF)
    return lam


def _log_signal_ratios(estimate: Estimate, columns: np.ndarray) -> np.ndarray:
    """Return the log eigenvalues of information over penalty, for the columns' mean roughness."""
    p, trends = len(columns), estimate.penalty.n_trends
    size = len(estimate.theta) // p
    blocks = np.einsum("icjc->cij", estimate.information.reshape(size, p, size, p))
    information = blocks[columns].mean(axis=0)
    linked = information[:trends, trends:]
    explained = linked.T @ np.linalg.pinv(information[:trends, :trends]) @ linked if trends else 0
    root = np.sqrt(estimate.diagonal.reshape(size, p)[trends:, columns.argmax()])
    values = np.linalg.eigvalsh((information[trends:, trends:] - explained) / np.outer(root, root))
    return np.log(values[values > 1e-12 * max(values.max(), 0)])


def _divisor(log_ratios: np.ndarray, edf: float) -> float:
    """Return the number, at least one, by which to divide the penalty to leave `edf`."""
    wanted = min(edf, 0.8 * len(log_ratios))

    def excess(log_divisor: float) -> float:
        return special.expit(log_ratios + log_divisor).sum() - wanted

    if excess(0.0) >= 0:
        return 1.0
    return float(np.exp(optimize.brentq(excess, 0.0, 5 - log_ratios.min(), xtol=1e-10)))
