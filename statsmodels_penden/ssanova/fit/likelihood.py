"""The penalized likelihood fit: the search for lam and for the kernels' weights."""

import math

import numpy as np

from ..basis import Basis
from ..quadrature import Grid
from ..surface import Surface, accurate_rules
from ..weighted_points import WeightedPoints
from .adaptive import AdaptiveRule
from .crossval import Bias, CrossValidation, Moments
from .descent import descend
from .estimate import Estimate, equal_theta, rescaled, reweighted_theta, sum_by_term
from .solver import Control, Solution, choose_lam

# The most changes of the quadrature in one search for lam.
_REFINEMENTS = 12
# The search for theta is repeated, up to this many times, if the quadrature has changed since.
_THETA_SEARCHES = 3
# A fit is reported as unresolved if a finer quadrature would move more probability than this.
_DOUBTFUL = 1e-2
# How far log theta may move from its start; the score has false minima far above it.
_THETA_RANGE = (-15.0, 10.0)


def fit_likelihood(
    basis: Basis,
    sample: WeightedPoints,
    control: Control,
    *,
    quadrature: Grid | int | None = None,
    bias: Bias | None = None,
    tuning: WeightedPoints | None = None,
) -> Estimate:
    """Fit by cross-validation, on the sample `tuning` if there is one.

    `quadrature` is the user's rule, or its size, or None to adapt it to the fit.
    """
    rule = AdaptiveRule(basis, sample, quadrature, bias)
    search = _Search(Moments(basis, tuning or sample), rule, control)
    penalties = search.moments.penalties
    single = len(basis.blocks) <= 1
    search.tune_lam(equal_theta(penalties), final=single)
    by_rule = control.skip_iter or not sample.numeric
    if not single:
        search.tune_lam(reweighted_theta(search.surface(), penalties), final=by_rule)
    for _ in range(0 if single or by_rule else _THETA_SEARCHES):
        integrator = rule.integrator
        theta, lam = search.best_theta()
        search.tune_lam(theta, final=True, near=lam)
        if rule.integrator is integrator:
            break
    if tuning is not None:
        search.refit(Moments(basis, sample))

    surface, solution, criterion = search.surface(), search.solution, search.criterion
    accurate = None if rule.user_grid else accurate_rules(surface, rule.axes)
    grid = rule.integrator.grid if accurate is None else Grid.of(accurate)
    surface = surface.shifted(-surface.log_integral(grid))
    mean_loglike = criterion.mean @ solution.beta + surface.constant
    return Estimate(
        surface,
        rule.axes,
        solution.lam,
        search.score(solution),
        float(-search.log_integral(solution) if bias else mean_loglike),
        sum_by_term(basis, *criterion.edf(solution)),
        solution.converged,
        search.unresolved or not rule.follows(surface, _DOUBTFUL),
    )


class _Search:
    """The latest solution, and the steps that improve it."""

    criterion: CrossValidation
    solution: Solution
    unresolved: bool

    def __init__(self, moments: Moments, rule: AdaptiveRule, control: Control) -> None:
        self.moments, self.rule, self.control = moments, rule, control

    def surface(self, solution: Solution | None = None) -> Surface:
        beta = (solution or self.solution).beta
        return Surface.of(self.moments.basis, self.criterion.coordinates, beta)

    def _criterion(self, theta: np.ndarray, *, exact: bool = False) -> CrossValidation:
        alpha = self.control.alpha
        return CrossValidation(self.moments, self.rule.integrator, theta, alpha, exact=exact)

    def log_integral(self, solution: Solution) -> float:
        """The log integral of the fit centred on the data: minus the mean log-likelihood."""
        centred = self.surface(solution).shifted(-self.criterion.mean @ solution.beta)
        judged = self.rule.judged_log_integral(centred)
        return float(solution.tilt.log_integral if judged is None else judged)

    def score(self, solution: Solution) -> float:
        return self.log_integral(solution) + self.criterion.charge(solution)

    def _trusted(self, solution: Solution) -> bool:
        return self.rule.follows(self.surface(solution))

    def tune_lam(self, theta: np.ndarray, *, final: bool, near: float | None = None) -> None:
        """Choose lam; while the fit is too sharp for the quadrature, improve it and go on."""
        for remaining in range(_REFINEMENTS, -1, -1):
            self.criterion = self._criterion(theta, exact=final)
            self.solution = choose_lam(
                self.criterion.problem,
                self.score,
                self.moments.nobs,
                self.control,
                near=near,
                precision=1e-3 if final else 2e-2,
                trusted=self._trusted,
            )
            if not remaining or not self.rule.improve(self.surface()):
                break
            near = self.solution.lam
        self._smooth_until_trusted()

    def refit(self, moments: Moments) -> None:
        """Solve for other data with the smoothing found so far."""
        self.moments = moments
        self.criterion = self._criterion(self.criterion.coordinates.theta, exact=True)
        lam, beta = self.solution.lam, self.solution.beta
        self.solution = self.criterion.problem.solve(lam, beta, self.control)
        self._smooth_until_trusted()

    def _smooth_until_trusted(self) -> None:
        """Double lam until the quadrature can follow the fit, and record whether it had to."""
        problem, self.unresolved = self.criterion.problem, False
        while not self._trusted(self.solution):
            self.unresolved = True
            if not 0 < self.solution.lam < 10 ** problem.lam_range()[1]:
                break
            self.solution = problem.solve(2 * self.solution.lam, self.solution.beta, self.control)

    def best_theta(self) -> tuple[np.ndarray, float]:
        """Kernel weights and lam that minimize the score, by quasi-Newton steps from here."""
        start, lam = self.criterion.coordinates.theta, self.solution.lam
        if self.unresolved or not self.solution.converged:
            return start, lam
        nobs, best, eta = self.moments.nobs, start, self.solution.tilt.eta

        # The score is multiplied by nobs, to be a log-likelihood: a gain of one then barely
        # matters.
        def evaluate(logs: np.ndarray) -> tuple[float, Solution]:
            self.criterion = self._criterion(start * np.exp(logs))
            problem = self.criterion.problem
            solution = problem.solve(lam, problem.start_near(eta, lam), self.control)
            return nobs * self.score(solution) if solution.converged else math.inf, solution

        def differentiate(solution: Solution) -> np.ndarray:
            return nobs * self.criterion.gradient(solution)

        tolerance = max(2e-3, 1e-6 * nobs)
        for solution in descend(evaluate, differentiate, len(start), _THETA_RANGE, tolerance):
            best, eta = self.criterion.coordinates.theta, solution.tilt.eta
        theta = rescaled(best, self.moments.penalties)
        return theta, lam * theta[0] / best[0]
