"""The pseudo-likelihood fit, whose integrals are all products of one-variable integrals."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ...exceptions import DataError, ModelSizeError
from ..basis import Basis, Coordinates, Parts, Points, Values, take
from ..knots import FEWEST_KNOTS, default_count, spread_knots
from ..quadrature import Axes, Grid, rules, starting_axes
from ..spatial import marginal_kernel
from ..surface import Surface, accurate_rules, log_margins
from ..weighted_points import WeightedPoints
from .estimate import Estimate, equal_theta, reweighted_theta, sum_by_term
from .likelihood import fit_likelihood
from .solver import Control, Problem, Solution, choose_lam

_MARGINAL_ALPHA = 2.0
# Limits on rows times basis functions, which are all held at once.
_COMFORTABLE_ENTRIES, _MOST_ENTRIES = 40_000_000, 250_000_000
_CHUNK = 4096
_Margins = dict[int, Surface | np.ndarray]
# The density is normalized for up to this many numeric variables, unless its integral is off by
# more than this factor. It then soars in some corner, and dividing by the integral would make it
# too low everywhere else.
_MOST_NORMALIZED, _MOST_EXCESS = 4, 1.5


def affordable_knots(sample: WeightedPoints) -> int:
    """The most knots to choose by default."""
    return max(FEWEST_KNOTS, _COMFORTABLE_ENTRIES // len(sample.shares))


def fit_pseudo(
    basis: Basis, sample: WeightedPoints, control: Control, quadrature: Grid | int | None
) -> Estimate:
    """Fit f = rho exp(eta), where rho is the product of the marginal densities.

    Under the user's `quadrature`, rho is confined to its points.
    """
    grid, size = (quadrature, None) if isinstance(quadrature, Grid) else (None, quadrature)
    entries = len(sample.shares) * (basis.n_knots + len(basis.columns))
    if max(entries, len(basis.blocks) * basis.n_knots**2) > _MOST_ENTRIES:
        raise ModelSizeError(
            f"{len(sample.shares):,} distinct rows, {basis.n_knots} knots and {len(basis.terms)} "
            "terms are too many to hold. Use fewer rows or terms, or a smaller n_basis."
        )
    marginals = {v: _fit_marginal(basis, sample, v, control, size) for v in sample.numeric}
    margins: _Margins = {
        v: marginals[v].surface if v in marginals else np.log(sample.margin(v).shares)
        for v in sample.points
    }
    axes = starting_axes(sample, basis.n_knots)
    criterion = _PseudoLikelihood(basis, sample, _expected(basis, margins, axes, grid), control)
    penalties = basis.penalties()
    surface = criterion.tune(Coordinates(penalties, equal_theta(penalties)))
    if len(basis.blocks) > 1:
        surface = criterion.tune(Coordinates(penalties, reweighted_theta(surface, penalties)))
    solution, surface = criterion.solution, replace(surface, margins=margins)
    log_total = _log_total(surface, axes, grid)
    surface = surface if log_total is None else surface.shifted(-log_total)
    return Estimate(
        surface,
        axes,
        solution.lam,
        criterion.score(solution),
        math.nan if log_total is None else float(sample.shares @ surface.at(sample.points)),
        sum_by_term(basis, *criterion.edf()),
        solution.converged and all(marginal.converged for marginal in marginals.values()),
        any(marginal.unresolved for marginal in marginals.values()),
        log_total is not None,
    )


def _log_total(surface: Surface, axes: Axes, grid: Grid | None) -> float | None:
    """The log of the fit's integral, if that is cheap and can be believed."""
    if grid is not None:
        return surface.log_integral(grid)
    is_cheap = sum(not axis.is_factor for axis in axes.values()) <= _MOST_NORMALIZED
    if not is_cheap or (found := accurate_rules(surface, axes, 8)) is None:
        return None
    log_total = surface.log_integral(Grid.of(found))
    return log_total if abs(log_total) < math.log(_MOST_EXCESS) else None


def under_rho(margins: _Margins, grid: Grid) -> np.ndarray:
    """The probabilities of a grid's points."""
    return softmax(log_margins(margins, grid.points()) + np.log(grid.weights))


def _expected(basis: Basis, margins: _Margins, axes: Axes, grid: Grid | None) -> Values:
    """The basis, averaged under rho."""
    if grid is None:
        found = marginal_rules(basis, margins, axes).items()
        return basis.combine(
            {
                v: Parts(*(part @ p[:, None] for part in basis.parts(v, nodes)))
                for v, (nodes, p) in found
            }
        )
    p = under_rho(margins, grid)[:, None]
    sums = [
        (each.free @ p[rows], each.kernels @ p[rows]) for rows, each in basis.chunks(grid.points())
    ]
    return Values(*(np.sum(each, axis=0) for each in zip(*sums, strict=True)))


