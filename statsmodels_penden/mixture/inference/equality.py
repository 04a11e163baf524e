"""Tests on the gaps between distribution functions at the knots."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._data import ModelData
from ..._warn import warn
from ...exceptions import DataError, SmallGroupWarning
from ..basis import Basis
from ..censoring import Limits
from ..fit.estimate import Estimate
from ..fit.likelihood import row_kron
from ..fit.penalty import inverse_root
from ..fit.summand import chunks
from ..null_distributions import maximum_pvalue, quadratic_pvalue
from .delta import by_column_pairs, values_and_gradient, weight_slopes

_FEWEST_ROWS = 10


def warn_if_few_rows(data: ModelData, design: np.ndarray) -> None:
    """Warn where a compared design row rests on too few rows to estimate its variance."""
    if data.groups is None:
        return
    leverage = np.square(design @ inverse_root(data.group_design, data.group_sizes)).sum(axis=1)
    if few := np.count_nonzero(leverage > 1 / (_FEWEST_ROWS - 0.5)):
        warn(
            f"{few} of the {len(design)} distributions compared rest on fewer than {_FEWEST_ROWS} "
            f"rows (the least on {1 / leverage.max():.2g}), so p-values that involve them can be "
            "far too small. Merge those groups with others, or leave them out of exog.",
            SmallGroupWarning,
        )


def comparison_points(basis: Basis, limits: Limits) -> np.ndarray:
    """Return the knots and both sides of each jump, within the range that all groups show."""
    common = limits.common()
    if common.bottom[0] > common.top[0]:
        raise DataError(
            f"The distributions cannot be compared: one is censored above {common.top[0]:g} and "
            f"one below {common.bottom[0]:g}, so there is no value at which all are observed."
        )
    points = [basis.knots, basis.masses, np.nextafter(basis.masses, -np.inf)]
    return np.unique(np.clip(np.concatenate(points), common.bottom, common.top))


@dataclass(frozen=True)
class Comparison:
    """The distributions of some design rows under one estimate."""

    estimate: Estimate
    design: np.ndarray
    limits: Limits
    seed: int

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.estimate.weights(self.design)

    @cached_property
    def _white(self) -> np.ndarray:
        return self.design @ self.estimate.penalty.whitening

    def _cdf(self, rows: slice | list[int], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, (G, m), and their slopes in the directions, (G, m, K - 1)."""
        weights = self._weights[rows]
        values, gradient = values_and_gradient(self.estimate.layout.basis, weights, points, "cdf")
        return values, gradient @ weight_slopes(self.estimate, weights)

    @cached_property
    def pairs(self) -> np.ndarray:
        """The largest gap and its p-value, for each pair of rows in order."""
        estimate, white, found = self.estimate, self._white, []
        p = white.shape[1]
        blocks = by_column_pairs(estimate.sandwich, p).reshape(p, -1)
        size = len(estimate.theta) // p
        halves = (white @ blocks).reshape(len(white), p, size * size)
        own = np.einsum("gc,gcd->gd", white, halves).reshape(-1, size, size)
        for one, other in itertools.combinations(range(len(white)), 2):
            points = comparison_points(estimate.layout.basis, self.limits[[one, other]])
            values, (left, right) = self._cdf([one, other], points)
            cross = left @ (white[other] @ halves[one]).reshape(size, size) @ right.T
            covariance = left @ own[one] @ left.T + right @ own[other] @ right.T - cross - cross.T
            gap = float(np.abs(values[0] - values[1]).max())
            found.append((gap, maximum_pvalue(gap, covariance, estimate.df, self.seed, True)))
        return np.array(found)

    def joint_pvalue(self) -> float:
        """Test the precision-weighted squared distance of the groups from their average.

        Unlike the largest of all the gaps, its null distribution takes no draws, so it does not
        depend on the groups' order, and its cost grows with the groups rather than the pairs.
        """
        estimate, white = self.estimate, self._white
        basis, p = estimate.layout.basis, white.shape[1]
        points, size = comparison_points(basis, self.limits), basis.size - 1
        # Each point counts by the probability around it, and by more in the tails.
        pooled = basis.cdf(points) @ self._weights.mean(axis=0)
        angles = np.arcsin(np.sqrt(np.clip(pooled, 0, 1)))
        measure = np.diff(np.concatenate([[0], (angles[1:] + angles[:-1]) / 2, [np.pi / 2]]))
        root = np.sqrt(np.maximum(measure, 0))

        pairs = by_column_pairs(estimate.sandwich, p)
        form, centre = np.zeros_like(pairs), np.zeros((len(points) * size, p))
        values, precision = np.empty((len(white), len(points))), np.empty(len(white))
        for rows in chunks(len(white), max(size * len(points), p * p)):
            cdf, slope = self._cdf(rows, points)
            values[rows], slope = cdf * root, slope * root[:, None]
            grams = (slope.transpose(0, 2, 1) @ slope).reshape(len(slope), -1)
            products = row_kron(white[rows], white[rows])
            variance = np.einsum("gd,gd->g", products @ pairs, grams)
            precision[rows] = 1 / np.maximum(variance, 1e-14)
            form += (products.T * precision[rows]) @ grams
            centre += (slope.reshape(len(slope), -1).T * precision[rows]) @ white[rows]
        centre = centre.reshape(len(points), -1)
        form = form.reshape(p, p, size, size).transpose(2, 0, 3, 1).reshape(size * p, -1)
        form -= centre.T @ centre / precision.sum()
        distance = values - precision @ values / precision.sum()
        statistic = float(precision @ (distance**2).sum(axis=1))
        if np.abs(distance).max() < 1e-12:
            return 1.0
        return quadratic_pvalue(statistic, form @ estimate.sandwich, estimate.df)
