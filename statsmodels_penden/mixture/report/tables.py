"""The tables of the summary."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._report import format_number
from ..values import evaluate, mean_and_variance
from .panels import describe_rows, level_texts

if TYPE_CHECKING:
    from ..results import PenDensityResults

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_GROUPS, _LARGEST = 20, 10


def count_text(count: float) -> str:
    """Return a count in full, or a sum of fractional weights to two decimals."""
    return f"{count:.2f}".removesuffix(".00")


def _shown_groups(results: PenDensityResults) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the covariates, the sizes and the design rows of the groups that get a row."""
    sizes = results.model._data.group_sizes
    shown = np.arange(len(sizes))
    if len(sizes) > _MOST_GROUPS:
        shown = np.sort(np.argsort(-sizes.astype(float), kind="stable")[:_LARGEST])
    covariates = results._covariates()
    frame = covariates.frame.iloc[shown]
    if results.model.formula is None:
        frame = frame.loc[:, covariates.frame.nunique() > 1]
    return frame, sizes[shown], covariates.design[shown]


def group_table(results: PenDensityResults) -> tuple[str, pd.DataFrame]:
    """Return a title, and each group's size, moments and quantiles as far as they are known."""
    frame, sizes, design = _shown_groups(results)
    basis, weights = results._estimate.layout.basis, results._estimate.weights(design)
    limits = results._censoring.limits(design)
    low, high = limits.bottom, limits.top
    whole = (sizes == np.round(sizes)).all() and sizes.max() < 2**53
    columns = {"n": sizes.astype(np.int64 if whole else float)}
    if np.isinf([low, high]).all():
        mean, variance = mean_and_variance(basis, weights)
        columns |= {"mean": mean, "sd": np.sqrt(variance)}
    quantiles = evaluate(basis, weights, np.array(_LEVELS), "ppf")
    for level, values in zip(_LEVELS, quantiles, strict=True):
        if ((values < low) | (values > high)).any():
            values = np.array(list(map(_censored_text, values, low, high)), dtype=object)
        columns[f"{level:.0%}"] = values
    table = pd.DataFrame(columns)
    if frame.shape[1]:
        labels = [level_texts(column) for _, column in frame.items()]
        table.index = pd.MultiIndex.from_arrays(labels, names=list(frame))
    title, count = f"Fitted distribution of {results.model.endog_names}", len(sizes)
    if count < (total := len(results.model._data.groups)):
        title += f": the {count} largest of {total:,} groups"
    return title, table


def _censored_text(value: float, low: float, high: float) -> str:
    if low <= value <= high:
        return format_number(value)
    return f"<{low:.6g}" if value < low else f">{high:.6g}"


def coefficient_table(results: PenDensityResults) -> pd.DataFrame:
    """Return the parameters with their standard errors and smoothing bias."""
    return pd.DataFrame({"coef": results.params, "std err": results.bse, "bias": results.bias})


def weight_table(results: PenDensityResults) -> pd.DataFrame:
    """Return a row per component: its centre, and its weight in each group."""
    frame, _, design = _shown_groups(results)
    weights = results._estimate.weights(design)
    table = pd.DataFrame(weights.T, columns=[name or "weight" for name in describe_rows(frame)])
    table.insert(0, "centre", results._estimate.layout.basis.means)
    return table.rename_axis("component")
