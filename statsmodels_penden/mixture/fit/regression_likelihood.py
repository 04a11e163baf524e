"""The likelihood of a regression, whose terms have few directions.

Each group's information is applied to those directions alone, so a curvature costs the rows times
the square of the coordinates, and not of all the parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .arrow import Arrow
from .blocks import Block
from .coordinates import Coordinates, Predictor, mixture_of
from .likelihood import Curvature, Posterior, add_bands, bands_of, posterior_of, tally

# The states of up to this many groups are kept from `evaluate` for `curvature`.
_KEPT_GROUPS = 2**15


@dataclass(frozen=True)
class _State:
    """One block at one parameter value."""

    block: Block
    design: np.ndarray
    plain: np.ndarray
    scale: np.ndarray | None
    posterior: Posterior

    @cached_property
    def expected(self) -> np.ndarray:
        return self.block.totals[:, None] * self.posterior.mixture

    @property
    def scaled_design(self) -> np.ndarray:
        return self.design if self.scale is None else self.design * self.scale


class RegressionLikelihood:
    """The likelihood in any coordinates; `theta` ends with the effects of any levels."""

    def __init__(
        self,
        blocks: list[Block],
        design: np.ndarray,
        coordinates: Coordinates,
        offset: np.ndarray,
        keeps: bool = True,
    ) -> None:
        self._blocks, self._design, self._offset = blocks, design, offset
        self._coordinates, levels = coordinates, coordinates.levels
        self._keeps = keeps and len(design) <= _KEPT_GROUPS
        self._latest: tuple[np.ndarray, list[_State | None]] | None = None
        self.has_scale = coordinates.has_scale
        is_baseline = (coordinates.column == 0) & ~coordinates.is_scale
        self._baseline, terms = np.flatnonzero(is_baseline), np.flatnonzero(~is_baseline)
        self._terms = terms[np.argsort(coordinates.direction[terms], kind="stable")]
        of_levels = np.empty(0, np.intp) if levels is None else levels.directions
        used = np.union1d(coordinates.direction[self._terms], of_levels)
        self._vectors = coordinates.directions[:, used[used < coordinates.directions.shape[1]]]
        self._direction = np.searchsorted(used, coordinates.direction[self._terms])
        self._of_levels, self._column = (
            np.searchsorted(used, of_levels),
            coordinates.column[self._terms],
        )

    def _state(self, block: Block, predictor: Predictor) -> _State | None:
        design = self._design[block.groups]
        plain, scale = predictor(design)
        posterior = posterior_of(block, mixture_of(plain, scale, self._offset))
        return None if posterior is None else _State(block, design, plain, scale, posterior)

    def _states(self, theta: np.ndarray) -> Iterable[_State | None]:
        if self._latest is not None and np.array_equal(self._latest[0], theta):
            return self._latest[1]
        predictor = self._coordinates.predictor(theta)
        states = (self._state(block, predictor) for block in self._blocks)
        if not self._keeps:
            return states
        self._latest = theta.copy(), list(states)
        return self._latest[1]

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and the score; -inf and NaN where a row is impossible."""
        coordinates, levels = self._coordinates, self._coordinates.levels
        loglike, sums = 0.0, np.zeros((len(self._offset) + 1, self._design.shape[1]))
        of_levels = np.zeros(0 if levels is None else (levels.count, len(levels.directions)))
        for state in self._states(theta):
            if state is None:
                return -np.inf, np.full(len(theta), np.nan)
            loglike += state.posterior.loglike
            residual = state.posterior.counts - state.expected
            if state.scale is not None:
                residual *= state.scale
                sums[-1] += np.einsum("gk,gk->g", residual, state.plain) @ state.design
            sums[:-1] += residual.T @ state.design
            if levels is not None:
                of_levels += self._members(state) @ (residual @ self._vectors[:, self._of_levels])
        score = np.vstack([coordinates.directions.T @ sums[:-1], sums[-1]]) @ coordinates.whitening
        return loglike, np.append(score[coordinates.direction, coordinates.column], of_levels)

    def _members(self, state: _State) -> sparse.csc_matrix:
        """Return what sums a block's groups by level."""
        levels, count = self._coordinates.levels, len(state.design)
        assert levels is not None
        entries = np.ones(count), levels.of(state.design) - 1, np.arange(count + 1)
        return sparse.csc_matrix(entries, (levels.count, count))

    def pearson_sums(self, theta: np.ndarray) -> np.ndarray:
        """Return, by component and whitened column: the score, its variance, the expected rows."""
        sums = np.zeros((3, len(self._offset), self._design.shape[1]))
        for state in self._states(theta):
            assert state is not None
            posterior, expected = state.posterior, state.expected
            white = state.design @ self._coordinates.whitening
            squares = bands_of(state.block, posterior, expected, "outer")[0]
            squares += (expected - 2 * posterior.counts) * posterior.mixture
            sums[0] += (posterior.counts - expected).T @ white
            sums[1:] += [squares.T @ white**2, expected.T @ white**2]
        return sums

    def curvature(self, theta: np.ndarray, kind: Curvature) -> np.ndarray | Arrow:
        """Return an information matrix, as `CompleteLikelihood.curvature` defines them.

        Groups of one row need other stand-ins for the observed one. "clipped" only takes the
        logits as linear in the scale, and "complete" is diag(n c) - n c c'.
        """
        coordinates, levels, size = self._coordinates, self._coordinates.levels, len(self._offset)
        # In the components' own logits and then the terms; the upper triangle suffices.
        total, r = np.zeros((size + len(self._terms),) * 2), len(self._of_levels)
        cross = np.zeros((0 if levels is None else levels.count, r, len(total) + r))
        for state in self._states(theta):
            if state is None:
                total[:] = np.nan
                break
            white = coordinates.whitening.T @ state.scaled_design.T
            groups, columns = _Information(state, kind, self._vectors), white[self._column]
            total[:size, :size] += _pooled_information(state, white[0], kind)
            total[:size, size:] += groups.times(self._direction, columns * white[0])
            inner = groups.between_directions()
            starts = np.flatnonzero(np.diff(self._direction, prepend=-1))
            for start, stop in itertools.pairwise([*starts, len(columns)]):
                weighted = inner[self._direction[start]][
                    self._direction[start:] - self._direction[start]
                ]
                weighted *= columns[start:]
                total[size + start : size + stop, size + start :] += (
                    columns[start:stop] @ weighted.T
                )
            if levels is not None:
                members, scale = self._members(state), 1 if state.scale is None else state.scale.T
                for number, own in enumerate(self._of_levels):
                    row = np.array([inner[min(own, d)][abs(own - d)] for d in range(len(inner))])
                    parts = (
                        groups.along(own) * white[0],
                        row[self._direction] * columns,
                        row[self._of_levels] * scale,
                    )
                    cross[:, number] += members @ (np.vstack(parts) * scale).T
        basis = np.zeros((len(total), len(coordinates)))
        basis[:size, self._baseline] = coordinates.directions[
            :, coordinates.direction[self._baseline]
        ]
        basis[size + np.arange(len(self._terms)), self._terms] = 1
        total = np.triu(total) + np.triu(total, 1).T
        to_coordinates = sparse.csr_matrix(basis.T)
        dense = to_coordinates @ (to_coordinates @ total).T
        if levels is None:
            return dense
        return Arrow(dense, cross[:, :, : len(total)] @ basis, cross[:, :, len(total) :])


