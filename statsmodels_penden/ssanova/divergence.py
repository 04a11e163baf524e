"""How much of a fit is lost when only some terms are kept."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
from scipy.special import logsumexp

from .basis import Basis, Points, Term, count
from .fit.pseudo import marginal_rules, under_rho
from .fit.solver import Control, Problem
from .quadrature import Axes, Grid, rules
from .surface import Surface

_SWEEPS = 500


def with_margins(terms: Iterable[Term]) -> list[Term]:
    """The terms, and every term within one of them."""
    found = {
        subset
        for term in terms
        for size in range(1, len(term) + 1)
        for subset in combinations(sorted(term), size)
    }
    return sorted(found, key=lambda term: (len(term), term))


def _orthogonal_columns(
    whole: Basis, kept: Sequence[Term], grid: Grid, p: np.ndarray
) -> np.ndarray:
    """Functions that span the kept terms at the user's points, with mean zero under `p`."""
    free, kernels = Basis(whole.kernels, kept, whole.knots).at(grid.left)
    columns = np.vstack([free, kernels.reshape(-1, len(p))]).T
    columns -= p @ columns
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    vectors, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular > 1e-9 * singular[0]] * np.sqrt(len(p))


class KullbackLeibler:
    """KL(f, g) for the closest g whose log is a sum of functions of the kept terms."""

    def __init__(self, surface: Surface, axes: Axes, user_grid: Grid | None) -> None:
        self.surface, self.user_grid = surface, user_grid
        self.shape = [axis.size() for axis in axes.values()]
        grid = user_grid or Grid.of(rules(axes))
        logs = surface.log_masses(grid)
        self.logs = logs - logsumexp(logs)
        self.uniform = grid.weights / grid.weights.sum()
        self.total = self._divergence(self.uniform)

    def _divergence(self, masses: np.ndarray) -> float:
        ratios = self.logs - np.log(np.maximum(masses.ravel(), 1e-300))
        return max(float(np.exp(self.logs) @ ratios), 0.0)

    def lost(self, kept: Sequence[Term]) -> tuple[float, bool]:
        """The divergence, and whether the search for g converged."""
        if self.user_grid is None or not kept:
            return self._match_margins(kept)
        return self._match_moments(with_margins(kept), self.user_grid)

    def _match_margins(self, kept: Sequence[Term]) -> tuple[float, bool]:
        """On a product grid g has f's margins in the kept terms: iterative proportional fitting."""
        if not kept:
            return self.total, True
        target = np.exp(self.logs).reshape(self.shape)
        others = [tuple(v for v in range(target.ndim) if v not in term) for term in kept]
        margins = [target.sum(axis=summed, keepdims=True) for summed in others]
        masses, previous = self.uniform.reshape(self.shape).copy(), self.total
        for _ in range(_SWEEPS):
            for summed, margin in zip(others, margins, strict=True):
                masses *= margin / np.maximum(masses.sum(axis=summed, keepdims=True), 1e-300)
            current = self._divergence(masses)
            if previous - current <= 1e-7 * self.total:
                return current, True
            previous = current
        return current, False

    def _match_moments(self, kept: Sequence[Term], grid: Grid) -> tuple[float, bool]:
        """Scattered points have no margins, so g shares the means of the kept basis functions."""
        columns = _orthogonal_columns(self.surface.basis, kept, grid, np.exp(self.logs))
        problem = Problem(columns, self.uniform[None], np.ones(1), 0, np.ones(columns.shape[1]))
        solution = problem.solve(0.0, None, Control(0.0, False, 200, 1e-8))
        return self._divergence(solution.tilt.probabilities), solution.converged


class SquaredError:
    """For the pseudo-likelihood: the variance of the part of log f that the kept terms miss.

    It is taken under rho, the product of the marginal densities. Under a product, log f splits
    into uncorrelated parts, one for each set of variables, and a projection drops some of them.
    """

    def __init__(self, surface: Surface, axes: Axes) -> None:
        self._basis = surface.basis
        rho = marginal_rules(surface.basis, surface.margins, axes)
        pieces: dict[Term, list] = defaultdict(list)
        for number, term in enumerate(map(self._basis.variables_of, surface.basis.terms)):
            coefficients, tables = _products(surface, number, {v: rho[v][0] for v in term})
            means = {v: tables[v] @ rho[v][1] for v in term}
            for subset in with_margins([term]):
                scale = np.prod(
                    [coefficients, *(means[v] for v in term if v not in subset)], axis=0
                )
                centred = [tables[v] - means[v][:, None] for v in subset]
                pieces[subset].append((scale, centred) if subset[1:] else scale @ centred[0])

        self.variances: dict[Term, float] = {}
        for subset, found in pieces.items():
            if len(subset) == 1:
                nodes, p = rho[subset[0]]
                effect = sum(found) + surface.log_margins(nodes)
                self.variances[subset] = float(p @ (effect - p @ effect) ** 2)
                continue
            scale = np.concatenate([scale for scale, _ in found])
            gram = np.ones((len(scale), len(scale)))
            for k, v in enumerate(subset):
                table = np.vstack([centred[k] for _, centred in found])
                gram *= (table * rho[v][1]) @ table.T
            self.variances[subset] = max(float(scale @ gram @ scale), 0.0)
        self.total = sum(self.variances.values())

    def lost(self, kept: Sequence[Term]) -> tuple[float, bool]:
        """The variance lost, main effects being always kept, and True: nothing is iterated."""
        spanned = set(with_margins(map(self._basis.variables_of, kept)))
        dropped = [term for term in self.variances if len(term) > 1 and term not in spanned]
        return sum((self.variances[term] for term in dropped), 0.0), True


class SquaredErrorOnGrid:
    """`SquaredError` on the user's quadrature. There rho is no product, so this is a regression."""

    def __init__(self, surface: Surface, grid: Grid) -> None:
        self._basis, self._grid, self._p = surface.basis, grid, under_rho(surface.margins, grid)
        logs = surface.on(grid)
        self.total = float(self._p @ (logs - self._p @ logs) ** 2)
        self._eta = logs - surface.log_margins(grid.points())

    def lost(self, kept: Sequence[Term]) -> tuple[float, bool]:
        """As `SquaredError.lost`."""
        terms = with_margins([*kept, *((v,) for v in self._basis.knots)])
        root = np.sqrt(self._p)
        columns = _orthogonal_columns(self._basis, terms, self._grid, self._p) * root[:, None]
        wanted = (self._eta - self._p @ self._eta) * root
        left = wanted - columns @ np.linalg.lstsq(columns, wanted, rcond=None)[0]
        return float(left @ left), True


def _products(
    surface: Surface, number: int, nodes: dict[int, Points]
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """One term as a sum of products: their coefficients, and each variable's factors."""
    whole = surface.basis
    basis = Basis(whole.kernels, [whole.terms[number]], whole.knots)
    weights = np.outer(surface.c, surface.theta[whole.block_terms == number])
    tables = {}
    for v, x in nodes.items():
        free, kernels = basis.at(x)
        tables[v] = np.vstack([free, kernels.reshape(-1, count(x))])
    return np.append(surface.free[whole.column_terms == number], weights), tables
