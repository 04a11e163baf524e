"""From a problem and the options of `fit` to coordinates and smoothing parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .classic import select_global
from .dispersion import Dispersion, Noise
from .estimate import Estimate
from .newton import maximize
from .penalty import Penalty
from .problem import Problem
from .sampling import Sampling
from .smoothing import Report, Smoothed, Update, probe_rougher, select_adaptive, starting_lam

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
    problem: Problem, theta: np.ndarray, lam: np.ndarray, sampling: Sampling, dispersion: Dispersion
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
        df=sampling.df,
        dispersion=dispersion,
    )


@dataclass(frozen=True)
class Control:
    """The options of `fit` that steer the search; a given `lam` is held fixed."""

    lam: Any
    lam_start: float
    smoothness: float
    maxiter: int
    tol: float
    report: Report | None


def _select(problem: Problem, theta: np.ndarray, sampling: Sampling, control: Control) -> Smoothed:
    """Choose the smoothing parameters."""
    likelihood, penalty, size = problem.likelihood, problem.penalty, problem.size
    maxiter, tol, report = control.maxiter, control.tol, control.report
    if not problem.adaptive:
        return select_global(
            likelihood, penalty, theta, size, control.lam_start, maxiter, tol, report
        )
    variances = None
    if not sampling.is_independent:
        theta = maximize(
            likelihood, penalty.diagonal(starting_lam(penalty, size)), theta, 0.1
        ).theta
        clustered = sampling.score_variance(problem, theta)
        assert clustered is not None
        variances = clustered, likelihood.outer_information(theta)
    noise = Noise(problem.layout.ties, variances)
    # With thousands of parameters, a fixed tolerance costs many updates that move nothing.
    tol *= max(1.0, len(theta) / 100) ** 2
    found = select_adaptive(
        likelihood, penalty, theta, size, maxiter, tol, noise, report, problem.shrinks_trends
    )
    return probe_rougher(likelihood, penalty, found, report) if found.converged else found


def solve(
    problem: Problem, theta: np.ndarray, sampling: Sampling, control: Control
) -> tuple[Estimate, list[Update], bool]:
    """Return the estimate, the history, and whether it converged."""
    likelihood, penalty, report = problem.likelihood, problem.penalty, control.report
    lam = None if control.lam is None else read_lam(control.lam, penalty)
    history: list[Update] = []
    converged, information, dispersion, max_steps = True, None, None, control.maxiter
    if lam is None and control.maxiter == 0:
        lam, converged = read_lam(control.lam_start, penalty), False
    elif lam is None:
        found = _select(problem, theta, sampling, control)
        history, converged, dispersion = found.history, found.converged, found.dispersion
        # Differences of order m act as a kernel whose width is the 2m-th root of lam.
        stretch = control.smoothness ** (2 * (penalty.n_trends + 1))
        lam = np.minimum(found.lam * np.where(penalty.is_trend, 1.0, stretch), _LARGEST_LAM)
        theta, information = found.optimum.theta, found.optimum.information
        max_steps = max(max_steps, 100)
    diagonal = penalty.diagonal(lam)
    optimum = maximize(likelihood, diagonal, theta, control.tol / 1e6, information, max_steps)
    if dispersion is None:
        noise, covariance = Noise(problem.layout.ties), optimum.factor.inverse()
        dispersion = noise.dispersion(likelihood, penalty, optimum, diagonal, covariance)
    estimate = estimate_at(problem, optimum.theta, lam, sampling, dispersion)
    final = Update(
        lam, estimate.loglike, estimate.penalized_loglike, estimate.column_edf.sum(), optimum.steps
    )
    if history and np.array_equal(history[-1].lam, lam):
        final = replace(final, newton_steps=final.newton_steps + history.pop().newton_steps)
    elif report is not None:
        report(final)
    return estimate, [*history, final], bool(converged and optimum.converged)
