"""Each group's moments, quantiles and Gini coefficient, with standard errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..covariates import Covariates
from ..recorded.measures import Measured, measure, measure_moments
from .cautions import largest_shift, warn_if_misfit, warn_if_thin
from .curves import SINGLE
from .delta import Linearized, conditional_mixtures, linearize, linearize_moments
from .record import Fit
from .targets import histograms_of

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
NAMES = ["mean", "sd", *(f"{q:.0%}" for q in LEVELS), "gini"]
# The levels were not asked for, so only a quantile beyond the last row gives a warning.
_ROWS_BEYOND = 1.0


def describe(fit: Fit, covariates: Covariates) -> pd.DataFrame:
    """Return a row for each covariate row."""
    values, se, sizes = statistics(fit, covariates)
    columns = [*NAMES, *(f"{name}_se" for name in NAMES)]
    table = pd.DataFrame(np.hstack([values, se]), covariates.labels, columns)
    if not fit.nonnegative:
        table[["gini", "gini_se"]] = np.nan
    warn_if_thin(LEVELS, sizes, _ROWS_BEYOND)
    fit.censoring.limits(covariates.design).check_range(
        "the mean, the standard deviation, the Gini coefficient or quantiles beyond a code"
    )
    return table


def statistics(fit: Fit, covariates: Covariates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `NAMES` of each row, their standard errors, and each level's fewest rows."""
    found = np.full((2, len(covariates.design), len(NAMES)), np.nan)
    shift, sizes, start = 0.0, np.full(len(LEVELS), np.inf), 0
    if fit.reweights and not (fit.is_published and fit.misfit.mending is None):
        for rows, histograms in histograms_of(fit, covariates, len(NAMES)):
            moments, quantiles = (
                measure_moments(histograms),
                measure(histograms, LEVELS, "quantile"),
            )
            found[:, rows] = _in_order(moments, quantiles)[:, :, 0]
            shown = (
                moments if fit.nonnegative else replace(moments, shifts=moments.shifts * [1, 1, 0])
            )
            shift = max(shift, largest_shift(shown, SINGLE), largest_shift(quantiles, SINGLE))
            sizes = np.minimum(sizes, quantiles.sizes.min(axis=(0, 1)))
        warn_if_misfit(fit, shift)
    if fit.is_published:
        for mixtures in conditional_mixtures(*fit.with_covariance(False), covariates.design, 8):
            part = _in_order(
                linearize_moments(mixtures), linearize(mixtures, SINGLE, LEVELS, "quantile")
            )
            found[:, start : (start := start + part.shape[1])] = part
    return found[0], found[1], sizes


def _in_order(moments: Linearized | Measured, quantiles: Linearized | Measured) -> np.ndarray:
    first, second = (np.array([each.values, each.se]) for each in (moments, quantiles))
    return np.concatenate([first[..., :2], second, first[..., 2:]], axis=-1)
