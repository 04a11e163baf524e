"""The pseudo-likelihood fit, whose integrals are all products of one-variable integrals."""

import math
from dataclasses import replace

import numpy as np

from ...exceptions import DataError, ModelSizeError
from ..basis import Basis, Coordinates, Parts, Points, Values, take
from ..knots import FEWEST_KNOTS, default_count, spread_knots
from ..quadrature import Axes, Rules, starting_axes
from ..surface import Surface
from ..weighted_points import WeightedPoints
from .estimate import Estimate, equal_theta, reweighted_theta, sum_by_term
from .likelihood import fit_likelihood
from .solver import Control, Problem, Solution, choose_lam

_MARGINAL_ALPHA = 2.0
# Limits on rows times basis functions, which are all held at once.
_COMFORTABLE_ENTRIES, _MOST_ENTRIES = 40_000_000, 250_000_000
_CHUNK = 4096


def affordable_knots(sample: WeightedPoints) -> int:
    """The most knots to choose by default."""
    return max(FEWEST_KNOTS, _COMFORTABLE_ENTRIES // len(sample.shares))


def fit_pseudo(
    basis: Basis, sample: WeightedPoints, control: Control, size: int | None
) -> Estimate:
    """Fit f = rho exp(eta), where rho is the product of the marginal densities."""
    entries = len(sample.shares) * (basis.n_knots + len(basis.columns))
    if max(entries, len(basis.blocks) * basis.n_knots**2) > _MOST_ENTRIES:
        raise ModelSizeError(
            f"{len(sample.shares):,} distinct rows, {basis.n_knots} knots and {len(basis.terms)} "
            "terms are too many to hold. Use fewer rows or terms, or a smaller n_basis."
        )
    marginals = {v: _fit_marginal(basis, sample, v, control, size) for v in sample.numeric}
    margins: dict[int, Surface | np.ndarray] = {
        v: marginals[v].surface if v in marginals else np.log(sample.margin(v).shares)
        for v in sample.points
    }
    axes = starting_axes(sample, basis.n_knots)
    expected = {
        v: Parts(*(part @ p[:, None] for part in basis.parts(v, nodes)))
        for v, (nodes, p) in marginal_rules(margins, basis.knots, axes).items()
    }
    criterion = _PseudoLikelihood(basis, sample, basis.combine(expected), control)
    penalties = basis.penalties()
    surface = criterion.tune(Coordinates(penalties, equal_theta(penalties)))
    if len(basis.blocks) > 1:
        surface = criterion.tune(Coordinates(penalties, reweighted_theta(surface, penalties)))
    solution = criterion.solution
    return Estimate(
        replace(surface, margins=margins),
        axes,
        solution.lam,
        criterion.score(solution),
        math.nan,
        sum_by_term(basis, *criterion.edf()),
        solution.converged and all(marginal.converged for marginal in marginals.values()),
        any(marginal.unresolved for marginal in marginals.values()),
    )


def marginal_rules(margins: dict[int, Surface | np.ndarray], knots: Points, axes: Axes) -> Rules:
    """For each variable, nodes and their probabilities under rho."""
    result = {}
    for v, margin in margins.items():
        if isinstance(margin, Surface):
            nodes, weights = axes[v].cut(np.append(knots[v], margin.basis.knots[0])).graded().rule()
            weights = weights * np.exp(margin.at({0: nodes}))
        else:
            nodes, weights = axes[v].rule()[0], np.exp(margin)
        result[v] = nodes, weights / weights.sum()
    return result


def _fit_marginal(
    basis: Basis, sample: WeightedPoints, v: int, control: Control, size: int | None
) -> Estimate:
    margin = sample.margin(v)
    knots = take(margin.points, spread_knots(margin, default_count(margin, [(0,)])))
    alone = Basis([basis.kernels[v]], [(0,)], knots)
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
        # Any finite minimum is minus a divergence from the data's shares, and so above this.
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
