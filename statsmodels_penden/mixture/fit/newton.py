"""Newton's method for the penalized likelihood at a given penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .likelihood import Curvature, Likelihood

_MAX_STEPS = 400
_MAX_HALVINGS = 40
_STRIP = 128
# NumPy and SciPy each bring their own BLAS threads, which stall each other for milliseconds when
# calls alternate. Smaller matrices use no threads, and for larger ones that is negligible.
_NUMPY_SIZES = range(56, 700)
_ENORMOUS = 1e8
# An old factorization is kept while each step with it cuts the predicted gain by this factor.
_FAST_PROGRESS = 0.1
_CURVATURES: tuple[Curvature, ...] = ("observed", "clipped", "complete")


class Cholesky:
    """The factorization of information + diag(penalty); `ok` says whether it exists."""

    def __init__(self, information: np.ndarray, penalty: np.ndarray) -> None:
        # The matrix is symmetric, so either memory order is the one that LAPACK wants.
        matrix = np.array(
            information if information.flags.f_contiguous else information.T, order="F"
        )
        matrix.T.ravel()[:: len(penalty) + 1] += penalty
        self._in_numpy, status = len(penalty) in _NUMPY_SIZES, 0
        if not self._in_numpy:
            self._factor, status = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        else:
            try:
                self._factor = np.asfortranarray(np.linalg.cholesky(matrix))
            except np.linalg.LinAlgError:
                status = 1
        self.ok = status == 0 and bool(np.isfinite(self._factor.diagonal()).all())

    @classmethod
    def forced(cls, information: np.ndarray, penalty: np.ndarray) -> Cholesky:
        """Factorize a matrix that only rounding error keeps from being positive definite."""
        scale = np.abs(information.diagonal()) + 1e-8 * np.abs(information.diagonal()).max()
        for jitter in (0.0, *np.logspace(-14, 2, 9)):
            factor = cls(information, penalty + jitter * (scale + 1e-8))
            if factor.ok:
                return factor
        raise FloatingPointError("The information matrix is not finite at these parameters.")

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """Multiply by the inverse."""
        return lapack.dpotrs(self._factor, vector, lower=True)[0]

    def _inverse_factor(self) -> np.ndarray:
        if self._in_numpy:
            # Elimination on the upper triangle never pivots, so this is back substitution.
            return np.linalg.inv(self._factor.T).T
        return lapack.dtrtri(self._factor, lower=True)[0]

    def inverse(self) -> np.ndarray:
        """Return the inverse."""
        if self._in_numpy:
            root = self._inverse_factor()
            return root.T @ root
        inverse = lapack.dpotri(self._factor, lower=True)[0]
        # Mirrored in strips, which stay in the cache.
        for start in range(0, len(inverse), _STRIP):
            strip = slice(start, start + _STRIP)
            inverse[:start, strip] = inverse[strip, :start].T
            inverse[strip, strip] += np.tril(inverse[strip, strip], -1).T
        return inverse.T

    def edf(self, penalty: np.ndarray) -> float:
        """Return the trace of the inverse times the information, at half the cost of `inverse`."""
        root = self._inverse_factor()
        return len(penalty) - float(penalty @ np.einsum("ij,ij->j", root, root))

    def log_determinant(self) -> float:
        """Return the logarithm of the determinant."""
        return 2 * float(np.log(self._factor.diagonal()).sum())


@dataclass(frozen=True)
class Optimum:
    """Where `maximize` stopped, with the observed information there and its factorization."""

    theta: np.ndarray
    loglike: float
    penalized: float
    information: np.ndarray
    factor: Cholesky
    steps: int
    converged: bool


def maximize(
    likelihood: Likelihood,
    penalty: np.ndarray,
    theta: np.ndarray,
    tol: float,
    information: np.ndarray | None = None,
    max_steps: int = _MAX_STEPS,
) -> Optimum:
    """Maximize loglike - sum(penalty * theta**2) / 2 until a step would gain less than `tol`.

    `information`, from a nearby point, serves for the first steps.
    """
    loglike, score = likelihood.evaluate(theta)
    value = loglike - penalty @ theta**2 / 2
    # Enormous counts make the sum so large that a smaller gain is lost in its last digits.
    tol = max(tol, 1e-15 * abs(loglike)) if _ENORMOUS < abs(loglike) < np.inf else tol
    factor = None if information is None else Cholesky(information, penalty)
    steps, gain, last_gain = 0, np.inf, np.inf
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
) -> tuple[np.ndarray, Cholesky]:
    """Use the first curvature that is definite. Far from the optimum the true one seldom is."""
    for kind in _CURVATURES[int(far) :]:
        information = likelihood.curvature(theta, kind)
        factor = Cholesky(information, penalty)
        if factor.ok:
            return information, factor
    return information, Cholesky.forced(information, penalty)
