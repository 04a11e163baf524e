"""Newton's method for the penalized likelihood at a given penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrow import Factor, factorize
from .likelihood import Curvature, Likelihood

_MAX_STEPS = 400
_MAX_HALVINGS = 40
_ENORMOUS = 1e8
# An old factorization is kept while each step with it cuts the predicted gain by this factor.
_FAST_PROGRESS = 0.1
_CURVATURES: tuple[Curvature, ...] = ("observed", "clipped", "complete")


@dataclass(frozen=True)
class Optimum:
    """Where `maximize` stopped, with the observed information there and its factorization."""

    theta: np.ndarray
    loglike: float
    penalized: float
    information: Any
    factor: Factor
    steps: int
    converged: bool


def maximize(
    likelihood: Likelihood,
    penalty: np.ndarray,
    theta: np.ndarray,
    tol: float,
    information: Any = None,
    max_steps: int = _MAX_STEPS,
    is_near: bool = False,
) -> Optimum:
    """Maximize loglike - sum(penalty * theta**2) / 2 until a step would gain less than `tol`.

    `information`, from a nearby point, serves for the first steps. `is_near` says that `theta`
    is the optimum of a similar problem.
    """
    loglike, score = likelihood.evaluate(theta)
    value = loglike - penalty @ theta**2 / 2
    # Enormous counts make the sum so large that a smaller gain is lost in its last digits.
    tol = max(tol, 1e-15 * abs(loglike)) if _ENORMOUS < abs(loglike) < np.inf else tol
    factor = None if information is None else factorize(information, penalty)
    steps, gain, last_gain = 0, 0.0 if is_near else np.inf, np.inf
    while True:
        gradient = score - penalty * theta
        fresh = True
        if factor is not None and factor.ok and steps < max_steps:
            step = factor.solve(gradient)
            gain = gradient @ step / 2
            fresh = not tol / 10 < gain < _FAST_PROGRESS * last_gain
        if fresh:
            information, factor = _factorize(likelihood, theta, penalty, gain > 10 + len(theta))
            step = factor.solve(gradient)
        assert information is not None and factor is not None
        gain = gradient @ step / 2
        if fresh and (gain < tol or steps >= max_steps):
            return Optimum(theta, loglike, value, information, factor, steps, gain < tol)
        # Below this, rounding error in a sum over many rows hides whether a step helps.
        noise = 1e-13 * abs(value)
        for halvings in range(_MAX_HALVINGS):
            trial = theta + step / 2**halvings
            trial_loglike, trial_score = likelihood.evaluate(trial)
            trial_value = trial_loglike - penalty @ trial**2 / 2
            if trial_value >= value + 0.1 * gain / 2**halvings - noise:
                theta, loglike, score, value = trial, trial_loglike, trial_score, trial_value
                break
        else:
            if fresh:
                return Optimum(theta, loglike, value, information, factor, steps, gain < 1e3 * tol)
        steps += 1
        last_gain = gain if halvings == 0 else 0.0


def _factorize(
    likelihood: Likelihood, theta: np.ndarray, penalty: np.ndarray, far: bool
) -> tuple[Any, Factor]:
    """Use the first curvature that is definite. Far from the optimum the true one seldom is."""
    for kind in _CURVATURES[int(far) :]:
        information = likelihood.curvature(theta, kind)
        factor = factorize(information, penalty)
        if factor.ok:
            return information, factor
    return information, factorize(information, penalty, forced=True)
