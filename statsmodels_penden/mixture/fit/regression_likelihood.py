"""The likelihood of a regression, whose terms have few directions.

Each group's information is applied to those directions alone, so a curvature costs the rows times
the square of the coordinates, and not of all the parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .arrow import Arrow
from .blocks import Block
from .coordinates import Coordinates, Predictor, mixture_of
from .group_information import Information, State, pooled_information
from .likelihood import Curvature, bands_of, posterior_of

# The states of up to this many groups are kept from `evaluate` for `curvature`.
_KEPT_GROUPS = 2**15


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
        self._latest: tuple[np.ndarray, list[State | None]] | None = None
        self._members: dict[int, tuple[np.ndarray, sparse.csr_matrix]] = {}
        self.has_scale = coordinates.has_scale
        is_baseline = (coordinates.column == 0) & ~coordinates.is_scale
        self._baseline, terms = np.flatnonzero(is_baseline), np.flatnonzero(~is_baseline)
        self._terms = terms[np.argsort(coordinates.direction[terms], kind="stable")]
        of_levels = np.empty(0, np.intp) if levels is None else levels.directions
        used = np.union1d(coordinates.direction[self._terms], of_levels)
        self._vectors = coordinates.directions[:, used[used < coordinates.directions.shape[1]]]
        self._direction = np.searchsorted(used, coordinates.direction[self._terms])
        self._of_levels = np.searchsorted(used, of_levels)
        self._column = coordinates.column[self._terms]

    def _state(self, block: Block, predictor: Predictor) -> State | None:
        design = self._design[block.groups]
        plain, scale = predictor(design)
        posterior = posterior_of(block, mixture_of(plain, scale, self._offset))
        return None if posterior is None else State(block, design, plain, scale, posterior)

    def _states(self, theta: np.ndarray) -> Iterable[State | None]:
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
                self._add_by_level(of_levels, state, residual @ self._vectors[:, self._of_levels])
        score = np.vstack([coordinates.directions.T @ sums[:-1], sums[-1]]) @ coordinates.whitening
        return loglike, np.append(score[coordinates.direction, coordinates.column], of_levels)

    def _add_by_level(self, total: np.ndarray, state: State, values: np.ndarray) -> None:
        """Add the values of a block's groups to the rows of their levels."""
        if (key := id(state.block)) not in self._members:
            assert self._coordinates.levels is not None
            used, level = np.unique(
                self._coordinates.levels.of(state.design) - 1, return_inverse=True
            )
            self._members[key] = (
                used,
                sparse.csr_matrix((np.ones(len(level)), (level, np.arange(len(level))))),
            )
        used, members = self._members[key]
        total[used] += members @ values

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

        Its definite substitutes do not suit groups of one row, so two kinds differ. "clipped" is
        the observed one with the logits taken as linear in the scale, and "complete" is
        diag(n c) - n c c'.
        """
        coordinates, levels, size = self._coordinates, self._coordinates.levels, len(self._offset)
        # The upper triangle is filled first, with the baseline as K logits and then the terms'
        # coordinates. `basis` turns that into the coordinates at the end.
        total, r = np.zeros((size + len(self._terms),) * 2), len(self._of_levels)
        cross = np.zeros((0 if levels is None else levels.count, r, len(total) + r))
        for state in self._states(theta):
            if state is None:
                total[:] = np.nan
                break
            white = coordinates.whitening.T @ state.scaled_design.T
            groups, columns = Information(state, kind, self._vectors), white[self._column]
            total[:size, :size] += pooled_information(state, white[0], kind)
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
                scale = 1 if state.scale is None else state.scale.T
                for number, own in enumerate(self._of_levels):
                    row = np.array([inner[min(own, d)][abs(own - d)] for d in range(len(inner))])
                    parts = (
                        groups.along(own) * white[0],
                        row[self._direction] * columns,
                        row[self._of_levels] * scale,
                    )
                    self._add_by_level(cross[:, number], state, (np.vstack(parts) * scale).T)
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
