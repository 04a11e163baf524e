"""The penalized likelihood fit: lam, the kernel weights, and a quadrature that keeps up."""

import math

import numpy as np
from scipy import optimize

from .basis import Basis
from .crossval import Bias, CrossValidation, Integrator, Moments, sampling_weights
from .estimate import Estimate, equal_theta, rescaled, reweighted_theta, sum_by_term
from .kernels import SplineKernel
from .quadrature import (
    COMFORTABLE_ENTRIES,
    Grid,
    check_size,
    classic_rule,
    grid_size,
    rules,
    starting_axes,
)
from .sample import Sample
from .solver import Control, Solution, Tilt, choose_lam
from .surface import Surface, accurate_rules, refined

# Probability that may move when a variable's nodes are doubled: the aim, and the most allowed.
_AIM_ONE_VARIABLE, _AIM, _TOLERABLE = 1e-4, 2e-3, 3e-2
_REFINEMENTS = 8
# How far log theta may move from its start; the score has false minima far above it.
_THETA_RANGE = (-15.0, 10.0)


def fit_likelihood(
    basis: Basis,
    sample: Sample,
    control: Control,
    *,
    quadrature: Grid | int | None = None,
    bias: Bias | None = None,
) -> Estimate:
    """Fit by cross-validation; `quadrature` is the user's rule, or its size, or None to adapt."""
    search = _Search(basis, sample, control, quadrature, bias)
    penalties = search.moments.penalties
    theta, single = equal_theta(penalties), len(basis.blocks) <= 1
    search.tune_lam(theta, final=single)
    if not single:
        search.tune_lam(reweighted_theta(search.surface(), penalties), final=control.skip_iter)
    for _ in range(0 if single or control.skip_iter else 2):
        integrator = search.integrator
        theta, lam = search.best_theta()
        search.tune_lam(theta, final=True, near=lam)
        if search.integrator is integrator:
            break
    return search.estimate()