class _Information:
    """Each group's information about its logits: diagonal, plus low rank, plus its rows' own.

    The directions are the `fixed` ones, and then the group's plain logits if there is a scale.
    Arrays have the groups or the rows as their last axis, along which NumPy is fastest.
    """

    def __init__(self, state: _State, kind: Curvature, fixed: np.ndarray) -> None:
        self._state, self._fixed, posterior = state, fixed, state.posterior
        expected, mixture, counts = state.expected, posterior.mixture, posterior.counts
        # The logits are not linear in the log of the scale.
        self._bend = None
        if kind == "observed" and state.scale is not None:
            self._bend = (expected - counts) / state.scale
        if kind == "outer":
            self._diagonal, pairs = None, [(counts - expected, mixture), (mixture, counts)]
        else:
            self._diagonal, pairs = (
                expected - (counts if kind != "complete" else 0),
                [(expected, mixture)],
            )
        self._low_rank = [(left, self._means(left), self._means(right)) for left, right in pairs]
        self._rows = (
            []
            if kind == "complete"
            else [_Rows.of(state, fixed, *each) for each in _sparse_rows(state)]
        )

    def _means(self, weights: np.ndarray) -> np.ndarray:
        found = self._fixed.T @ weights.T
        if self._state.scale is None:
            return found
        return np.vstack([found, np.einsum("gk,gk->g", weights, self._state.plain)])

    def _of_scale(self) -> np.ndarray:
        """Return the diagonal part times the scale's direction, (groups, K)."""
        assert self._diagonal is not None
        return self._diagonal * self._state.plain + (0 if self._bend is None else self._bend)

    def times(self, direction: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the sums of the information times some directions, each under its `factors`."""
        total = np.zeros((len(self._fixed), len(direction)))
        if self._diagonal is not None:
            count = np.count_nonzero(direction < self._fixed.shape[1])
            total[:, :count] = (factors[:count] @ self._diagonal).T * self._fixed[
                :, direction[:count]
            ]
            if count < len(direction):
                total[:, count:] = (factors[count:] @ self._of_scale()).T
        for left, _, means in self._low_rank:
            total -= (factors * means[direction] @ left).T
        for rows in self._rows:
            total += rows.times(direction, factors)
        return total

    def along(self, direction: int) -> np.ndarray:
        """Return each group's information times one fixed direction, (K, groups)."""
        total: Any = sum(-left * means[direction, :, None] for left, _, means in self._low_rank)
        total = total + sum(rows.along(direction) for rows in self._rows)
        if self._diagonal is not None:
            total += self._diagonal * self._fixed[:, direction]
        return np.transpose(total)

    def between_directions(self) -> list[np.ndarray]:
        """Return, for each direction, the groups' information with it and each later one."""
        found, fixed = [], self._fixed
        has_both = self._diagonal is not None and self._state.scale is not None
        with_scale = self._means(self._of_scale()) if has_both else None
        for first in range(len(self._low_rank[0][1])):
            total: Any = sum(rows.between(first) for rows in self._rows)
            for _, left, right in self._low_rank:
                total = total - left[first] * right[first:]
            if self._diagonal is not None and first < fixed.shape[1]:
                products = (fixed[:, first:] * fixed[:, [first]]).T
                total[: len(products)] += products @ self._diagonal.T
            if with_scale is not None:
                total[-1] += with_scale[first]
            found.append(total)
        return found


@dataclass(frozen=True)
class _Rows:
    """Some rows' weighted posterior `shares`, (width, rows), and their `means` by direction."""

    weights: np.ndarray
    shares: np.ndarray
    cells: np.ndarray
    means: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls,
        state: _State,
        fixed: np.ndarray,
        weights: np.ndarray,
        shares: np.ndarray,
        cells: np.ndarray,
    ) -> _Rows:
        starts, size = np.arange(0, shares.size + 1, len(shares)), len(fixed)
        entries = shares.T.ravel(), (cells % size).T.ravel(), starts
        means = np.ascontiguousarray((sparse.csr_matrix(entries, (len(weights), size)) @ fixed).T)
        if state.scale is not None:
            means = np.vstack([means, np.sum(shares * state.plain.ravel()[cells], axis=0)])
        return cls(weights, shares * weights, cells, means, state.plain.shape)

    @cached_property
    def _group(self) -> np.ndarray:
        return self.cells[0] // self.shape[1]

    @cached_property
    def _are_groups(self) -> bool:
        return np.array_equal(self._group, np.arange(self.shape[0]))

    def along(self, direction: int) -> np.ndarray:
        return tally(self.cells, self.shares * self.means[direction], self.shape)

    def times(self, direction: np.ndarray, factors: np.ndarray) -> np.ndarray:
        if self._are_groups:
            return (factors * self.means[direction] @ tally(self.cells, self.shares, self.shape)).T
        total = np.empty((self.shape[1], len(direction)))
        for each in np.unique(direction):
            total[:, direction == each] = (factors[direction == each] @ self.along(each)).T
        return total

    def between(self, first: int) -> np.ndarray:
        products = self.weights * self.means[first] * self.means[first:]
        if self._are_groups:
            return products
        return np.array([np.bincount(self._group, each, self.shape[0]) for each in products])


