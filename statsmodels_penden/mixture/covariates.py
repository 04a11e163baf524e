"""The covariate rows at which results are asked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data.model_data import MAX_KEPT_VALUES, ModelData
from .._report.numbers import format_given, format_together
from ..exceptions import DataError


@dataclass(frozen=True)
class Covariates:
    """Covariate rows: their raw values, their design rows, and a label for each."""

    frame: pd.DataFrame
    design: np.ndarray
    labels: pd.Index

    def __getitem__(self, rows: np.ndarray) -> Covariates:
        return Covariates(self.frame.iloc[rows], self.design[rows], self.labels[rows])


def has_listable_groups(data: ModelData) -> bool:
    """Say whether the observed groups can stand in for `exog`."""
    groups = data.groups
    return groups is not None and (len(groups) <= MAX_KEPT_VALUES or data.has_few_values)


def read_covariates(data: ModelData, exog: Any = None) -> Covariates:
    """Read `exog`, on the caller's index; by default the observed groups, by their levels."""
    if isinstance(exog, str):
        raise DataError(
            f"exog must hold covariate values, but is {exog!r}. If that is the kind of result, "
            f"write which={exog!r}."
        )
    if exog is not None:
        frame = data.design.frame(exog)
        design = data.design.matrix(frame)
        names = [name for name in data.design.variables if name in frame]
        used = frame.copy() if names == list(frame.columns) else frame[names]
        return Covariates(used, design, frame.index)
    if not has_listable_groups(data):
        raise DataError(
            f"The covariates ({', '.join(map(str, data.design.variables))}) have too many "
            "distinct values to list. Pass exog, a frame of the covariate values you want."
        )
    return Covariates(data.groups.copy(), data.group_design, level_labels(data.groups))


def level_labels(frame: pd.DataFrame) -> pd.Index:
    """Return the rows' values as an index."""
    if frame.shape[1] > 1:
        return pd.MultiIndex.from_frame(frame)
    return pd.Index(frame.iloc[:, 0]) if frame.shape[1] else frame.index


def read_one_row(data: ModelData, exog: Any, name: str = "exog") -> Covariates:
    """Read exactly one complete covariate row."""
    covariates = read_covariates(data, exog)
    if len(covariates.design) != 1:
        raise DataError(
            f"{name} must be one row of covariate values, as a dict or a frame, but "
            f"{'the model' if exog is None else 'it'} has {len(covariates.design)}."
        )
    if np.isnan(covariates.design).any():
        raise DataError(f"{name} has a missing value.")
    return covariates


def require_covariate(data: ModelData, name: Any, argument: str) -> None:
    """Raise unless the formula uses the column `name`."""
    variables = data.design.variables
    if name not in variables:
        raise DataError(
            f"{argument} names {name!r}, which is not among the model's covariates: "
            f"{', '.join(map(repr, variables)) or 'it has none'}."
        )


def long_frame(
    labels: pd.DataFrame, at: np.ndarray, numbers: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Return a row for each row of `labels` and each point, from arrays of that shape."""
    columns = {"at": np.tile(at, len(labels))} | {k: v.flatten() for k, v in numbers.items()}
    rows = np.repeat(np.arange(len(labels)), len(at))
    table = {
        f"{name}_" if name in columns else name: column.array.take(rows)
        for name, column in labels.items()
    }
    return pd.DataFrame(table | columns, copy=False)


def printed(table: pd.DataFrame, *alike: list[str]) -> pd.DataFrame:
    """Format a `long_frame`: labels and points as given, and one scale's columns alike."""
    table = table.copy()
    for name in table.loc[:, :"at"].select_dtypes("floating"):
        table[name] = format_given(table[name].to_numpy(float, na_value=np.nan))
    for names in (["estimate", "lower", "upper"], *alike):
        table[names] = format_together(table[names])
    return table
