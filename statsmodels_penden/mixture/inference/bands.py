"""Curves with standard errors and confidence bands."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import one_of
from ..._data import response_array
from ..._report import Summary
from ..basis import Basis
from ..covariates import Covariates
from ..quantiles import paired_quantiles
from .delta import Linearized, Mixtures, conditional_mixtures, linearize
from .null_distributions import pointwise_critical, read_seed, simultaneous_critical
from .populations import Population, joint_mixtures
from .record import Fit

# The curves are smooth, so more points than this do not raise their largest error.
_MAX_JOINT_POINTS = 256
_COLUMNS = ("at", "estimate", "se", "lower", "upper")
_NAMES = {
    "pdf": "density",
    "cdf": "distribution function",
    "quantile": "quantiles",
    "pmf": "point masses",
}
SINGLE, DIFFERENCE = np.ones((1, 1)), np.array([[-1.0, 1.0]])


def read_request(basis: Basis, at: Any, which: str) -> tuple[np.ndarray, str]:
    """Return `at` as a vector, and `which` as `evaluate` names it."""
    one_of("which", which, ("pdf", "cdf", "quantile", "mass"))
    if which == "mass":
        return _read_masses(basis, at), "pmf"
    return _read_points(at, which), which


def _read_masses(basis: Basis, at: Any) -> np.ndarray:
    """Refuse other values: the zero that the model gives a heap is not its share of the data."""
    masses = basis.masses
    if len(masses) == 0:
        raise ValueError("The model has no point masses. Name some with the option point_masses=.")
    if at is None:
        return masses
    points = _read_points(at, "mass")
    nearest = masses[np.abs(points[:, None] - masses).argmin(axis=1)]
    if len(others := points[np.abs(points - nearest) > 1e-9 * np.ptp(_extent(basis))]):
        raise ValueError(
            f"at holds {others[0]:.10g}, but the model's point masses are at "
            f"{', '.join(f'{value:.10g}' for value in masses)}. Pass at=None for all of them, or "
            "name others with the option point_masses=."
        )
    return nearest


def _read_points(at: Any, which: str) -> np.ndarray:
    points = np.array(response_array(at, "at"))
    if len(points) == 0 or np.isnan(points).any():
        raise ValueError("at must hold at least one point, and no missing values.")
    if which == "quantile" and (outside := points[(points <= 0) | (points >= 1)]).size:
        raise ValueError(
            "For quantiles, at holds probabilities strictly between 0 and 1, but one is "
            f"{outside[0]:g}."
        )
    return points


@dataclass(frozen=True)
class Curves:
    """Combinations `signs`, (curves, parts), of the `which` of sets of mixtures.

    `targets` are design rows, each a set of its own, or populations that form one set.
    """

    fit: Fit
    targets: np.ndarray | Sequence[Population]
    signs: np.ndarray
    at: np.ndarray
    which: str
    _kept: dict[bool, tuple[Mixtures, Linearized]] = field(default_factory=dict, repr=False)

    @property
    def is_difference(self) -> bool:
        """Whether the values are differences between distributions."""
        return self.signs.shape[1] > 1

    def _mixtures(self, relaxed: bool) -> Iterable[Mixtures]:
        estimate, covariance = self.fit.with_covariance(relaxed, self.which == "pdf")
        if isinstance(self.targets, np.ndarray):
            return conditional_mixtures(estimate, covariance, self.targets, len(self.at))
        return [joint_mixtures(self.fit, self.targets, estimate, covariance)]

    @cached_property
    def values_and_se(self) -> np.ndarray:
        """The estimates and their standard errors, (2, curves, points)."""
        return np.hstack([[part.values, part.se] for _, part in self.linearized(False)])

    def linearized(self, relaxed: bool) -> Iterator[tuple[Mixtures, Linearized]]:
        """Yield chunks of the curves, with the mixtures they come from; a lone chunk is kept."""
        if relaxed in self._kept:
            yield self._kept[relaxed]
            return
        count = 0
        for mixtures in self._mixtures(relaxed):
            chunk = mixtures, linearize(mixtures, self.signs, self.at, self.which)
            count += 1
            yield chunk
        if count == 1:
            self._kept[relaxed] = chunk

    def critical(self, curves: Linearized, alpha: float, seed: int | None) -> np.ndarray:
        """Return each curve's critical value as a column; simultaneous if there is a `seed`."""
        if seed is None:
            return np.full((len(curves.values), 1), pointwise_critical(alpha, self.fit.estimate.df))
        points = np.unique(self.at, return_index=True)[1]
        count = min(len(points), _MAX_JOINT_POINTS)
        points = points[np.linspace(0, len(points) - 1, count).round().astype(int)]
        values = [
            simultaneous_critical(
                curves.curve_covariance(curve, points), alpha, self.fit.estimate.df, seed
            )
            for curve in range(len(curves.values))
        ]
        return np.array(values).reshape(-1, 1)

    def band(self, mixtures: Mixtures, curves: Linearized, critical: np.ndarray) -> np.ndarray:
        """Return (lower, upper), on a scale where the error is nearer to normal."""
        values, steps = curves.values, np.multiply.outer([-1, 1], curves.se * critical)
        if self.which == "quantile":
            ends = self._inverted_band(mixtures, curves, critical)
            if self.is_difference:
                # Errors that cancel to first order can leave that band the narrower one.
                ends = np.sort(np.vstack([ends, values + steps]), axis=0)[[0, -1]]
            return ends
        if self.is_difference:
            return values + steps
        if self.which != "pdf":
            return _wilson_band(values, steps)
        root = np.sqrt(values)
        return np.maximum(root + steps / np.where(root > 0, 2 * root, np.inf), 0) ** 2

    def _inverted_band(
        self, mixtures: Mixtures, curves: Linearized, critical: np.ndarray
    ) -> np.ndarray:
        """Move each part's probability by its share of the error, and take the quantile there.

        For one distribution this inverts the band of its distribution function, which stays
        right where the density is far from flat, as between two modes.
        """
        basis, (sets, parts, size) = mixtures.basis, mixtures.weights.shape
        shape = (sets, len(self.signs), len(self.at), parts)
        shares = (curves.gradient @ curves.covariance * curves.gradient).reshape(*shape, size)
        scale = critical / np.where(curves.se > 0, curves.se, np.inf)
        moves = shares.sum(axis=-1) * scale.reshape(*shape[:3], 1) * self.signs[:, None]
        assert curves.slopes is not None
        slopes = curves.slopes.swapaxes(1, 2)[:, None]
        moves /= np.where(slopes == 0, np.inf, slopes)
        ends = np.clip(self.at[:, None] + np.multiply.outer([-1, 1], moves), 0, 1)
        mixture = np.broadcast_to(np.arange(sets * parts).reshape(sets, 1, 1, parts), ends.shape)
        weights = mixtures.weights.reshape(-1, size)
        found = paired_quantiles(basis, weights, ends.ravel(), mixture.ravel())
        found = np.clip(found.reshape(ends.shape), *_extent(basis))
        return (found * self.signs[:, None]).sum(axis=-1).reshape(2, *curves.values.shape)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of possible values."""
        if self.is_difference:
            return (-1.0, 1.0) if self.which in ("cdf", "pmf") else (-np.inf, np.inf)
        support = self.fit.basis.support
        return {"pdf": (0.0, np.inf), "quantile": support}.get(self.which, (0.0, 1.0))


def _extent(basis: Basis) -> tuple[float, float]:
    """Return finite ends for the values; the support of Gaussian components has none."""
    points = np.append(basis.edges, basis.masses)
    return points.min(), points.max()


def _wilson_band(probability: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Let the variance follow p (1 - p) across the band, as Wilson's binomial interval does."""
    spread = probability * (1 - probability)
    ratio = steps**2 / np.where(spread > 0, spread, np.inf)
    reach = np.sign(steps) * np.sqrt(ratio * spread + ratio**2 / 4)
    return (probability + ratio / 2 + reach) / (1 + ratio)


