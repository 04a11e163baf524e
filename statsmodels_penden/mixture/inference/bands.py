"""Curves with standard errors and confidence bands."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import one_of
from ..._data import response_array
from ..._report import Summary
from ..basis import Basis
from ..covariates import Covariates
from ..null_distributions import read_seed
from ..values import evaluate
from .cautions import ROWS_TO_BOUND, largest_shift, warn_if_misfit, warn_if_thin
from .curves import SINGLE, Curves, Request
from .record import Fit
from .recorded_curves import RecordedCurves
from .smooth_curves import SmoothCurves, extent

_COLUMNS = ("at", "estimate", "se", "lower", "upper")
_NAMES = {
    "pdf": "density",
    "cdf": "distribution function",
    "quantile": "quantiles",
    "pmf": "point masses",
}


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
    if len(others := points[np.abs(points - nearest) > 1e-9 * np.ptp(extent(basis))]):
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


class Prediction:
    """Estimated curves with their uncertainty; `summary_frame` tabulates them."""

    def __init__(self, request: Request, labels: pd.DataFrame) -> None:
        self._request, self._labels, fit = request, labels, request.fit
        smooth: Curves = SmoothCurves(request)
        self._banded = self._reported = smooth
        if fit.reweights and request.which != "pdf":
            self._banded = RecordedCurves(request)
            self._reported = smooth if fit.is_published else self._banded
        if fit.reweights:
            _give_cautions(self._banded)

    def _band(self, alpha: float, seed: int | None, bias_aware: bool) -> np.ndarray:
        request, (values, se) = self._request, self._reported.values_and_se
        if bias_aware:
            lower, upper = self._banded.band(alpha, seed)
            ends = np.stack([np.minimum(lower, values), np.maximum(upper, values)])
        else:
            ends = values + np.multiply.outer([-1, 1], se * self._reported.criticals(alpha, seed))
        if request.is_difference:
            return np.clip(ends, -1, 1) if request.which in ("cdf", "pmf") else ends
        fit = request.fit
        support = fit.options.support if fit.reweights else fit.basis.support
        bounds = {"pdf": (0.0, np.inf), "quantile": support}.get(request.which, (0.0, 1.0))
        return np.clip(ends, *bounds)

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
            By default the bands follow the skewness of each estimate, and a limit that the data
            cannot bound is infinite. False gives the estimate plus or minus a multiple of `se`.
        rng : int or Generator, optional
            For the draws behind simultaneous bands, which are reproducible without it.

        Returns
        -------
        DataFrame
            The covariates, then `at`, `estimate`, `se`, `lower` and `upper`.
            A covariate with one of those names gets a trailing underscore.
        """
        if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha!r}.")
        seed, at = read_seed(rng) if simultaneous else None, self._request.at
        numbers_ = [*self._reported.values_and_se, *self._band(alpha, seed, bias_aware)]
        rows = np.repeat(np.arange(len(self._labels)), len(at))
        table = {
            f"{name}_" if name in _COLUMNS else name: column.array.take(rows)
            for name, column in self._labels.items()
        }
        columns = [np.tile(at, len(self._labels)), *(values.flatten() for values in numbers_)]
        return pd.DataFrame(table | dict(zip(_COLUMNS, columns, strict=True)), copy=False)

    def summary(self) -> Summary:
        """Return `summary_frame` as a report that prints as text, HTML, LaTeX or CSV."""
        kind = "Differences in" if self._request.is_difference else "Estimated"
        note = "The 95% bands are pointwise."
        title = f"{kind} {_NAMES[self._request.which]}"
        return Summary(title, None, {"": self.summary_frame()}, [note])

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def _give_cautions(curves: Curves) -> None:
    request, fit = curves.request, curves.request.fit
    if fit.misfit.mending is None and request.which != "quantile":
        return
    if not isinstance(curves, RecordedCurves):
        # A density rests on the formula as the shares around it do.
        curves = RecordedCurves(replace(request, which="cdf"))
    shift, sizes = 0.0, np.full(len(request.at), np.inf)
    for _, _, measured in curves.chunks():
        shift = max(shift, largest_shift(measured, request.signs))
        sizes = np.minimum(sizes, measured.sizes.min(axis=(0, 1)))
    warn_if_misfit(fit, shift)
    if request.which == "quantile":
        warn_if_thin(request.at, sizes, ROWS_TO_BOUND)


def predict_rows(fit: Fit, covariates: Covariates, at: Any, which: str) -> Prediction:
    """Return the curve of each covariate row."""
    points, which = read_request(fit.basis, at, which)
    limits = fit.censoring.limits(covariates.design)
    if fit.censoring.tables:
        values = evaluate(fit.basis, fit.estimate.weights(covariates.design), points, which)
        limits.check_values(which, points, values)
    return Prediction(Request(fit, covariates, limits, SINGLE, points, which), covariates.frame)
