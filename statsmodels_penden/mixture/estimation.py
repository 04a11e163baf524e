"""From a specification and the options of `fit` to the record of the fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._warn import warn
from ..exceptions import ConvergenceWarning
from . import checks
from .fit.sampling import Sampling
from .fit.search import Control, solve
from .inference.record import Fit
from .parameters import read_params
from .specification import Specification


def estimate(spec: Specification, sampling: Sampling, start_params: Any, control: Control) -> Fit:
    """Fit the model, and warn of what went wrong."""
    problem, maxiter, lam_fixed = spec.problem, control.maxiter, control.lam is not None
    start = None
    if start_params is not None:
        start_params = read_params(spec, start_params, "start_params")
        start = np.zeros(spec.layout.basis.size * len(spec.data.design.column_names))
        start[spec.param_places] = start_params
    checks.warn_of_constant_cells(spec.working, problem.constant_cells)

    found, history, converged = solve(problem, start, sampling, control)
    if not converged and maxiter > 0:
        warn(
            f"The fit did not converge within maxiter={maxiter}. Raise maxiter, lower n_basis, "
            "or hold the smoothing fixed at a positive lam; the results' history shows where "
            "it stopped.",
            ConvergenceWarning,
        )
    if not lam_fixed and control.smoothness == 1 and maxiter > 0:
        checks.warn_if_too_wide(spec.data, spec.spread, found)
        if spec.options.rounding is None:
            traced = checks.warn_if_counts_are_traced(spec.data, found)
            if spec.options.smoothing == "global" and not traced:
                checks.warn_if_comb(spec.data, spec.pooled, found)
    unmoved = maxiter == 0 and start_params is not None
    params = (
        start_params.copy() if unmoved else found.penalty.params(found.theta)[spec.param_places]
    )
    return Fit(spec, sampling, found, params, history, converged, lam_fixed, control.smoothness)
