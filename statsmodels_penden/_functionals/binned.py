"""Distributions on common bins, and the few estimands from which every statistic is built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .estimand import Estimand, QuantileTerm


def rounding_slack(line: np.ndarray) -> np.ndarray:
    """Return how far rounding error may have moved a threshold, such as a poverty line."""
    return 1e-12 * np.abs(line)


@dataclass(frozen=True)
class Binned:
    """Distributions in an array of any shape, with the bins as a last axis.

    Attributes
    ----------
    edges : ndarray, (bins + 1,) or (..., bins + 1)
    points, masses : ndarray, (..., bins)
        Each bin's mean value and its share; some shares may be below zero.
    cumulative : ndarray, (..., bins + 1)
        The distribution functions at the edges, which do not fall.
    row : ndarray
        The share of one row: one over the effective number of rows.
    blur : callable
        Gives zero for a level's exact quantiles. Otherwise a quantile is averaged over the levels
        whose normal scores are that near to its own, so that it moves smoothly even at a heap.
    exact_quantile : callable
        Gives each distribution's quantile at a level, without blur.
    median_of_sample : callable
        Gives the median of the whole sample, to which a relative poverty line refers.
    slack : callable
        Gives how far below a threshold a value still counts as equal to it.
    tail_density : callable or None
        Given only if the outer bins belong to fitted tails. Gives the density at a level's
        quantile, or NaN where that quantile is not in a tail.
    """

    edges: np.ndarray
    points: np.ndarray
    masses: np.ndarray
    cumulative: np.ndarray
    row: np.ndarray
    blur: Callable[[float], np.ndarray]
    exact_quantile: Callable[[float], np.ndarray]
    median_of_sample: Callable[[], np.ndarray]
    slack: Callable[[np.ndarray], np.ndarray] = rounding_slack
    tail_density: Callable[[float], np.ndarray] | None = None

    @cached_property
    def occupied(self) -> np.ndarray:
        """Which bins hold more than rounding error."""
        return np.abs(self.masses) > 1e-4 * np.minimum(self.row, 1e-3)[..., None]

    @cached_property
    def lowest(self) -> np.ndarray:
        """The least value that each distribution takes."""
        return np.where(self.occupied, self.points, np.inf).min(axis=-1)

    def expect(self, values: np.ndarray) -> Estimand:
        """Return the mean of a function, given its `values` at the points."""
        diverges: Any = False
        if self.tail_density is not None:
            # The mean does not exist if a tail's last bin adds more to it than the bin before.
            terms = np.abs(self.masses * values)[..., [[0, -1], [1, -2]]]
            diverges = np.any(
                np.isinf(terms[..., 0, :]) | (terms[..., 0, :] > terms[..., 1, :]), -1
            )
        values = np.where(self.occupied | np.isfinite(values), values, 0.0)
        return Estimand(np.sum(self.masses * values, axis=-1), values, diverges=diverges)

    @cached_property
    def mean(self) -> Estimand:
        """The mean."""
        # Centring keeps the digits of a response that is far from zero.
        centre = self.edges[..., self.edges.shape[-1] // 2]
        return self.expect(self.points - centre[..., None]) + centre

    def moment(self, order: int) -> Estimand:
        """Return a central moment."""
        distance = self.points - self.mean.value[..., None]
        lower = self.expect(distance ** (order - 1)).value
        # The second term is zero in value, and carries the error of the estimated mean.
        found = self.expect(distance**order) - order * lower * (self.mean - self.mean.value)
        if order % 2:
            return found
        # Far from the data, shares below zero can make an even moment negative. It is then taken
        # from `cumulative`, whose shares never are.
        proper = np.sum(np.diff(self.cumulative) * distance**order, axis=-1)
        return replace(found, value=np.where(found.value > 0, found.value, proper))

    def mean_difference(self) -> Estimand:
        """Return the mean distance between two draws."""
        distance = self.points - self.mean.value[..., None]
        apart = distance * (2 * np.cumsum(self.masses, axis=-1) - 1)
        apart -= 2 * np.cumsum(self.masses * distance, axis=-1)
        # `apart` is each point's mean distance from a draw. Either draw may be the one that moves,
        # which doubles the influence.
        return replace(self.expect(apart), influence=2 * apart)

    def share_below(self, line: np.ndarray) -> Estimand:
        """Return the share that is strictly below a line."""
        parts = self._parts_below(line - self.slack(line))
        return replace(self.expect(parts), low=line, high=line)

    def _parts_below(self, line: np.ndarray) -> np.ndarray:
        """Return the fraction of each bin's width that lies below a line."""
        widths = np.maximum(np.diff(self.edges), np.finfo(float).tiny)
        return np.clip(line[..., None] - self.edges[..., :-1], 0, widths) / widths

    def quantile(self, level: float) -> Estimand:
        """Return the quantile."""
        blur = self.blur(level)
        is_exact, value = blur == 0, np.zeros(self.masses.shape[:-1])
        influence, terms = np.zeros(self.masses.shape), []
        if not is_exact.all():
            value, influence = self._blurred_quantile(level, blur)
        if is_exact.any():
            value = np.where(is_exact, self.exact_quantile(level), value)
            influence *= ~is_exact[..., None]
            if self.tail_density is not None:
                # A fitted tail is smooth, so there a quantile has the usual influence function and
                # needs no `QuantileTerm`.
                density = np.where(is_exact, self.tail_density(level), np.nan)
                beyond = ((level > 0.5) - self._parts_below(value)) / density[..., None]
                influence = np.where(np.isnan(density)[..., None], influence, beyond)
                is_exact = is_exact & np.isnan(density)
            terms.append(QuantileTerm(1.0 * is_exact, level))
        return Estimand(value, influence, tuple(terms), value, value, (level,))

    @cached_property
    def _scores(self) -> np.ndarray:
        return special.ndtri(np.clip(self.cumulative, 1e-12, 1 - 1e-12))

    def _blurred_quantile(self, level: float, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Average the quantile function under the biweight kernel, so that it moves smoothly."""
        blur, widths = np.where(blur > 0, blur, 1.0)[..., None], np.diff(self.edges)
        u = np.clip((self._scores - special.ndtri(level)) / blur, -1, 1)
        squares = u * u
        # The kernel's weight below each edge, and its density there per unit of probability.
        passed = 0.5 + u * (15 - squares * (10 - 3 * squares)) / 16
        kernel = 15 / 16 * (1 - squares) ** 2 / blur * self._score_slopes
        value = np.sum(np.diff(passed) * (self.edges[..., :-1] + widths / 2), axis=-1)
        value += passed[..., 0] * self.edges[..., 0] + (1 - passed[..., -1]) * self.edges[..., -1]
        after = np.concatenate([widths[..., 1:], 0 * widths[..., :1]], axis=-1)
        pull = kernel[..., 1:] * (widths + after) / 2
        # More mass in a bin raises the distribution function at every later edge.
        return value, -np.cumsum(pull[..., ::-1], axis=-1)[..., ::-1]

    @cached_property
    def _score_slopes(self) -> np.ndarray:
        """The derivative of each edge's normal score by its cumulative share."""
        return np.sqrt(2 * np.pi) * np.exp(self._scores**2 / 2)

    def sample_median(self) -> Estimand:
        """Return the whole sample's median, for each distribution."""
        value = np.broadcast_to(self.median_of_sample(), self.masses.shape[:-1])
        term = QuantileTerm(np.ones(value.shape), 0.5, of_sample=True)
        return Estimand(value, np.zeros(self.masses.shape), (term,), value, value)

    def lower_total(self, level: float) -> Estimand:
        """Return the integral of the quantile function up to a level."""
        cut = self.exact_quantile(level)
        # The total is stationary in the cut, so to first order the cut's error does not count.
        found = self.expect(np.minimum(self.points - cut[..., None], 0)) + level * cut
        return replace(found, high=cut)

    def upper_total(self, level: float) -> Estimand:
        """Return the integral of the quantile function from a level."""
        cut = self.exact_quantile(level)
        found = self.expect(np.maximum(self.points - cut[..., None], 0)) + (1 - level) * cut
        return replace(found, low=cut, tails=(level,))
