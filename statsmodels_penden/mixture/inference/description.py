"""Each group's moments, quantiles and Gini coefficient, with standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..covariates import Covariates
from .bands import SINGLE
from .delta import conditional_mixtures, linearize, linearize_moments
from .record import Fit

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def describe(fit: Fit, covariates: Covariates) -> pd.DataFrame:
    """Return a row for each covariate row."""
    blocks = []
    for mixtures in conditional_mixtures(*fit.with_covariance(False), covariates.design, 8):
        moments = linearize_moments(mixtures)
        quantiles = linearize(mixtures, SINGLE, LEVELS, "quantile")
        pairs = ((moments.values, quantiles.values), (moments.se, quantiles.se))
        blocks.append(np.hstack([part for m, q in pairs for part in (m[:, :2], q, m[:, 2:])]))
    names = ["mean", "sd", *(f"{q:.0%}" for q in LEVELS), "gini"]
    columns = [*names, *(f"{name}_se" for name in names)]
    table = pd.DataFrame(np.vstack(blocks), covariates.labels, columns)
    if not fit.nonnegative:
        table[["gini", "gini_se"]] = np.nan
    fit.censoring.limits(covariates.design).check_range(
        "the mean, the standard deviation, the Gini coefficient or quantiles beyond a code"
    )
    return table
