"""From a specification and the options of `fit` to the record of the fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._warn import warn
from ..exceptions import ConvergenceWarning
from . import checks
from .fit.sampling import Sampling
from .fit.search import Control, read_lam, solve
from .fit_options import print_progress
from .inference.record import Fit
from .parameters import read_params
from .specification import Specification


def estimate(
    spec: Specification,
    sampling: Sampling,
    start_params: Any,
    lam: Any,
    lam_start: float,
    smoothness: float,
    maxiter: int,
    tol: float,
    disp: bool,
) -> Fit:
    """Fit the model, and warn of what went wrong. `PenDensity.fit` describes the arguments."""
    problem = spec.problem
    lam = None if lam is None else read_lam(lam, problem.penalty)
    if start_params is None:
        theta = problem.start()
    else:
        start_params = read_params(spec, start_params, "start_params")
        theta = problem.penalty.theta(start_params)
        if not np.isfinite(problem.likelihood.evaluate(theta)[0]):
            raise ValueError("start_params give some rows a density of zero.")
    checks.warn_of_constant_cells(spec.data, problem.constant_cells)

    report = print_progress(len(theta)) if disp else None
    control = Control(lam, lam_start, smoothness, maxiter, tol, report)
    found, history, converged = solve(problem, theta, sampling, control)
    if not converged and maxiter > 0:
        warn(
            f"The fit did not converge within maxiter={maxiter}. Raise maxiter, lower n_basis, "
            "or hold the smoothing fixed at a positive lam; the results' history shows where "
            "it stopped.",
            ConvergenceWarning,
        )
    if lam is None and smoothness == 1 and maxiter > 0:
        checks.warn_if_too_wide(spec.data, spec.sample, found)
        if spec.options.rounding is None:
            traced = checks.warn_if_counts_are_traced(spec.data, found)
            if spec.options.smoothing == "global" and not traced:
                checks.warn_if_comb(spec.data, spec.pooled, found)
    unmoved = maxiter == 0 and start_params is not None
    params = start_params.copy() if unmoved else found.penalty.params(found.theta)
    return Fit(spec, sampling, found, params, history, converged, lam is not None, smoothness)