def _sparse_rows(state: _State) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield rows' weights, and their posterior shares with the places of those, (width, rows)."""
    block, size = state.block, state.plain.shape[1]
    for band, shares in zip(block.bands, state.posterior.bands, strict=True):
        yield band.weights, shares, band.cell
    if len(block.mass):
        cells = block.interval_group * size + np.arange(size)[:, None]
        yield block.interval_weights, state.posterior.interval.T, cells


def _pooled_information(state: _State, constant: np.ndarray, kind: Curvature) -> np.ndarray:
    """Return the information about the logits, (K, K), where a group's move by `constant`."""
    block, posterior, expected, squares = state.block, state.posterior, state.expected, constant**2
    size = expected.shape[1]
    total = np.zeros((size, size))
    parts = [expected]
    if kind != "complete":
        parts = bands_of(block, posterior, expected, "outer" if kind == "outer" else "observed")
    bands = np.array([squares @ band for band in parts])
    add_bands(total.reshape(size, 1, size, 1), bands[:, :, None, None])
    if len(block.mass) and kind != "complete":
        weights = block.interval_weights * squares[block.interval_group]
        total += (posterior.interval.T * weights) @ posterior.interval
    # Products of tiny weights are subnormal numbers, which slow BLAS down a hundredfold.
    mixture = np.where(posterior.mixture > 1e-100, posterior.mixture, 0) * squares[:, None]
    if kind != "outer":
        return total - mixture.T @ expected
    return total - mixture.T @ (posterior.counts - expected) - posterior.counts.T @ mixture
