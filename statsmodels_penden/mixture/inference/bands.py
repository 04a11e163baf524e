"""Curves with standard errors and confidence bands."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._data import response_array
from ..._report import Summary
from ..basis import Basis
from ..options import one_of
from ..quantiles import paired_quantiles
from .delta import Linearized, Mixtures, linearize
from .reference import pointwise_critical, read_seed, simultaneous_critical

# The curves are smooth, so more points than this do not raise their largest error.
_MAX_JOINT_POINTS = 256
_COLUMNS = ("at", "estimate", "se", "lower", "upper")
_NAMES = {"pdf": "density", "cdf": "distribution function", "quantile": "quantiles"}
SINGLE = np.ones((1, 1))


def read_points(at: Any, which: str) -> np.ndarray:
    """Check `which`, and return `at` as a vector."""
    one_of("which", which, tuple(_NAMES))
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

    `mixtures(relaxed)` yields those of the fit, or of the relaxed fit.
    """

    basis: Basis
    mixtures: Callable[[bool], Iterable[Mixtures]]
    signs: np.ndarray
    at: np.ndarray
    which: str
    df: float

    @property
    def is_difference(self) -> bool:
        """Whether the values are differences between distributions."""
        return self.signs.shape[1] > 1

    def linearized(self, relaxed: bool) -> Iterator[tuple[Mixtures, Linearized]]:
        """Yield chunks of the curves, with the mixtures they come from."""
        for mixtures in self.mixtures(relaxed):
            yield mixtures, linearize(self.basis, mixtures, self.signs, self.at, self.which)

    def critical(self, curves: Linearized, alpha: float, seed: int | None) -> np.ndarray:
        """Return each curve's critical value as a column; simultaneous if there is a `seed`."""
        if seed is None:
            return np.full((len(curves.values), 1), pointwise_critical(alpha, self.df))
        points = np.unique(self.at, return_index=True)[1]
        count = min(len(points), _MAX_JOINT_POINTS)
        points = points[np.linspace(0, len(points) - 1, count).round().astype(int)]
        values = [
            simultaneous_critical(curves.curve_covariance(curve, points), alpha, self.df, seed)
            for curve in range(len(curves.values))
        ]
        return np.array(values).reshape(-1, 1)

    def band(self, mixtures: Mixtures, values: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Return (lower, upper) on a scale where the error is nearer to normal."""
        steps = np.stack([-reach, reach])
        if self.is_difference:
            return values + steps
        if self.which == "pdf":
            root = np.sqrt(values)
            return np.maximum(root + steps / np.where(root > 0, 2 * root, np.inf), 0) ** 2
        if self.which == "cdf":
            return _probability_band(values, steps)
        # Inverting the band of the distribution function follows a density that is not flat.
        weights, curve = mixtures.weights[:, 0], np.indices(steps.shape)[1]
        components = self.basis.pdf(values.ravel()).reshape(*values.shape, self.basis.size)
        ends = _probability_band(self.at, steps * np.einsum("cmk,ck->cm", components, weights))
        found = paired_quantiles(self.basis, weights, ends.ravel(), curve.ravel())
        return np.clip(found.reshape(steps.shape), *self.basis.edges[[0, -1]])

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of possible values."""
        if self.is_difference:
            return (-1.0, 1.0) if self.which == "cdf" else (-np.inf, np.inf)
        return {"pdf": (0.0, np.inf), "cdf": (0.0, 1.0), "quantile": self.basis.support}[self.which]


def _probability_band(probability: np.ndarray, steps: np.ndarray) -> np.ndarray:
    slope = 2 * np.sqrt(probability * (1 - probability))
    angle = np.arcsin(np.sqrt(probability)) + steps / np.where(slope > 0, slope, np.inf)
    return np.sin(np.clip(angle, 0, np.pi / 2)) ** 2


class Prediction:
    """Estimated curves with their uncertainty; `summary_frame` tabulates them."""

    def __init__(self, curves: Curves, labels: pd.DataFrame) -> None:
        self._curves, self._labels = curves, labels

    @cached_property
    def _values_and_se(self) -> np.ndarray:
        return np.hstack([[part.values, part.se] for _, part in self._curves.linearized(False)])

    def _plain_band(self, alpha: float, seed: int | None) -> np.ndarray:
        curves = self._curves
        values, se = self._values_and_se
        if seed is None:
            reach = se * pointwise_critical(alpha, curves.df)
        else:
            parts = curves.linearized(False)
            reach = se * np.vstack([curves.critical(part, alpha, seed) for _, part in parts])
        return np.stack([values - reach, values + reach])

    def _bias_aware_band(self, alpha: float, seed: int | None) -> np.ndarray:
        curves = self._curves
        lower, upper = np.hstack(
            [
                curves.band(mixtures, part.values, part.se * curves.critical(part, alpha, seed))
                for mixtures, part in curves.linearized(True)
            ]
        )
        values = self._values_and_se[0]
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
        numbers_ = [*self._values_and_se, *np.clip(band(alpha, seed), *self._curves.bounds)]
        rows = np.repeat(np.arange(len(self._labels)), len(at))
        table = {
            f"{name}_" if name in _COLUMNS else name: column.array.take(rows)
            for name, column in self._labels.items()
        }
        columns = [np.tile(at, len(self._labels)), *(values.flatten() for values in numbers_)]
        return pd.DataFrame(table | dict(zip(_COLUMNS, columns, strict=True)))

    def summary(self) -> Summary:
        """Return `summary_frame` as a report that prints as text, HTML, LaTeX or CSV."""
        kind = "Differences in" if self._curves.is_difference else "Estimated"
        note = "The 95% bands are pointwise, and allow for smoothing bias."
        title = f"{kind} {_NAMES[self._curves.which]}"
        return Summary(title, None, {"": self.summary_frame()}, [note])

    def __repr__(self) -> str:
        return repr(self.summary_frame())
