"""Choose the adaptive penalty by Newton's method on the Laplace marginal likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .likelihood import Likelihood
from .penalty import Penalty
from .solver import Cholesky, Optimum, maximize

_MAX_MOVE = 3.0
LOG_LAM_RANGE = (np.log(1e-6), np.log(1e16))
PULL = 0.1
TERM_PULL = 0.1
BEND = (1.0, 2.0)
START = 8.0
OUTER = False


@dataclass(frozen=True)
class Update:
    """The state after one smoothing update."""

    lam: np.ndarray
    llf: float
    llf_penalized: float
    edf: float
    newton_steps: int


@dataclass(frozen=True)
class Smoothed:
    """The outcome of a search for the smoothing parameters."""

    optimum: Optimum
    lam: np.ndarray
    history: list[Update]
    converged: bool
    evidence: float = np.nan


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
    widths: np.ndarray

    @classmethod
    def around(cls, start: np.ndarray, penalty: Penalty) -> _Prior:
        anchor = penalty.is_anchor
        identity = np.eye(len(start))
        steps = np.diff(identity[anchor], axis=0)
        contrasts = np.vstack([identity[anchor].mean(axis=0), identity[~anchor], steps])
        counts = [1, np.count_nonzero(~anchor), len(steps)]
        slopes = np.repeat([PULL, TERM_PULL, BEND[0]], counts)
        return cls(contrasts, contrasts @ start, slopes, np.repeat([2.0, 2.0, BEND[1]], counts))

    def at(self, log_lam: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log prior, its gradient, and a bound on minus its Hessian."""
        distance = self.contrasts @ log_lam - self.centres
        length = np.hypot(distance, self.widths)
        gradient = -self.contrasts.T @ (self.slopes * distance / length)
        curvature = (self.contrasts.T * (self.slopes * self.widths / length**2)) @ self.contrasts
        return -self.slopes @ (length - self.widths), gradient, curvature


def starting_lam(penalty: Penalty, size: float) -> np.ndarray:
    """Start rough: from a smooth fit, the search can miss narrow peaks."""
    edf = START * (size / 100) ** (1 / 7)
    return np.where(penalty.is_trend, 1.0, lam_for_edf(edf, size, penalty))


def select_adaptive(
    likelihood: Likelihood,
    penalty: Penalty,
    theta: np.ndarray,
    size: float,
    maxiter: int,
    tol: float,
    report: Report | None = None,
    lam: np.ndarray | None = None,
) -> Smoothed:
    """Alternate between the coefficients and one Newton step in log(lam), starting from `lam`."""
    centre = np.log(starting_lam(penalty, size))
    prior = _Prior.around(centre, penalty)
    log_lam = centre if lam is None else np.log(lam)
    history: list[Update] = []
    information, gain = None, 1.0
    reach, last_move = np.full(len(log_lam), _MAX_MOVE), np.zeros(len(log_lam))
    while True:
        diagonal = penalty.diagonal(np.exp(log_lam))
        optimum = maximize(
            likelihood, diagonal, theta, min(gain, 1.0) / 100 + tol / 100, information
        )
        theta, information = optimum.theta, optimum.information
        factor = (
            Cholesky.forced(likelihood.outer_information(theta), diagonal)
            if OUTER
            else optimum.factor
        )
        covariance = factor.inverse()
        edf = len(theta) - diagonal @ covariance.diagonal()
        history.append(record(optimum, np.exp(log_lam), edf, report))

        gradient, curvature = _derivatives(theta, diagonal, covariance, penalty.loadings)
        log_prior, prior_gradient, prior_curvature = prior.at(log_lam)
        gradient += prior_gradient
        gradient[(log_lam <= LOG_LAM_RANGE[0]) & (gradient < 0)] = 0
        move = _ascent(gradient, curvature + prior_curvature)
        # The step ignores how the information moves with lam, so it can overshoot and swing.
        swings = move * last_move < -0.5 * last_move**2
        reach = np.where(swings, np.abs(last_move) / 2, np.minimum(1.5 * reach, _MAX_MOVE))
        last_move = np.clip(log_lam + np.clip(move, -reach, reach), *LOG_LAM_RANGE) - log_lam
        gain = np.abs(gradient) @ np.abs(last_move) / 2
        if gain < tol or len(history) >= maxiter:
            volume = np.log(diagonal[penalty.penalized]).sum() - factor.log_determinant()
            evidence = optimum.penalized + volume / 2 + log_prior
            converged = bool(gain < tol) and optimum.converged
            return Smoothed(optimum, np.exp(log_lam), history, converged, evidence)
        log_lam = log_lam + last_move


def _derivatives(
    theta: np.ndarray, diagonal: np.ndarray, covariance: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian in log(lam), at fixed information."""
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