class _Search:
    """The current quadrature, and the current solution on it."""

    criterion: CrossValidation
    solution: Solution

    def __init__(
        self,
        basis: Basis,
        sample: Sample,
        control: Control,
        quadrature: Grid | int | None,
        bias: Bias | None,
    ) -> None:
        self.basis, self.control, self.bias = basis, control, bias
        self.user_grid = quadrature if isinstance(quadrature, Grid) else None
        self.may_refine, self.unresolved = quadrature is None, False
        self.aim = _AIM_ONE_VARIABLE if len(sample.numeric) == 1 else _AIM
        size = quadrature if isinstance(quadrature, int) else None
        self.axes = starting_axes(sample, basis.n_knots, size)
        self.classic: Grid | None = None
        if self.may_refine and len(sample.numeric) == 1:
            self._prepare_one_variable(sample)
        if self.user_grid is None:
            check_size(grid_size(self.axes.values()), basis.n_knots + len(basis.columns))
        grid = self.user_grid or self.classic or Grid.of(rules(self.axes))
        self.integrator = Integrator(basis, grid, bias)
        self.moments = Moments(basis, sample)

    def _prepare_one_variable(self, sample: Sample) -> None:
        """Try the classic rule if it has nodes in every panel; end the panels at the kinks."""
        (v,) = sample.numeric
        kernel, axis = self.basis.kernels[v], self.axes[v]
        nodes, weights = classic_rule(isinstance(kernel, SplineKernel) and kernel.is_periodic)
        if np.histogram(nodes, axis.breaks)[0].all():
            self.classic = Grid.of(rules(self.axes) | {v: (nodes, weights)})
        jumps = self.bias.jumps if self.bias else {}
        finer = self.axes | {v: axis.cut(np.append(self.basis.knots[v], jumps.get(v, [])))}
        if grid_size(finer.values()) * self.basis.n_knots <= COMFORTABLE_ENTRIES:
            self.axes = finer

    def _classic_holds(self) -> bool:
        """Whether the classic rule's error in the log integral is far below the sampling error."""
        grid = Grid.of(rules(self.axes))
        eta = self.surface().cross(grid.left, grid.right).ravel()
        eta -= self.criterion.mean @ self.solution.beta
        accurate = Tilt(eta, *sampling_weights(grid, self.bias)).log_integral
        error = abs(accurate - self.solution.tilt.log_integral)
        return error < min(_AIM, 0.05 / math.sqrt(self.moments.nobs))

    def surface(self) -> Surface:
        return Surface.of(self.basis, self.criterion.coordinates, self.solution.beta)

    def _errors(self) -> tuple[dict[int, np.ndarray], float]:
        errors = {} if self.user_grid else self.surface().panel_errors(self.axes)
        return errors, max((error.sum() for error in errors.values()), default=0.0)

    def tune_lam(self, theta: np.ndarray, *, final: bool, near: float | None = None) -> None:
        """Choose lam; while the fit is too sharp for the quadrature, refine it and choose again."""
        for remaining in range(_REFINEMENTS, -1, -1):
            self.criterion = CrossValidation(
                self.moments, self.integrator, theta, self.control.alpha, exact=final
            )
            problem = self.criterion.problem
            self.solution = choose_lam(
                problem,
                self.criterion.score,
                self.moments.nobs,
                self.control,
                near=near,
                precision=1e-3 if final else 2e-2,
            )
            if self.classic is not None:
                if self._classic_holds():
                    return
                self.classic = None
                self.integrator = Integrator(self.basis, Grid.of(rules(self.axes)), self.bias)
                continue
            errors, worst = self._errors()
            if worst <= self.aim or not self.may_refine or not remaining:
                break
            finer = refined(self.axes, errors, self.aim)
            size = grid_size(finer.values())
            if not len(problem.columns) < size <= COMFORTABLE_ENTRIES / self.basis.n_knots:
                break
            self.axes = finer
            self.integrator = Integrator(self.basis, Grid.of(rules(finer)), self.bias)
        self.unresolved = worst > _TOLERABLE
        while worst > _TOLERABLE and 0 < self.solution.lam < 10 ** problem.lam_range()[1]:
            self.solution = problem.solve(3 * self.solution.lam, self.solution.beta, self.control)
            worst = self._errors()[1]

    def best_theta(self) -> tuple[np.ndarray, float]:
        """Kernel weights and lam that minimize the score, by quasi-Newton steps from here."""
        start, lam = self.criterion.coordinates.theta, self.solution.lam
        origin, eta = self.criterion.score(self.solution), self.solution.tilt.eta
        nobs, lowest = self.moments.nobs, math.inf
        if self.unresolved or not self.solution.converged:
            return start, lam

        def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal eta, lowest
            theta = start * np.exp(logs)
            criterion = CrossValidation(self.moments, self.integrator, theta, self.control.alpha)
            problem = criterion.problem
            solution = problem.solve(lam, problem.start_near(eta, lam), self.control)
            # In units of log-likelihood, so that one stopping rule suits every n.
            value = nobs * (criterion.score(solution) - origin)
            if not solution.converged:
                return max(value, 0) + 1e3, np.zeros_like(logs)
            if value < lowest:
                lowest, eta = value, solution.tilt.eta
            return value, nobs * criterion.gradient(solution)

        logs = optimize.minimize(
            objective,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=[_THETA_RANGE] * len(start),
            options={"gtol": 2e-3, "ftol": 1e-7, "maxfun": 100, "maxcor": 30},
        ).x
        theta = rescaled(start * np.exp(logs), self.moments.penalties)
        return theta, lam * theta[0] / (start[0] * math.exp(logs[0]))

    def estimate(self) -> Estimate:
        surface, solution = self.surface(), self.solution
        accurate = None if self.user_grid else accurate_rules(surface, self.axes)
        grid = self.integrator.grid if accurate is None else Grid.of(accurate)
        logs = surface.log_masses(grid)
        surface = surface.shifted(-logs.max() - math.log(np.exp(logs - logs.max()).sum()))
        mean_loglike = self.criterion.mean @ solution.beta + surface.constant
        return Estimate(
            surface,
            self.axes,
            solution.lam,
            self.criterion.score(solution),
            float(-solution.tilt.log_integral if self.bias else mean_loglike),
            sum_by_term(self.basis, *self.criterion.edf(solution)),
            solution.converged,
            self.unresolved,
        )
