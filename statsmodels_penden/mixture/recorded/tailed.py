"""`Histograms` whose outermost rows have given way to Pareto tails."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._functionals.binned import Binned
from ..basis import Basis
from ..censoring import Limits
from ..tails import bounds_of, fence_of
from .histograms import Histograms, Linear
from .pareto_end import DEPTHS, OuterRows, ParetoEnd

_OWN = len(DEPTHS) - 1
_OUTWARD = (-1, 1)


@dataclass(frozen=True)
class Tailed(Histograms):
    """Histograms whose bins are the lower tail's, then those of the rows, then the upper tail's.

    The tails are fitted to the values as reported, after any transform. The lower of the `ends`
    holds negated values, so that both run outwards.
    """

    ends: tuple[ParetoEnd, ...] = ()

    @classmethod
    def of(
        cls,
        plain: Histograms,
        basis: Basis,
        support: tuple[float, float],
        floor: float,
        codes: Limits,
        alike: np.ndarray,
    ) -> Tailed:
        """Fit the tails at the open ends, within (S, P) `codes`; no value is below the `floor`."""
        binned, edges = plain.binned(np.zeros(len(alike), bool)), plain.cells.edges
        limits, ends = np.array([floor, np.inf]), []
        if plain.transform is not None:
            limits = plain.transform.of_bounds(limits)
        rows = 1 / np.clip(binned.row, 1e-12, 0.5)[..., None]
        for outward, bound, limit, code in zip(
            _OUTWARD, bounds_of(basis, support), limits, (codes.bottom, codes.top), strict=True
        ):
            inner_edges = (outward * edges[::outward])[:-1]
            fence = fence_of(basis, bound, outward) if np.isinf(bound) else np.inf
            # Bins hold their lower edge.
            side: Any = "right" if outward > 0 else "left"
            outer = OuterRows(
                edges=outward * binned.edges[::outward],
                points=outward * binned.points[..., ::outward],
                masses=plain.proper[..., ::outward],
                rows=rows,
                fence=int(np.searchsorted(inner_edges, fence, side)),
                code=np.searchsorted(inner_edges, outward * code[..., None], side),
                bound=outward * limit,
            )
            ends.append(ParetoEnd.of(outer, alike))
        return cls(**{f.name: getattr(plain, f.name) for f in fields(plain)}, ends=tuple(ends))

    def select(self, parts: np.ndarray) -> Tailed:
        """Return some of the parts."""
        return replace(super().select(parts), ends=tuple(end.select(parts) for end in self.ends))

    @cached_property
    def _plain(self) -> Histograms:
        return Histograms(**{f.name: getattr(self, f.name) for f in fields(Histograms)})

    def _joined(self, lower: np.ndarray, own: np.ndarray, upper: np.ndarray) -> np.ndarray:
        own = np.broadcast_to(own, (*lower.shape[:-1], own.shape[-1]))
        return np.concatenate([lower[..., ::-1], own, upper], axis=-1)

    @cached_property
    def _is_kept(self) -> np.ndarray:
        return ~(self.ends[0].is_replaced[..., ::-1] | self.ends[1].is_replaced)

    @cached_property
    def proper(self) -> np.ndarray:
        """The masses, none below zero."""
        lower, upper = (end.bins[2] for end in self.ends)
        return self._joined(lower, self._plain.proper * self._is_kept, upper)

    @cached_property
    def cumulative(self) -> np.ndarray:
        """The distribution functions at the edges."""
        return np.cumsum(np.pad(self.proper, ((0, 0), (0, 0), (1, 0))), axis=-1).clip(max=1)

    @property
    def row_masses(self) -> np.ndarray:
        """The `proper` masses of the bins of `cells`."""
        return self._plain.proper

    def binned(self, blurred: np.ndarray) -> Binned:
        """Return the distributions for statistics."""
        plain, (lower, upper) = self._plain.binned(blurred), self.ends
        masses = plain.masses * self._is_kept
        # Outside a saturated model, what the tails take differs a little from what those bins held.
        masses *= (1 - lower.share - upper.share) / masses.sum(axis=-1, keepdims=True)

        def joined(kind: int, own: np.ndarray) -> np.ndarray:
            within = np.clip(own, -lower.start, upper.start)
            return self._joined(-lower.bins[kind], within, upper.bins[kind])

        return replace(
            plain,
            edges=joined(0, plain.edges),
            points=joined(1, plain.points),
            masses=self._joined(lower.bins[2], masses, upper.bins[2]),
            cumulative=self.cumulative,
            exact_quantile=lambda level: self.quantiles(np.array([level]))[..., 0],
            tail_density=lambda level: self._in_tails(np.array([level]))[1][..., 0],
        )

    def _in_tails(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the quantiles and the densities there; NaN between the tails."""
        lower, upper = self.ends[0].quantile(levels), self.ends[1].quantile(1 - levels)
        return np.fmax(-lower[0], upper[0]), np.fmax(lower[1], upper[1])

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles at `levels`."""
        found = self._in_tails(levels)[0]
        return np.where(np.isnan(found), self._plain.quantiles(levels), found)

    def is_extrapolated(self, levels: np.ndarray) -> np.ndarray:
        """Say which quantiles are a tail's, (S, P, levels)."""
        return ~np.isnan(self._in_tails(levels)[0])

    def up_to(self, y: np.ndarray) -> np.ndarray:
        """Return the part of each bin that is at most y, (S, P, points, bins)."""
        reported = y if self.transform is None else self.transform.of_bounds(y)
        lower, upper = self.ends[0].parts_within(-reported), self.ends[1].parts_within(reported)
        return self._joined(1 - lower, self.cells.up_to(y), upper)

    def unmodelled(self, codes: Limits) -> Limits:
        """Return those of the (S, P) codes for which no tail can stand."""
        lower, upper = (end.is_modelled[..., 0] for end in self.ends)
        return Limits(np.where(lower, -np.inf, codes.bottom), np.where(upper, np.inf, codes.top))

    def _slopes(self, influence: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        outer = influence[..., :_OWN][..., ::-1], influence[..., -_OWN:]
        return [end.slopes(own) for end, own in zip(self.ends, outer, strict=True)]

    def of_rows(self, influence: np.ndarray) -> np.ndarray:
        """Return the influence of the rows' own bins, at fixed scales and shapes."""
        found = influence[..., _OWN:-_OWN]
        for outward, end, (mean, _) in zip(
            _OUTWARD, self.ends, self._slopes(influence), strict=True
        ):
            found = np.where(end.is_replaced[:, :, None, ::outward], mean[..., None], found)
        return found

    def linear(self, influence: np.ndarray) -> Linear:
        """Carry the influence back to the rows' own bins, and split it there."""
        found, shared = self.of_rows(influence), []
        for outward, end, (_, slopes) in zip(
            _OUTWARD, self.ends, self._slopes(influence), strict=True
        ):
            found = found + slopes @ end.influence[..., ::outward]
            shared.append(slopes @ end.prior[..., None])
        return replace(super().linear(found), shared=np.concatenate(shared, axis=-1))

    def shape_errors(self, side: int) -> np.ndarray:
        """Return the change, (S, P, 2), that goes with one standard error of an end's shape."""
        end = self.ends[side]
        # Take the variances of shape + log scale, shape - log scale, and the shape. A quarter of
        # the difference of the first two is the covariance.
        own = np.array([[1.0, 1], [-1, 1], [0, 1]])
        shared = np.zeros((*end.share.shape[:2], 3, 2))
        shared[..., side] = end.prior @ own.T
        linear = super().linear(own @ end.influence[..., :: _OUTWARD[side]])
        both, apart, shape = np.einsum(
            "stpp->tsp", self.part_covariance(replace(linear, shared=shared))
        )
        se = np.sqrt(np.maximum(shape, 1e-30))
        return np.stack([(both - apart) / 4 / se, se], axis=-1)

    def with_other_shapes(
        self, influence: np.ndarray, critical: np.ndarray
    ) -> Iterator[tuple[Histograms, np.ndarray]]:
        """Yield the histograms at each limit of each shape, and the change to first order."""
        for side, (_, slopes) in enumerate(self._slopes(influence)):
            if not self.ends[side].share.any():
                continue
            end, errors = self.ends[side], self.shape_errors(side)
            change, unit = errors * critical[..., None], 1 + np.maximum(end.shape, 0)
            for sign in (-1, 1):
                # The error of a positive shape grows in proportion to one plus it.
                se = np.maximum(errors[..., 1:], end.least_error * (sign > 0))
                reach = unit * np.expm1(np.minimum(sign * se * critical[..., None] / unit, 5))
                stretch = reach / change[..., 1:]
                ends = list(self.ends)
                ends[side] = end.moved(change * stretch)
                yield replace(self, ends=tuple(ends)), sign * (slopes @ change[..., None])[..., 0]
