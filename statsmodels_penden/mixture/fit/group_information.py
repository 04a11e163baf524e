"""Each group's information about its logits, applied to a few directions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .blocks import Block
from .likelihood import Curvature, Posterior, add_bands, bands_of, tally


@dataclass(frozen=True)
class State:
    """One block at one parameter value."""

    block: Block
    design: np.ndarray
    plain: np.ndarray
    scale: np.ndarray | None
    posterior: Posterior

    @cached_property
    def expected(self) -> np.ndarray:
        """Each group's expected rows in each component, (groups, K)."""
        return self.block.totals[:, None] * self.posterior.mixture

    @property
    def scaled_design(self) -> np.ndarray:
        """The design rows times their scale."""
        return self.design if self.scale is None else self.design * self.scale


class Information:
    """Each group's information about its logits: diagonal, plus low rank, plus its rows' own.

    The directions are the `fixed` ones, and then the group's plain logits if there is a scale.
    Arrays have the groups or the rows as their last axis, along which NumPy is fastest.
    """

    def __init__(self, state: State, kind: Curvature, fixed: np.ndarray) -> None:
        self._state, self._fixed, posterior = state, fixed, state.posterior
        expected, mixture, counts = state.expected, posterior.mixture, posterior.counts
        # The logits are not linear in the log of the scale.
        self._bend = None
        if kind == "observed" and state.scale is not None:
            self._bend = (expected - counts) / state.scale
        if kind == "outer":
            self._diagonal, pairs = None, [(counts - expected, mixture), (mixture, counts)]
        else:
            self._diagonal = expected - (counts if kind != "complete" else 0)
            pairs = [(expected, mixture)]
        self._low_rank = [(left, self._means(left), self._means(right)) for left, right in pairs]
        self._rows = (
            []
            if kind == "complete"
            else [_Rows.of(state, fixed, *each) for each in _sparse_rows(state)]
        )

    def _means(self, weights: np.ndarray) -> np.ndarray:
        """Return each group's sums of the directions under its `weights`, (directions, groups)."""
        found = self._fixed.T @ weights.T
        if self._state.scale is None:
            return found
        return np.vstack([found, np.einsum("gk,gk->g", weights, self._state.plain)])

    def _of_scale(self) -> np.ndarray:
        """Return the diagonal part times the scale's direction, (groups, K)."""
        assert self._diagonal is not None
        return self._diagonal * self._state.plain + (0 if self._bend is None else self._bend)

    def times(self, direction: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the groups' information times each `direction`, summed: (K, len(direction)).

        Each direction has its own weights on the groups, a row of `factors`.
        """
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
        state: State,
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


def _sparse_rows(state: State) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield rows' weights, and their posterior shares with the places of those, (width, rows)."""
    block, size = state.block, state.plain.shape[1]
    for band, shares in zip(block.bands, state.posterior.bands, strict=True):
        yield band.weights, shares, band.cell
    if len(block.mass):
        cells = block.interval_group * size + np.arange(size)[:, None]
        yield block.interval_weights, state.posterior.interval.T, cells


def pooled_information(state: State, constant: np.ndarray, kind: Curvature) -> np.ndarray:
    """Return the information about the baseline's logits, (K, K).

    A unit in those moves each group's logits by its entry of `constant`.
    """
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
