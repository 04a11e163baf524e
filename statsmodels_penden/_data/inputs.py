"""The containers that users pass, turned into pandas frames and NumPy arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_penden._data.columns import Column
from statsmodels_penden.exceptions import DataError


def library_of(data: Any) -> str:
    """The package that defines the type of `data`, found without importing anything."""
    return type(data).__module__.partition(".")[0]


def is_dask(data: Any) -> bool:
    return library_of(data) in ("dask", "dask_expr")


def is_table(data: Any) -> bool:
    """Whether `data` has named columns."""
    return isinstance(data, Mapping) or hasattr(type(data), "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """A table as a pandas frame, to which columns can be added without touching the caller's."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if is_dask(data):
        raise DataError(
            "A Dask frame can only be given as the data of PenDensity.from_formula. "
            "Here, call .compute() on it first."
        )
    if library_of(data) == "polars" and hasattr(data, "lazy"):
        table = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({part.name: _from_polars(part) for part in table}, copy=False)
    if hasattr(data, "to_pandas") and hasattr(data, "column_names"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        return _from_mapping(data)
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data)
    raise DataError(
        "Expected a table with named columns (a pandas or polars frame, or a dict), "
        f"but got {type(data).__name__}."
    )


def as_new_frame(data: Any) -> pd.DataFrame:
    """New rows as a frame; a Series is one row, and None is one row without columns."""
    if data is None:
        return pd.DataFrame(index=pd.RangeIndex(1))
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    return as_frame(data)


def as_vector(values: Any, what: str) -> Any:
    """One value per row, as a pandas Series if it was one, and otherwise as an array."""
    if is_dask(values):
        raise DataError(f"{what} is a Dask collection. Call .compute() on it first.")
    if library_of(values) == "polars":
        values = as_frame(values) if hasattr(values, "lazy") else _from_polars(values)
        values = values.to_numpy() if isinstance(values, pd.DataFrame) else values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, pd.Index):
        return values.to_flat_index().array
    if isinstance(values, np.ma.MaskedArray):
        numeric = values.dtype.kind in "iuf"
        values = np.where(values.mask, np.nan if numeric else None, values.data)  # type: ignore[arg-type]
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"{what} must have one value per row: {error}") from None
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, dtype=object)  # or NumPy would turn NaN into "nan"
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(f"{what} must be one column of values, but has shape {array.shape}.")
    return array


def response_array(values: Any, name: str) -> np.ndarray:
    """Points at which to evaluate, as a new 1-d float array. NaN and infinities pass."""
    if values is None:
        raise DataError(f"{name} must be a number or a list of numbers, not None.")
    vector = as_vector(
        [values] if pd.api.types.is_scalar(values) or _is_0d(values) else values, name
    )
    return np.array(Column.read(vector, name).numbers())


def _is_0d(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 0


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    columns = {
        name: as_vector(values, f"Column {name!r}") if pd.api.types.is_list_like(values) else values
        for name, values in data.items()
    }
    lengths = {name: len(v) for name, v in columns.items() if pd.api.types.is_list_like(v)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns have different lengths: {lengths}.")
    return pd.DataFrame(columns, index=None if lengths else pd.RangeIndex(1), copy=False)


def _from_polars(series: Any) -> Any:
    dtype = type(series.dtype).__name__
    if dtype in ("Enum", "String", "Categorical"):
        import polars

        if dtype != "Enum":
            series = series.cast(polars.String)
            series = series.cast(polars.Enum(series.drop_nulls().unique().sort()))
        codes = series.to_physical().cast(polars.Int32).fill_null(-1).to_numpy()
        levels = pd.Index(series.dtype.categories.to_list())
        coded = pd.Categorical.from_codes(codes, levels, ordered=dtype == "Enum")
        return np.asarray(coded, dtype=object) if dtype == "String" else coded
    if getattr(series.dtype, "time_zone", None):
        return pd.array(series.to_list())
    return series.to_numpy()
