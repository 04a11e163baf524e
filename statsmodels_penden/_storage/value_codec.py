"""Labels, indexes and the values that a formula uses, as builtins and plain arrays.

Scalars, lists and numeric arrays stand for themselves. Everything else is a tuple of a tag and
its parts. The tags are part of the saved format.
"""

from __future__ import annotations

import builtins
import dis
import importlib
import marshal
import pickle
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_penden.exceptions import DataError


@dataclass
class Unavailable:
    """Stands for a value that could not be saved or loaded; only a formula that needs it fails."""

    reason: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise DataError(self.reason)


def encode_value(value: Any, enclosing: tuple[Any, ...] = ()) -> Any:
    """Encode a value. `enclosing` lists the functions being encoded, to notice recursion."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if type(value) is np.ndarray:
        return value if value.dtype.kind != "O" else ("objects", encode_value(value.tolist()))
    if type(value) in (list, tuple):
        items = [item if type(item) is str else encode_value(item, enclosing) for item in value]
        return items if type(value) is list else ("tuple", items)
    if type(value) is dict:
        return ("dict", encode_value(list(value)), encode_value(list(value.values()), enclosing))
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
        return ("vectorize", encode_value(value.pyfunc, enclosing), value.otypes)
    if isinstance(value, types.FunctionType) and not _is_installed(value):
        if value in enclosing:
            return ("enclosing", enclosing.index(value))
        return _encode_function(value, (*enclosing, value))
    try:
        return ("pickle", pickle.dumps(value, protocol=4))
    except Exception as error:
        return ("unavailable", f"a {type(value).__name__} could not be saved ({error})")


def decode_value(plain: Any, enclosing: tuple[Any, ...] = ()) -> Any:
    """Decode what `encode_value` made."""
    if isinstance(plain, list):
        return [item if type(item) is str else decode_value(item, enclosing) for item in plain]
    if not isinstance(plain, tuple):
        return plain
    tag, *parts = plain
    if tag == "enclosing":
        return enclosing[parts[0]]
    if tag == "function":
        return _decode_function(enclosing, *parts)
    parts = decode_value(parts, enclosing)
    if tag not in ("module", "pickle"):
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
    "vectorize": np.vectorize,
    "unavailable": Unavailable,
}


def _is_installed(function: types.FunctionType) -> bool:
    """Whether another process can import this function, as it cannot one from a script."""
    module = sys.modules.get(function.__module__)
    if getattr(module, function.__qualname__, None) is not function:
        return False
    path = getattr(module, "__file__", None) or ""
    standard = function.__module__.partition(".")[0] in sys.stdlib_module_names
    return function.__module__ != "__main__" and (standard or "-packages" in path)


def _global_names(code: types.CodeType) -> set[str]:
    loaded = {op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"}
    inner = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return loaded.union(*map(_global_names, inner))


def _encode_function(function: types.FunctionType, enclosing: tuple[Any, ...]) -> tuple[Any, ...]:
    """A user's function by value: its code, and the variables that the code reads."""
    names = sorted(_global_names(function.__code__) & function.__globals__.keys())
    parts = {
        "globals": {name: function.__globals__[name] for name in names},
        "closure": [cell.cell_contents for cell in function.__closure__ or ()],
        "defaults": function.__defaults__,
        "kwdefaults": function.__kwdefaults__,
        "attributes": dict(vars(function)),
    }
    code = marshal.dumps(function.__code__)
    return ("function", sys.implementation.cache_tag, code, encode_value(parts, enclosing))


def _decode_function(enclosing: tuple[Any, ...], python: str, compiled: bytes, plain: Any) -> Any:
    if python != sys.implementation.cache_tag:
        return Unavailable(f"it is a function saved by another version of Python ({python})")
    code = marshal.loads(compiled)
    cells = tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(code, {"__builtins__": builtins}, closure=cells)
    parts = decode_value(plain, (*enclosing, function))
    function.__globals__.update(parts["globals"])
    function.__defaults__, function.__kwdefaults__ = parts["defaults"], parts["kwdefaults"]
    vars(function).update(parts["attributes"])
    for cell, value in zip(cells, parts["closure"], strict=True):
        cell.cell_contents = value
    return function