def marginal_rules(
    basis: Basis, margins: _Margins, axes: Axes
) -> dict[int, tuple[Points, np.ndarray]]:
    """For each variable, nodes in its columns and their probabilities under rho."""
    result = {}
    for v in basis.variables_of(margins):
        own = {u: axes[u] for u in basis.columns_of(v)}
        if len(own) == 1 and isinstance(margin := margins[v], Surface):
            own[v] = own[v].cut(np.append(basis.knots[v], margin.basis.knots[0])).graded()
        grid = Grid.of(rules(own))
        result[v] = grid.points(), under_rho(margins, grid)
    return result


def _fit_marginal(
    basis: Basis, sample: WeightedPoints, v: int, control: Control, size: int | None
) -> Estimate:
    margin = sample.margin(v)
    knots = take(margin.points, spread_knots(margin, default_count(margin, [(0,)])))
    alone = Basis([marginal_kernel(basis.kernels[v], v)], [(0,)], knots)
    return fit_likelihood(alone, margin, control._replace(alpha=_MARGINAL_ALPHA), quadrature=size)


class _PseudoLikelihood:
    """log mean exp(-eta(x_i)) + integral(eta rho), with eta centred under rho."""

    coordinates: Coordinates
    problem: Problem
    solution: Solution

    def __init__(
        self, basis: Basis, sample: WeightedPoints, expected: Values, control: Control
    ) -> None:
        self.basis, self.sample, self.expected, self.control = basis, sample, expected, control

    def tune(self, coordinates: Coordinates) -> Surface:
        """Choose lam, and return eta, scaled so that exp(-eta) averages one in the data."""
        shares, centre = self.sample.shares, coordinates.rows(self.expected)[0]
        vars(self).pop("problem", None)  # Frees the last pass's rows first.
        columns = np.empty((len(shares), len(centre)), order="F")
        for rows, values in self.basis.chunks(self.sample.points):
            columns[rows] = centre - coordinates.rows(values)
        variances = np.einsum("i,ij,ij->j", shares, columns, columns) - (shares @ columns) ** 2
        self.coordinates = coordinates
        self.problem = Problem(
            columns, shares[None], np.ones(1), coordinates.n_penalized, variances
        )
        self.solution = choose_lam(self.problem, self.score, self.sample.nobs, self.control)
        # A finite minimum is minus a Kullback-Leibler divergence from the rows' shares, so it is at
        # least the log of the least share. Anything lower is on its way to minus infinity.
        if self.solution.tilt.log_integral < math.log(shares.min()) - 1:
            raise DataError(
                "The pseudo-likelihood has no minimum: the variables are too strongly dependent, "
                'or the rows too few, for these interactions. Use fit(method="likelihood"), or '
                "drop interactions of nearly collinear variables or of factors with empty cells."
            )
        surface = Surface.of(self.basis, coordinates, self.solution.beta)
        return surface.shifted(self.solution.tilt.log_integral - centre @ self.solution.beta)

    def score(self, solution: Solution) -> float:
        """The criterion, plus alpha times its rise when each row is left out of its own fit."""
        p, columns = solution.tilt.probabilities, self.problem.columns
        mean, leverage = p @ columns, np.empty(len(p))
        for start in range(0, len(p), _CHUNK):
            centred = columns[start : start + _CHUNK] - mean
            leverage[start : start + _CHUNK] = ((centred @ solution.inverse) * centred).sum(axis=1)
        leverage = leverage * p / (self.sample.shares * self.sample.nobs)
        leverage = np.clip(leverage, 0, 0.98)
        rise = p @ np.expm1(leverage / (1 - leverage))
        return float(solution.tilt.log_integral + self.control.alpha * rise)

    def edf(self) -> tuple[np.ndarray, np.ndarray]:
        """trace(H^-1 Var), split among the unpenalized columns and among the blocks."""
        p, columns = self.solution.tilt.probabilities, self.problem.columns
        free, by_knot = self.coordinates.split(self.solution.inverse)
        mean, by_block = p @ columns, np.zeros(len(self.basis.blocks))
        for rows, values in self.basis.chunks(self.sample.points):
            weights = by_knot @ (mean - columns[rows]).T * p[rows]
            by_block += np.einsum("jbi,ji->b", values.kernels, weights)
        by_column = np.einsum("ij,ij->i", free, self.solution.covariance[: len(free)])
        return by_column, self.coordinates.theta * by_block
