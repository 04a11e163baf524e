"""Newton's method for the convex problem behind both criteria, and the search over lam."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

# Keeps an unpenalized coefficient finite where the data would send it to infinity (an empty cell).
_RIDGE = 1e-11
_CHUNK = 4096


class Control(NamedTuple):
    """The options of `fit` that the numerics need."""

    alpha: float
    skip_iter: bool
    maxiter: int
    tol: float


class Tilt:
    """The distributions proportional to weights[t] * exp(eta), mixed in the given shares.

    There is one for each value t of a sampling bias, and so just one without a bias.
    """

    def __init__(self, eta: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> None:
        self.eta, self._weights, self.shares = eta, weights, shares
        self._exp = np.exp(eta - eta.max())
        totals = weights @ self._exp
        self._totals = np.maximum(totals, 1e-200)
        # A total that underflows would pass for a very good fit.
        usable = (totals > 1e-200).all()
        self.log_integral = shares @ np.log(self._totals) + eta.max() if usable else np.inf
        self.probabilities = self.spread(np.ones((len(shares), 1)))[:, 0]

    def means(self, columns: np.ndarray) -> np.ndarray:
        """The mean of each column under each distribution."""
        return (self._weights * self._exp / self._totals[:, None]) @ columns

    def spread(self, values: np.ndarray) -> np.ndarray:
        """At each point, the sum over t of share times probability times values[t]."""
        scaled = (self.shares / self._totals)[:, None] * values
        return self._exp[:, None] * np.dot(self._weights.T, scaled)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """A vector v such that v @ column is the covariance with `values`, averaged over t."""
        return self.probabilities * values - self.spread(self.means(values[:, None]))[:, 0]

    def moments(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the columns, averaged over t."""
        means = self.means(columns)
        covariance = -(means.T * self.shares) @ means
        roots = np.sqrt(self.probabilities)[:, None]
        for start in range(0, len(columns), _CHUNK):
            scaled = columns[start : start + _CHUNK] * roots[start : start + _CHUNK]
            covariance += scaled.T @ scaled
        return self.shares @ means, covariance


@dataclass(frozen=True)
class Solution:
    lam: float
    beta: np.ndarray
    tilt: Tilt
    covariance: np.ndarray
    inverse: np.ndarray  # of the Hessian
    converged: bool


@dataclass(frozen=True)
class Problem:
    """Minimize sum_t shares[t] log sum_i weights[t, i] exp(columns[i] beta) + the penalty.

    The penalty is lam / 2 times the sum of squares of the last `n_penalized` coefficients.
    `variances` are the columns' variances in the data, which set the scale of lam.
    """

    columns: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    n_penalized: int
    variances: np.ndarray

    def tilt(self, eta: np.ndarray) -> Tilt:
        return Tilt(eta, self.weights, self.shares)

    def penalty(self, lam: float) -> np.ndarray:
        n_free = len(self.variances) - self.n_penalized
        ridge = _RIDGE * np.maximum(self.variances[:n_free], 1e-6)
        return np.append(ridge, np.full(self.n_penalized, lam))

    def start_near(self, eta: np.ndarray, lam: float) -> np.ndarray:
        """Starting coefficients: one Newton step from `eta`, a fit under other kernel weights."""
        tilt = self.tilt(eta)
        mean, covariance = tilt.moments(self.columns)
        inverse = _invert(covariance + np.diag(self.penalty(lam)))
        return inverse @ (self.columns.T @ tilt.centred(eta) - mean)

    def solve(self, lam: float, start: np.ndarray | None, control: Control) -> Solution:
        """Minimize by Newton's method with step halving, from `start` if that beats zero."""
        penalty = self.penalty(lam)

        def evaluate(beta: np.ndarray) -> tuple[float, np.ndarray, Tilt]:
            tilt = self.tilt(self.columns @ beta)
            return tilt.log_integral + penalty @ beta**2 / 2, beta, tilt

        starts = [np.zeros(len(penalty))] + ([] if start is None else [start])
        value, beta, tilt = min(map(evaluate, starts), key=lambda state: state[0])
        converged = False
        for iteration in range(control.maxiter + 1):
            mean, covariance = tilt.moments(self.columns)
            inverse = _invert(covariance + np.diag(penalty))
            gradient = mean + penalty * beta
            step = inverse @ gradient
            decrement = gradient @ step
            if converged or decrement < control.tol**2 or iteration == control.maxiter:
                break
            # Once within the tolerance, take this one last step.
            converged = decrement < control.tol
            for length in 0.5 ** np.arange(40):
                trial = evaluate(beta - length * step)
                if trial[0] <= value - 1e-4 * length * decrement + 1e-13:
                    value, beta, tilt = trial
                    break
            else:
                break
        return Solution(lam, beta, tilt, covariance, inverse, bool(decrement < control.tol))

    def lam_range(self) -> tuple[float, float]:
        """The range of log10(lam): from a nearly singular Hessian to as good as infinite."""
        scale = math.log10(max(self.variances[-self.n_penalized :].sum(), 1e-12))
        return scale - 12, scale + 4