class Prediction:
    """Estimated curves with their uncertainty; `summary_frame` tabulates them."""

    def __init__(self, curves: Curves, labels: pd.DataFrame) -> None:
        self._curves, self._labels = curves, labels

    def _plain_band(self, alpha: float, seed: int | None) -> np.ndarray:
        curves = self._curves
        values, se = self._curves.values_and_se
        if seed is None:
            reach = se * pointwise_critical(alpha, curves.fit.estimate.df)
        else:
            parts = curves.linearized(False)
            reach = se * np.vstack([curves.critical(part, alpha, seed) for _, part in parts])
        return np.stack([values - reach, values + reach])

    def _bias_aware_band(self, alpha: float, seed: int | None) -> np.ndarray:
        curves = self._curves
        curves.fit.warn_if_held_back("bands")
        lower, upper = np.hstack(
            [
                curves.band(mixtures, part, curves.critical(part, alpha, seed))
                for mixtures, part in curves.linearized(True)
            ]
        )
        values = self._curves.values_and_se[0]
        return np.stack([np.minimum(lower, values), np.maximum(upper, values)])

    def summary_frame(
        self,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        bias_aware: bool = True,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Return a row per curve and point.

        Parameters
        ----------
        alpha : float
            One minus the bands' confidence level.
        simultaneous : bool
            Whether each curve's band covers all its points at once, rather than each alone.
        bias_aware : bool
            By default the bands allow for smoothing bias, so they need not be centred on the
            estimate. False gives the paper's: the estimate plus or minus a multiple of `se`.
        rng : int or Generator, optional
            For the draws behind simultaneous bands, which are reproducible without it.

        Returns
        -------
        DataFrame
            The covariates, then `at`, `estimate`, `se` (under `cov_type`), `lower` and `upper`.
            A covariate with one of those names gets a trailing underscore.
        """
        if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha!r}.")
        seed, at = read_seed(rng) if simultaneous else None, self._curves.at
        band = self._bias_aware_band if bias_aware else self._plain_band
        numbers_ = [*self._curves.values_and_se, *np.clip(band(alpha, seed), *self._curves.bounds)]
        rows = np.repeat(np.arange(len(self._labels)), len(at))
        table = {
            f"{name}_" if name in _COLUMNS else name: column.array.take(rows)
            for name, column in self._labels.items()
        }
        columns = [np.tile(at, len(self._labels)), *(values.flatten() for values in numbers_)]
        return pd.DataFrame(table | dict(zip(_COLUMNS, columns, strict=True)), copy=False)

    def summary(self) -> Summary:
        """Return `summary_frame` as a report that prints as text, HTML, LaTeX or CSV."""
        kind = "Differences in" if self._curves.is_difference else "Estimated"
        note = "The 95% bands are pointwise, and allow for smoothing bias."
        title = f"{kind} {_NAMES[self._curves.which]}"
        return Summary(title, None, {"": self.summary_frame()}, [note])

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def predict_rows(fit: Fit, covariates: Covariates, at: Any, which: str) -> Prediction:
    """Return the curve of each covariate row."""
    curves = Curves(fit, covariates.design, SINGLE, *read_request(fit.basis, at, which))
    limits = fit.censoring.limits(covariates.design)
    limits.check_values(curves.which, curves.at, curves.values_and_se[0].T)
    return Prediction(curves, covariates.frame)
