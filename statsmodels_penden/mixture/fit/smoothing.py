"""Choose the adaptive penalty by Newton's method on the Laplace marginal likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import tuning
from .dispersion import Dispersion, Noise
from .likelihood import Likelihood
from .newton import Optimum, maximize
from .penalty import RIDGE, Penalty

_MAX_MOVE = 3.0
# The search may spend this many Newton steps for each update allowed, so that it never hangs.
_STEPS_PER_UPDATE = 5
LOG_LAM_RANGE = (np.log(1e-6), np.log(1e16))
_PROBE_PATIENCE = 3.0


@dataclass(frozen=True)
class Update:
    """The state after one smoothing update."""

    lam: np.ndarray
    llf: float
    llf_penalized: float
    edf: float
    newton_steps: int

    def criterion(self, dispersion: float) -> float:
        """Estimate the log-likelihood on new data, in units of the noise."""
        return self.llf / dispersion - tuning.EDF_COST * self.edf

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "lam": self.lam,
            "llf": self.llf,
            "llf_penalized": self.llf_penalized,
            "edf": self.edf,
            "newton_steps": self.newton_steps,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Update:
        """Rebuild from `to_state`."""
        return cls(
            lam=state["lam"],
            llf=state["llf"],
            llf_penalized=state["llf_penalized"],
            edf=state["edf"],
            newton_steps=state["newton_steps"],
        )


@dataclass(frozen=True)
class Smoothed:
    """The outcome of a search for the smoothing parameters."""

    optimum: Optimum
    lam: np.ndarray
    history: list[Update]
    converged: bool
    dispersion: Dispersion


Report = Callable[[Update], None]


def record(optimum: Optimum, lam: np.ndarray, edf: float, report: Report | None) -> Update:
    """Make the history's entry for one update, and pass it to `report`."""
    update = Update(lam, optimum.loglike, optimum.penalized, float(edf), optimum.steps)
    if report is not None:
        report(update)
    return update


def lam_for_edf(edf: float, size: float, penalty: Penalty) -> float:
    """Return the amount that leaves about `edf` degrees of freedom to evenly spread data."""
    n_basis = len(penalty.directions)
    return size / n_basis / (np.pi * min(edf / n_basis, 0.5)) ** (2 * penalty.n_trends + 2)


