"""The fitted densities, at given points or at the rows of a frame."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import one_of
from ..._data import Rows, response_array
from ...exceptions import DataError
from ..covariates import has_listable_groups, read_covariates
from ..fit.blocks import row_values
from ..fit.estimate import Estimate
from ..values import evaluate, mean_and_variance
from .record import Fit

_CHUNK_ROWS = 2**13


def tabulate(fit: Fit, at: Any, exog: Any, which: str) -> Any:
    """Return a row per point and a column per covariate row; a Series without covariates."""
    name = "q" if which == "ppf" else fit.data.response_name
    points, covariates = response_array(at, name), read_covariates(fit.data, exog)
    weights = fit.estimate.weights(covariates.design)
    values = evaluate(fit.basis, weights, points, which)
    fit.censoring.limits(covariates.design).check_values(which, points, values)
    index = at.index if isinstance(at, pd.Series) else pd.Index(points, name=name)
    if not fit.data.design.variables:
        return pd.Series(values[:, 0], index=index, name=which)
    return pd.DataFrame(values, index=index, columns=covariates.labels)


def mass_table(fit: Fit) -> Any:
    """Return the probabilities of the point masses, for the groups if they can be listed."""
    if has_listable_groups(fit.data):
        return tabulate(fit, fit.basis.masses, None, "pmf")
    raise DataError(
        "The covariates have too many distinct values to list. For the point masses at chosen "
        "values, use get_prediction(None, exog, which='mass')."
    )


def predict(fit: Fit, exog: Any, which: str) -> pd.Series:
    """Return one value for each row of `exog`, or of the sample."""
    one_of("which", which, ("pdf", "logpdf", "cdf", "mean", "var"))
    data = fit.data
    if exog is None:
        rows, design, index = fit.spec.rows, data.group_design, data.index
    else:
        frame = data.design.frame(exog)
        design, index = data.design.matrix(frame), frame.index
        y, upper = np.zeros(len(frame)), None
        if which not in ("mean", "var"):
            y, upper = data.design.response(frame)
        rows = Rows(y, np.arange(len(frame)), None, upper)
    if which in ("mean", "var"):
        fit.censoring.limits(design).check_range(f"the {which}")
    elif exog is not None:
        fit.censoring.limits(design).check(f"the {which} at these rows", rows.y)
    return pd.Series(by_row(fit.estimate, rows, design, which), index=index, name=which)


def by_row(estimate: Estimate, rows: Rows, design: np.ndarray, which: str) -> np.ndarray:
    """Return each row's pdf, logpdf, cdf, sf, mean or var; an interval averages its ends' tails."""
    basis, parts = estimate.layout.basis, [np.empty(0)]
    shared = estimate.weights(design) if len(design) <= _CHUNK_ROWS else None
    for chunk in rows.chunks(_CHUNK_ROWS):
        weights = estimate.weights(design[chunk.group]) if shared is None else shared[chunk.group]
        if which in ("mean", "var"):
            parts.append(mean_and_variance(basis, weights)[which == "var"])
            continue
        if which in ("pdf", "logpdf"):
            values = row_values(chunk, basis)
        else:
            values = getattr(basis, which)(chunk.y)
            if chunk.upper is not None:
                values = (values + getattr(basis, which)(chunk.upper)) / 2
        parts.append(np.einsum("ik,ik->i", values, weights))
    with np.errstate(divide="ignore"):
        return np.log(np.concatenate(parts)) if which == "logpdf" else np.concatenate(parts)
