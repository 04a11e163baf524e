"""The likelihood of a regression, whose terms have few directions.

Each group's information is applied to those directions alone, so a curvature costs the rows times
the square of the coordinates, and not of all the parameters.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .arrow import Arrow
from .blocks import Block
from .coordinates import Coordinates, Predictor, mixture_of
from .likelihood import Curvature, Posterior, add_bands, bands_of, posterior_of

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

    @property
    def expected(self) -> np.ndarray:
        return self.block.totals[:, None] * self.posterior.mixture

    @property
    def scaled_design(self) -> np.ndarray:
        return self.design if self.scale is None else self.design * self.scale


class RegressionLikelihood:
    """The likelihood in any coordinates; `theta` ends with the effects of any levels."""

    def __init__(
        self, blocks: list[Block], design: np.ndarray, coordinates: Coordinates, offset: np.ndarray
    ) -> None:
        self._blocks, self._design, self._offset = blocks, design, offset
        self._coordinates, levels = coordinates, coordinates.levels
        self._latest: tuple[np.ndarray, list[_State | None]] | None = None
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
        if len(self._design) > _KEPT_GROUPS:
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
        """Return an information matrix, as `CompleteLikelihood.curvature` defines them."""
        coordinates, levels, size = self._coordinates, self._coordinates.levels, len(self._offset)
        # In the components' own logits and then the terms; the upper triangle suffices.
        total, r = np.zeros((size + len(self._terms),) * 2), len(self._of_levels)
        cross = np.zeros((0 if levels is None else levels.count, r, len(total) + r))
        for state in self._states(theta):
            if state is None:
                total[:] = np.nan
                break
            white, applied = state.scaled_design @ coordinates.whitening, self._applied(state, kind)
            total[:size, :size] += _pooled_information(state, white[:, 0], kind)
            linked = applied.reshape(len(white), -1).T @ (white * white[:, :1])
            total[:size, size:] += linked.reshape(size, applied.shape[2], -1)[
                :, self._direction, self._column
            ]
            inner = self._vectors.T @ applied
            if coordinates.has_scale:
                inner = np.concatenate([inner, state.plain[:, None] @ applied], axis=1)
            self._add_terms(total[size:, size:], inner, white)
            if levels is not None:
                members, scale = self._members(state), 1 if state.scale is None else state.scale
                for number, own in enumerate(self._of_levels):
                    with_terms = inner[:, own, self._direction] * white[:, self._column]
                    parts = (
                        applied[:, :, own] * white[:, :1],
                        with_terms,
                        inner[:, own, self._of_levels] * scale,
                    )
                    cross[:, number] += members @ (np.hstack(parts) * scale)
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

    def _add_terms(self, total: np.ndarray, inner: np.ndarray, white: np.ndarray) -> None:
        """Add the upper triangle of the terms' information, a direction at a time."""
        columns, inner = white.T[self._column], np.ascontiguousarray(inner.transpose(1, 2, 0))
        starts = np.flatnonzero(np.diff(self._direction, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(columns)][: len(starts)], strict=True):
            weighted = inner[self._direction[start]][self._direction[start:]]
            weighted *= columns[start:]
            total[start:stop, start:] += columns[start:stop] @ weighted.T

    def _applied(self, state: _State, kind: Curvature) -> np.ndarray:
        """Return each group's information times each direction, (groups, K, directions)."""
        posterior, expected, fixed = state.posterior, state.expected, self._vectors
        has_scale, shape = state.scale is not None, expected.shape
        vectors = np.broadcast_to(fixed, (*shape, fixed.shape[1]))
        if has_scale:
            vectors = np.concatenate([vectors, state.plain[:, :, None]], axis=2)

        def means(weights: np.ndarray) -> np.ndarray:
            found = weights @ fixed
            if has_scale:
                found = np.column_stack([found, np.sum(weights * state.plain, axis=1)])
            return found

        residual = posterior.counts - expected
        if kind == "outer":
            left = np.stack([residual, posterior.mixture], axis=2)
            applied = left @ -np.stack([means(posterior.mixture), means(posterior.counts)], axis=1)
        else:
            diagonal = {
                "observed": -residual,
                "clipped": np.maximum(-residual, 0),
                "complete": np.maximum(expected, posterior.counts),
            }[kind]
            applied = np.einsum("gk,gkd->gkd", diagonal, vectors, order="C")
            applied -= np.einsum("gk,gd->gkd", expected, means(posterior.mixture))
        if kind != "complete":
            for weights, shares, cells in _sparse_rows(state):
                starts = np.arange(0, shares.size + 1, len(shares))
                entries = shares.T.ravel(), (cells % shape[1]).T.ravel(), starts
                own = sparse.csr_matrix(entries, (len(weights), shape[1])) @ fixed
                if has_scale:
                    own = np.column_stack(
                        [own, np.sum(shares * state.plain.ravel()[cells], axis=0)]
                    )
                entries = (shares * weights).T.ravel(), cells.T.ravel(), starts
                scatter = sparse.csc_matrix(entries, (expected.size, len(weights)))
                applied += (scatter @ own).reshape(applied.shape)
        if kind == "observed" and has_scale:
            # The logits are not linear in the log of the scale.
            applied[:, :, -1] -= residual / state.scale
        return applied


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
    bands = np.array([squares @ band for band in bands_of(block, posterior, expected, kind)])
    add_bands(total.reshape(size, 1, size, 1), bands[:, :, None, None])
    if len(block.mass) and kind != "complete":
        weights = block.interval_weights * squares[block.interval_group]
        total += (posterior.interval.T * weights) @ posterior.interval
    # Products of tiny weights are subnormal numbers, which slow BLAS down a hundredfold.
    mixture = np.where(posterior.mixture > 1e-100, posterior.mixture, 0) * squares[:, None]
    if kind != "outer":
        return total - mixture.T @ expected
    return total - mixture.T @ (posterior.counts - expected) - posterior.counts.T @ mixture
