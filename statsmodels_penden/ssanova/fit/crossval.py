"""The penalized likelihood at given kernel weights, its cross-validation score and its gradient."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..basis import Basis, Coordinates, Points, Product, Values
from ..quadrature import Grid, check_size
from ..weighted_points import WeightedPoints
from .solver import Problem, Solution

_HELD_ENTRIES = 8_000_000


class Bias(NamedTuple):
    """Sampling weights at any points, one row per value of t, and the share of each t."""

    weights: Callable[[Points], np.ndarray]
    shares: np.ndarray
    jumps: Points  # where the weights are likely to be discontinuous


def sampling_weights(grid: Grid, bias: Bias | None) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature weights times sampling weights, one row per value of t, and each row's share."""
    if bias is None:
        return grid.weights[None], np.ones(1)
    return bias.weights(grid.points()) * grid.weights, bias.shares


class Moments:
    """All that the likelihood needs of the data: the mean and covariance of the basis.

    The mean is exact. The covariance changes with the kernel weights, so while those are searched
    for it is taken from the `held` rows. Unless `is_complete`, they are a subsample.
    """

    def __init__(self, basis: Basis, sample: WeightedPoints) -> None:
        self.basis, self.sample = basis, sample.condense(basis)
        self.nobs, self.penalties = sample.nobs, basis.penalties()
        per_row = basis.n_knots * max(len(basis.blocks), 1)
        size = int(np.clip(_HELD_ENTRIES // per_row, 1000, 6000))
        held = sample.thin(size)[0] if len(self.sample.shares) > size else self.sample
        self.is_complete = held is self.sample
        self.held, self.held_shares = Product(basis, held.points, {}), held.shares
        chunks = (
            [(slice(None), self.held.left)]
            if self.is_complete
            else basis.chunks(self.sample.points)
        )
        free = np.zeros(len(basis.columns))
        kernels = np.zeros((basis.n_knots, len(basis.blocks)))
        for rows, values in chunks:
            free += values.free @ self.sample.shares[rows]
            kernels += values.kernels @ self.sample.shares[rows]
        self.mean = Values(free[:, None], kernels[:, :, None])
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def exact_covariance(self, coordinates: Coordinates) -> np.ndarray:
        if self._latest is not None and np.array_equal(self._latest[0], coordinates.theta):
            return self._latest[1]
        mean = coordinates.rows(self.mean)
        covariance = np.zeros((mean.size, mean.size))
        for rows, values in self.basis.chunks(self.sample.points):
            centred = coordinates.rows(values) - mean
            covariance += (centred.T * self.sample.shares[rows]) @ centred
        self._latest = coordinates.theta, covariance
        return covariance


class Integrator:
    """The basis and the sampling weights on a grid."""

    def __init__(self, basis: Basis, grid: Grid, bias: Bias | None) -> None:
        stacked = len(basis.blocks) // 2 if len(basis.kernels) > 1 and not grid.right else 1
        check_size(len(grid.weights), len(basis.columns) + basis.n_knots * max(stacked, 1))
        self.grid, self.product = grid, Product(basis, grid.left, grid.right)
        self.weights, self.shares = sampling_weights(grid, bias)


class CrossValidation:
    """The problem at one value of theta. Columns are centred at their means in the data."""

    def __init__(
        self,
        moments: Moments,
        integrator: Integrator,
        theta: np.ndarray,
        alpha: float,
        *,
        exact: bool = False,
    ) -> None:
        self.moments, self.integrator = moments, integrator
        self.coordinates = Coordinates(moments.penalties, theta)
        self.mean = self.coordinates.rows(moments.mean)[0]
        self.factor = alpha / (moments.nobs - 1)
        if exact and not moments.is_complete:
            self.covariance = moments.exact_covariance(self.coordinates)
        else:
            self.covariance = (self._held.T * moments.held_shares) @ self._held
        columns = integrator.product.rows(self.coordinates)
        columns -= self.mean
        self.problem = Problem(
            columns,
            integrator.weights,
            integrator.shares,
            self.coordinates.n_penalized,
            np.diag(self.covariance),
        )

    @cached_property
    def _held(self) -> np.ndarray:
        return self.coordinates.rows(self.moments.held.left) - self.mean

    def charge(self, solution: Solution) -> float:
        """What the score adds to the log integral for roughness."""
        trace = np.vdot(solution.inverse, self.covariance)
        if not self.moments.sample.numeric:
            # In a sparse table of factors the trace charges too little for fitting single rows, so
            # each row's leverage a is replaced by -log(1 - a).
            others = self.moments.nobs - 1
            leverage = ((self._held @ solution.inverse) * self._held).sum(axis=1) / others
            exact = -np.log1p(-np.clip(leverage, 0, 1 - 1e-9))
            trace = others * self.moments.held_shares @ np.maximum(exact, leverage)
        return float(self.factor * abs(trace))

    def gradient(self, solution: Solution) -> np.ndarray:
        """The derivative of the score by log theta, allowing for the change in the coefficients."""
        columns, tilt, beta = self.problem.columns, solution.tilt, solution.beta
        split, p = self.coordinates.split, tilt.probabilities
        sandwich = self.factor * solution.inverse @ self.covariance @ solution.inverse

        # How the trace changes with the columns, and with eta, through the Hessian.
        turned = (sandwich @ columns.T).T
        means = tilt.means(columns)
        turned_means = means @ sandwich
        spread = tilt.spread(turned_means)
        by_eta = (
            p
            - tilt.centred(np.einsum("ij,ij->i", turned, columns))
            + 2 * np.einsum("ij,ij->i", spread, columns)
            - 2 * tilt.spread((turned_means * means).sum(axis=1, keepdims=True))[:, 0]
        )
        # The coefficients move so that the gradient stays zero. One solve, for this adjoint vector,
        # gives the effect of that on the score for all the kernels at once.
        adjoint = solution.inverse @ (columns.T @ by_eta)
        turned *= -2 * p[:, None]
        turned += 2 * spread
        along = np.array([by_eta - tilt.centred(columns @ adjoint), -p])
        by_grid = split(turned.T)[1] + split(np.array([beta, adjoint]).T)[1] @ along

        # The kernels also enter through the data's covariance and mean, and through the penalty.
        by_rows = split(solution.inverse)[1] @ self._held.T
        by_rows *= 2 * self.factor * self.moments.held_shares
        by_mean = -by_grid.sum(axis=1) - by_rows.sum(axis=1)
        by_penalty = -solution.lam * split(split(np.outer(adjoint, beta) + sandwich)[1].T)[1]
        return self.coordinates.theta * (
            self.integrator.product.contract(by_grid)
            + self.moments.held.contract(by_rows)
            + by_mean @ self.moments.mean.kernels[:, :, 0]
            + np.einsum("jbk,jk->b", self.moments.penalties, by_penalty)
        )

    def edf(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """trace(H^-1 Var), split among the unpenalized columns and among the blocks."""
        columns, tilt = self.problem.columns, solution.tilt
        centred = columns * tilt.probabilities[:, None] - tilt.spread(tilt.means(columns))
        free, by_knot = self.coordinates.split(solution.inverse)
        by_block = self.coordinates.theta * self.integrator.product.contract(by_knot @ centred.T)
        return np.einsum("ij,ij->i", free, solution.covariance[: len(free)]), by_block
