"""From a problem and the options of `fit` to coordinates and smoothing parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .classic import select_global
from .estimate import Estimate
from .newton import maximize
from .penalty import Penalty
from .problem import Problem
from .sampling import Sampling
from .smoothing import Report, Update, probe_rougher, select_adaptive

# Stands in for an infinite lam.
_LARGEST_LAM = 1e20


def read_lam(lam: Any, penalty: Penalty) -> np.ndarray:
    """Return one value per smoothing parameter. A single number leaves the trends free."""
    if isinstance(lam, Mapping) or (hasattr(lam, "index") and hasattr(lam, "iloc")):
        if set(lam.keys()) != set(penalty.names):
            raise ValueError(f"lam has the labels {list(lam.keys())}; it needs {penalty.names}.")
        lam = [lam[name] for name in penalty.names]
    try:
        values = np.array(lam, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"lam must be a number, or one for each of {penalty.names}.") from None
    if not (values >= 0).all():
        raise ValueError(f"lam must not be negative or missing, but is {lam!r}.")
    if values.ndim == 0:
        values = np.where(penalty.is_trend, 0.0, values)
    if values.shape != (len(penalty.names),):
        raise ValueError(
            f"lam has {values.size} values; it needs one, or one each for {penalty.names}."
        )
    return np.minimum(values, _LARGEST_LAM)


def estimate_at(
    problem: Problem, theta: np.ndarray, lam: np.ndarray, sampling: Sampling
) -> Estimate:
    """Gather the likelihood, the information and the score's variance at `theta`."""
    return Estimate(
        layout=problem.layout,
        penalty=problem.penalty,
        theta=theta,
        lam=lam,
        loglike=problem.likelihood.evaluate(theta)[0],
        size=problem.size,
        information=problem.likelihood.outer_information(theta),
        meat=sampling.score_variance(problem, theta),
        cov_type=sampling.cov_type,
        n_clusters=sampling.n_clusters,
    )


def solve(
    problem: Problem,
    theta: np.ndarray,
    lam: np.ndarray | None,
    lam_start: float,
    maxiter: int,
    tol: float,
    sampling: Sampling,
    report: Report | None,
) -> tuple[Estimate, list[Update], bool]:
    """Return the estimate, the history, and whether it converged. A given `lam` is held fixed."""
    likelihood, penalty = problem.likelihood, problem.penalty
    history: list[Update] = []
    converged, information, max_steps = True, None, maxiter
    if lam is None and maxiter == 0:
        lam, converged = read_lam(lam_start, penalty), False
    elif lam is None:
        if problem.adaptive:
            # With thousands of parameters, a fixed tolerance costs many updates that move nothing.
            scaled = tol * max(1.0, len(theta) / 100) ** 2
            found = select_adaptive(
                likelihood, penalty, theta, problem.size, maxiter, scaled, report
            )
            if found.converged:
                found = probe_rougher(likelihood, penalty, found, report)
        else:
            found = select_global(
                likelihood, penalty, theta, problem.size, lam_start, maxiter, tol, report
            )
        lam, history, converged = found.lam, found.history, found.converged
        theta, information = found.optimum.theta, found.optimum.information
        max_steps = max(maxiter, 100)
    optimum = maximize(likelihood, penalty.diagonal(lam), theta, tol / 1e6, information, max_steps)
    estimate = estimate_at(problem, optimum.theta, lam, sampling)
    final = Update(
        lam, estimate.loglike, estimate.penalized_loglike, estimate.column_edf.sum(), optimum.steps
    )
    if history and np.array_equal(history[-1].lam, lam):
        final = replace(final, newton_steps=final.newton_steps + history.pop().newton_steps)
    elif report is not None:
        report(final)
    return estimate, [*history, final], bool(converged and optimum.converged)
