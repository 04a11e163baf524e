"""The basis functions of a formula: products of each variable's functions."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .kernels import Kernel
from .spatial import SpatialKernel

# Coordinates by variable number: in [0, 1] for a numeric variable, level codes for a factor.
Points = dict[int, np.ndarray]
Term = tuple[int, ...]

_CHUNK_ENTRIES = 1_000_000


def count(points: Points) -> int:
    """The number of points. Without any variable there is one: the empty point."""
    return len(next(iter(points.values()))) if points else 1


def take(points: Points, rows: slice | np.ndarray) -> Points:
    return {v: x[rows] for v, x in points.items()}


def pairings(left: Points, right: Points) -> Points:
    """Every pairing of two sets of points, in row-major order."""
    points = {v: x.repeat(count(right)) for v, x in left.items()}
    return points | {v: np.tile(x, count(left)) for v, x in right.items()}


class Parts(NamedTuple):
    """One variable at n points, with q knots."""

    free: np.ndarray  # (m, n) unpenalized functions
    kernel: np.ndarray  # (q, n)


class Values(NamedTuple):
    """The basis at n points, before its B kernels are weighted and added."""

    free: np.ndarray  # (m, n)
    kernels: np.ndarray  # (q, B, n)


class Basis:
    """Unpenalized columns and kernel blocks for the given terms.

    A column is a term's number and a choice of unpenalized function for each of its variables.
    A block is a term's number and, for each variable, whether it gives its kernel (True) or its
    unpenalized functions. Both know a variable of several columns by the first of those.
    """

    def __init__(self, kernels: Sequence[Kernel], terms: Sequence[Term], knots: Points) -> None:
        self.kernels, self.terms, self.knots = list(kernels), list(terms), knots
        self.n_knots = count(knots)
        terms = [self.variables_of(term) for term in terms]
        self._at_knots = {v: self.parts(v, knots) for v in {v for t in terms for v in t}}
        choices = {
            v: [False] * bool(len(parts.free)) + [True] * bool(parts.kernel.any())
            for v, parts in self._at_knots.items()
        }
        self.columns: list[tuple[int, dict[int, int]]] = []
        self.blocks: list[tuple[int, dict[int, bool]]] = []
        for number, term in enumerate(terms):
            for functions in product(*(range(len(self._at_knots[v].free)) for v in term)):
                self.columns.append((number, dict(zip(term, functions, strict=True))))
            for choice in filter(any, product(*(choices[v] for v in term))):
                self.blocks.append((number, dict(zip(term, choice, strict=True))))
        self.column_terms = np.array([number for number, _ in self.columns], dtype=int)
        self.block_terms = np.array([number for number, _ in self.blocks], dtype=int)

    def columns_of(self, v: int) -> Term:
        """All the columns of the variable that has column `v`: several for a plane or a sphere."""
        kernel = self.kernels[v]
        return kernel.columns if isinstance(kernel, SpatialKernel) else (v,)

    def variables_of(self, columns: Iterable[int]) -> Term:
        """The variables to which some columns belong, each known by its first column."""
        return tuple(sorted({self.columns_of(v)[0] for v in columns}))

    def separates(self, left: Points, right: Points) -> bool:
        """Whether no variable has columns in both, so that the basis is a product of the two."""
        return not set(self.variables_of(left)) & set(self.variables_of(right))

    def parts(self, v: int, points: Points) -> Parts:
        kernel = self.kernels[v]
        if isinstance(kernel, SpatialKernel):
            knots, x = (
                np.column_stack([each[u] for u in kernel.columns]) for each in (self.knots, points)
            )
            # A grid crossed with other variables repeats each place many times, so the kernel is
            # evaluated only at the distinct ones.
            code = pd.DataFrame(x).groupby(list(range(x.shape[1])), sort=False).ngroup().to_numpy()
            x = x[np.unique(code, return_index=True)[1]]
            return Parts(kernel.unpenalized(x).T[:, code], kernel.penalized(knots, x)[:, code])
        x = points[v]
        return Parts(
            np.asarray(kernel.unpenalized(x), dtype=float).T,
            np.asarray(kernel.penalized(self.knots[v], x), dtype=float),
        )

    def combine(self, parts: dict[int, Parts]) -> Values:
        """Multiply the variables' parts; a variable that is left out counts as one."""
        n = next(iter(parts.values())).kernel.shape[1] if parts else 1
        free = np.ones((len(self.columns), n))
        for k, (_, functions) in enumerate(self.columns):
            for v in functions.keys() & parts.keys():
                free[k] *= parts[v].free[functions[v]]
        kernels = np.empty((len(self.blocks), self.n_knots, n))
        linear: dict[int, np.ndarray] = {}
        for b, (_, choice) in enumerate(self.blocks):
            factors: list[np.ndarray | float] = []
            for v in choice.keys() & parts.keys():
                if not choice[v] and v not in linear:
                    linear[v] = np.dot(self._at_knots[v].free.T, parts[v].free)
                factors.append(parts[v].kernel if choice[v] else linear[v])
            factors += [1.0] * (2 - len(factors))
            np.multiply(factors[0], factors[1], out=kernels[b])
            for factor in factors[2:]:
                kernels[b] *= factor
        return Values(free, kernels.transpose(1, 0, 2))

    def at(self, points: Points) -> Values:
        used = points.keys() & self._at_knots.keys()
        if not used:
            free, kernels = self.combine({})
            return Values(free.repeat(count(points), 1), kernels.repeat(count(points), 2))
        return self.combine({v: self.parts(v, points) for v in used})

    def chunks(self, points: Points) -> Iterator[tuple[slice, Values]]:
        """`at`, a few rows at a time."""
        step = max(_CHUNK_ENTRIES // (self.n_knots * (len(self.blocks) + 3)), 32)
        for start in range(0, count(points), step):
            rows = slice(start, start + step)
            yield rows, self.at(take(points, rows))

    def penalties(self) -> np.ndarray:
        """Each block's kernel between the knots, shape (q, B, q)."""
        return self.combine(self._at_knots).kernels


class Coordinates:
    """The basis at fixed kernel weights, rotated so that the penalty is a sum of squares.

    Directions in which the kernel between the knots vanishes are left out; they come from
    repeated knots or factors with few levels, and the functions along them are zero.
    """

    def __init__(self, penalties: np.ndarray, theta: np.ndarray) -> None:
        self.theta = theta
        eigenvalues, vectors = np.linalg.eigh(theta @ penalties)
        kept = eigenvalues > 1e-13 * eigenvalues[-1]
        self.rotation = vectors[:, kept] / np.sqrt(eigenvalues[kept])
        self.n_penalized = int(kept.sum())

    def join(self, free: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        """A row per point, from unpenalized values (m, n) and summed kernels (q, n)."""
        joined = np.empty((len(free) + self.n_penalized, free.shape[1]))
        joined[: len(free)] = free
        np.matmul(self.rotation.T, kernel, out=joined[len(free) :])
        return joined.T

    def rows(self, values: Values) -> np.ndarray:
        return self.join(values.free, self.theta @ values.kernels)

    def split(self, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split an array along its first axis into its unpenalized and its penalized entries.

        The second are rotated back, so that there is one for each knot.
        """
        n_free = len(array) - self.n_penalized
        return array[:n_free], self.rotation @ array[n_free:]


class Product:
    """The basis at every pairing of two sets of points that share no variable.

    A grid is held as two small halves, and the products are formed on demand.
    """

    def __init__(self, basis: Basis, left: Points, right: Points) -> None:
        if not basis.separates(left, right):
            left, right = pairings(left, right), {}
        self.left, self.right = basis.at(left), basis.at(right)
        self.shape = count(left), count(right)

    def rows(self, coordinates: Coordinates) -> np.ndarray:
        """The basis in these coordinates, with a row for each pairing."""
        size = self.shape[0] * self.shape[1]
        free = self.left.free[:, :, None] * self.right.free[:, None, :]
        weighted = self.right.kernels * coordinates.theta[:, None]
        kernel = self.left.kernels.transpose(0, 2, 1) @ weighted
        return coordinates.join(free.reshape(-1, size), kernel.reshape(-1, size))

    def contract(self, array: np.ndarray) -> np.ndarray:
        """For each block, the sum of its values times `array`, which has shape (q, points)."""
        halves = self.left.kernels @ array.reshape(-1, *self.shape)
        return np.einsum("jbr,jbr->b", halves, self.right.kernels)