def _invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a matrix that is positive definite but for rounding error."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if not failed:
        root = linalg.lapack.dtrtri(factor, lower=True)[0]
        return root.T @ root
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (
        vectors / np.maximum(np.abs(eigenvalues), 1e-14 * max(eigenvalues[-1], 1e-30)) @ vectors.T
    )


def choose_lam(
    problem: Problem,
    score: Callable[[Solution], float],
    nobs: float,
    control: Control,
    *,
    near: float | None = None,
    precision: float = 1e-3,
    trusted: Callable[[Solution], bool] = lambda solution: True,
) -> Solution:
    """The solution with the lowest score, approached from the smooth side.

    The score has false minima at very small lam, so the descent by powers of ten ends once the
    score has clearly turned upwards, or at a solution that is not `trusted`. That one is returned
    if the score had been falling all the way to it. `precision` is in powers of ten.
    """
    if not problem.n_penalized:
        return problem.solve(0.0, None, control)
    coefficients: dict[float, np.ndarray] = {}

    def attempt(power: float) -> tuple[float, Solution]:
        nearest = min(coefficients, key=lambda other: abs(other - power), default=power)
        solution = problem.solve(10.0**power, coefficients.get(nearest), control)
        coefficients[power] = solution.beta
        return min(score(solution), 1e100), solution

    lowest, highest = problem.lam_range()
    first = highest if near is None else np.clip(math.log10(near) + 2, lowest + 1, highest)
    powers = np.arange(first, lowest - 0.5, -1.0)
    if near is None:
        powers = np.delete(powers, [1, 2, 3])  # All of these are close to infinity.
    k, (least, best) = 0, attempt(powers[0])
    for step in range(1, len(powers)):
        value, solution = attempt(powers[step])
        if value >= least:
            # Stop once the score has clearly risen, in units of log-likelihood. The first step past
            # the best needs a larger rise.
            if nobs * (value - least) > (5 if step - k > 1 else 50):
                break
        elif k < step - 1 and np.vdot(solution.inverse, solution.covariance) > nobs / 5:
            break  # A second dip that comes from fitting single rows.
        elif step == 1 or trusted(solution):
            k, least, best = step, value, solution
        elif k == step - 1:
            return solution
        else:
            break
    if k == 0 and near is not None:
        # The start near the earlier lam was itself the best, so search the whole range.
        return choose_lam(problem, score, nobs, control, precision=precision, trusted=trusted)

    def objective(power: float) -> float:
        nonlocal least, best
        value, solution = attempt(power)
        if value < least:
            least, best = value, solution
        return value

    if k > 0 and best.converged:
        # Refine between the best power's neighbours; `objective` keeps the best that it meets.
        bounds = powers[min(k + 1, len(powers) - 1)], powers[k - 1]
        optimize.minimize_scalar(objective, bounds=bounds, options={"xatol": precision})
    return best