@dataclass(frozen=True)
class _Prior:
    """A weak prior on log(lam): Gaussian near its centre and linear in the tails.

    It ties neighbouring anchors together unless the data insist, and keeps every amount finite,
    where the marginal likelihood alone would be flat.
    """

    contrasts: np.ndarray
    centres: np.ndarray
    slopes: np.ndarray

    @classmethod
    def around(cls, start: np.ndarray, penalty: Penalty) -> _Prior:
        anchor = penalty.is_anchor
        identity = np.eye(len(start))
        steps = np.diff(identity[anchor], axis=0)
        contrasts = np.vstack([identity[anchor].mean(axis=0), identity[~anchor], steps])
        counts = [1, int(np.sum(~anchor)), len(steps)]
        slopes = np.repeat([tuning.LEVEL_SLOPE, tuning.TERM_SLOPE, tuning.STEP_SLOPE], counts)
        return cls(contrasts, contrasts @ start, slopes)

    def derivatives(self, log_lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient of the log prior, and a positive stand-in for minus its Hessian."""
        distance = self.contrasts @ log_lam - self.centres
        length = np.hypot(distance, tuning.PRIOR_WIDTH)
        gradient = -self.contrasts.T @ (self.slopes * distance / length)
        return gradient, (
            self.contrasts.T * (self.slopes * tuning.PRIOR_WIDTH / length**2)
        ) @ self.contrasts


def starting_lam(penalty: Penalty, size: float) -> np.ndarray:
    """Start rough: from a smooth fit, the search can miss narrow peaks."""
    edf = tuning.START_EDF * (size / 100) ** (1 / 7)
    return np.where(penalty.is_trend, 1.0, lam_for_edf(edf, size, penalty))


def select_adaptive(
    likelihood: Likelihood,
    penalty: Penalty,
    theta: np.ndarray,
    size: float,
    maxiter: int,
    tol: float,
    noise: Noise,
    report: Report | None = None,
    shrink_trends: bool = True,
) -> Smoothed:
    """Alternate between the coefficients and one Newton step in log(lam)."""
    log_lam = np.log(starting_lam(penalty, size))
    prior = _Prior.around(log_lam, penalty)
    # From a rough start, the search could settle on the comb that the heaps make.
    log_lam = log_lam + tuning.SMOOTH_START * np.log(noise.ties.most_noise) * penalty.is_anchor
    history: list[Update] = []
    information, gain, steps_left = None, np.inf, _STEPS_PER_UPDATE * max(maxiter, 200)
    reach, last_move = np.full(len(log_lam), _MAX_MOVE), np.zeros(len(log_lam))
    held = ~penalty.is_trend | shrink_trends
    log_lam[~held] = np.log(RIDGE)
    while True:
        diagonal = penalty.diagonal(np.exp(log_lam))
        precision = (min(gain, 1 + len(theta) / 10) + tol) / 100
        optimum = maximize(likelihood, diagonal, theta, precision, information)
        theta, information = optimum.theta, optimum.information
        covariance = optimum.factor.inverse()
        edf = len(theta) - diagonal @ covariance.diagonal()
        history.append(record(optimum, np.exp(log_lam), edf, report))

        dispersion = noise.dispersion(likelihood, penalty, optimum, diagonal, covariance)
        scaled = theta / np.sqrt(dispersion.for_smoothing(penalty))
        gradient, curvature = _derivatives(scaled, diagonal, covariance, penalty)
        prior_gradient, prior_curvature = prior.derivatives(log_lam)
        gradient += prior_gradient
        gradient[(log_lam <= LOG_LAM_RANGE[0]) & (gradient < 0)] = 0
        move = np.zeros(len(log_lam))
        move[held] = _ascent(gradient[held], (curvature + prior_curvature)[np.ix_(held, held)])
        # The step ignores how the information moves with lam, so it can overshoot and swing.
        swings = move * last_move < -0.5 * last_move**2
        reach = np.where(swings, np.abs(last_move) / 2, np.minimum(1.5 * reach, _MAX_MOVE))
        last_move = held * (
            np.clip(log_lam + np.clip(move, -reach, reach), *LOG_LAM_RANGE) - log_lam
        )
        gain = np.abs(gradient) @ np.abs(last_move) / 2
        steps_left -= optimum.steps
        if gain < tol or len(history) >= maxiter or steps_left < 0:
            converged = bool(gain < tol) and optimum.converged
            return Smoothed(optimum, np.exp(log_lam), history, converged, dispersion)
        log_lam = log_lam + last_move
        # Shrinking so large a trend gains nothing, and leaks a group's mass to where others lie.
        held &= ~penalty.is_trend | (np.exp(log_lam) > tuning.FREE_TREND)
        log_lam[~held] = np.log(RIDGE)


def probe_rougher(
    likelihood: Likelihood, penalty: Penalty, found: Smoothed, report: Report | None = None
) -> Smoothed:
    """Lower the baseline's penalty where that clearly predicts better.

    The marginal likelihood charges so much for fine detail that it can smooth away a row of
    narrow peaks which the data support.
    """
    dispersion = found.dispersion.of_baseline(penalty)
    best, best_value = None, found.history[-1].criterion(dispersion) + tuning.PROBE_MARGIN
    optimum, lam = found.optimum, found.lam
    # One step raises the baseline's degrees of freedom by about 40%.
    step = np.exp(-2 * (penalty.n_trends + 1) / 3 * penalty.is_anchor)
    for _ in range(tuning.PROBES):
        lam = np.maximum(lam * step, np.exp(LOG_LAM_RANGE[0]))
        diagonal = penalty.diagonal(lam)
        optimum = maximize(likelihood, diagonal, optimum.theta, 1e-2, optimum.information)
        update = record(optimum, lam, optimum.factor.edf(diagonal), None)
        if update.criterion(dispersion) > best_value and optimum.converged:
            best, best_value = (optimum, update), update.criterion(dispersion)
        if update.criterion(dispersion) < best_value - tuning.PROBE_MARGIN - _PROBE_PATIENCE:
            break
    if best is None:
        return found
    optimum, update = best
    if report is not None:
        report(update)
    return Smoothed(
        optimum, update.lam, [*found.history, update], found.converged, found.dispersion
    )


def _derivatives(
    theta: np.ndarray, diagonal: np.ndarray, covariance: np.ndarray, penalty: Penalty
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian in log(lam), at fixed information."""
    loadings = penalty.loadings
    spent = diagonal * (theta**2 + covariance.diagonal())
    scaled = loadings * diagonal[:, None]
    pulls = scaled * theta[:, None]
    curvature = (
        (loadings.T * spent) @ loadings / 2
        - pulls.T @ (covariance @ pulls)
        - scaled.T @ (np.square(covariance) @ scaled) / 2
    )
    return loadings.T @ (1 - spent) / 2, curvature


def _ascent(gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Take Newton's step, but uphill in every direction and never too far in a flat one."""
    values, vectors = np.linalg.eigh(curvature)
    along = vectors.T @ gradient
    return vectors @ (along / np.maximum(np.abs(values), np.abs(along) / _MAX_MOVE + 1e-12))
