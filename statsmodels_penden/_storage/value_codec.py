"""Labels, indexes and the values that a formula uses, as builtins and plain arrays.

Scalars, lists and numeric arrays stand for themselves. Everything else is a tuple of a tag and
its parts. The tags are part of the saved format.
"""

from __future__ import annotations

import importlib
import pickle
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_penden._storage import callables
from statsmodels_penden.exceptions import DataError


@dataclass
class Unavailable:
    """Stands for a value that could not be saved or loaded; only a formula that needs it fails."""

    reason: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise DataError(self.reason)


def encode_value(value: Any) -> Any:
    """Return the plain form of a value. What cannot be saved is marked as unavailable."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if type(value) is np.ndarray:
        return value if value.dtype.kind != "O" else ("objects", encode_value(value.tolist()))
    if type(value) in (list, tuple):
        items = [item if type(item) is str else encode_value(item) for item in value]
        return items if type(value) is list else ("tuple", items)
    if type(value) is dict:
        return ("dict", encode_value(list(value)), encode_value(list(value.values())))
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Series):
        return ("series", _encode_index(pd.Index(value)), _encode_index(value.index))
    if isinstance(value, pd.DataFrame):
        columns = [_encode_index(pd.Index(column)) for _, column in value.items()]
        return ("frame", columns, _encode_index(value.columns), _encode_index(value.index))
    if isinstance(value, pd.Timestamp):
        return ("first", _encode_index(pd.Index([value])))
    if isinstance(value, pd.Interval):
        return ("interval", encode_value(value.left), encode_value(value.right), value.closed)
    if isinstance(value, pd.Period):
        return ("period", value.ordinal, value.freqstr)
    if isinstance(value, types.ModuleType):
        return ("module", value.__name__)
    if isinstance(value, Unavailable):
        return ("unavailable", value.reason)
    if isinstance(value, np.vectorize):
        excluded = encode_value(list(value.excluded))
        return ("vectorize", encode_value(value.pyfunc), value.otypes, excluded, value.signature)
    try:
        content = callables.dumps(value)
    except Exception as error:
        return ("unavailable", f"a {type(value).__name__} could not be saved ({error})")
    # A function that is saved with its bytecode runs only in the same version of Python.
    has_code = b"cloudpickle" in content
    return ("code", sys.implementation.cache_tag, content) if has_code else ("pickle", content)


def decode_value(plain: Any, enclosing: tuple[Any, ...] = ()) -> Any:
    """Decode what `encode_value` made, now or in format 1.

    Only format 1 has the tags "function" and "enclosing". The second is a function's reference to
    itself or to an outer function, by position among those `enclosing` it.
    """
    if isinstance(plain, list):
        return [item if type(item) is str else decode_value(item, enclosing) for item in plain]
    if not isinstance(plain, tuple):
        return plain
    tag, *parts = plain
    if tag == "enclosing":
        return enclosing[parts[0]]
    if tag in ("function", "code") and (python := parts.pop(0)) != sys.implementation.cache_tag:
        return Unavailable(f"it is a function saved by another version of Python ({python})")
    if tag == "function":
        return callables.function_of_version_1(
            parts[0], lambda function: decode_value(parts[1], (*enclosing, function))
        )
    parts = decode_value(parts, enclosing)
    if tag not in ("module", "pickle", "code"):
        return _DECODERS[tag](*parts)
    try:
        return importlib.import_module(*parts) if tag == "module" else pickle.loads(*parts)
    except Exception as error:
        return Unavailable(f"it could not be loaded ({error})")


def _encode_index(index: pd.Index) -> tuple[Any, ...]:
    name = encode_value(index.name)
    if isinstance(index, pd.RangeIndex):
        return ("range", index.start, index.stop, index.step, name)
    if isinstance(index, pd.MultiIndex):
        levels = [_encode_index(level) for level in index.levels]
        return (
            "multi",
            levels,
            [np.array(c) for c in index.codes],
            encode_value(list(index.names)),
        )
    if isinstance(index, pd.CategoricalIndex):
        categories = _encode_index(index.categories)
        return ("categorical", np.array(index.codes), categories, bool(index.ordered), name)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return ("zoned", index.tz_convert(None).to_numpy(), str(index.tz), name)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return ("index", np.array(index), name)
    return ("index", encode_value(index.tolist()), name)


def _decode_frame(columns: list[pd.Index], names: pd.Index, index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame({i: column.array for i, column in enumerate(columns)}, index=index)
    return frame.set_axis(names, axis=1)


_DECODERS: dict[str, Callable[..., Any]] = {
    "tuple": tuple,
    "objects": lambda items: np.array(items, dtype=object),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categorical": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered=ordered), name=name
    ),
    "zoned": lambda utc, zone, name: pd.DatetimeIndex(utc, tz="UTC", name=name).tz_convert(zone),
    "series": lambda values, index: pd.Series(values.array, index=index, name=values.name),
    "frame": _decode_frame,
    "first": lambda index: index[0],
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "vectorize": lambda function, otypes, excluded=None, signature=None: np.vectorize(
        function, otypes, excluded=excluded, signature=signature
    ),
    "unavailable": Unavailable,
}
