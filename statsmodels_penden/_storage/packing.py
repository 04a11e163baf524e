"""The arrays in a saved state as bytes, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np

_ARRAY = "__array__"


def pack(value: Any) -> Any:
    """Write arrays as bytes: NumPy's own pickles name private modules, which move."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {_ARRAY: (value.dtype.str, value.shape, value.tobytes())}
    return value.item() if isinstance(value, np.generic) else _map(pack, value)


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if type(value) is dict and _ARRAY in value:
        dtype, shape, content = value[_ARRAY]
        return np.frombuffer(content, dtype).reshape(shape).copy()
    return _map(unpack, value)


def _map(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {function(key): function(item) for key, item in value.items()}
    return type(value)(map(function, value)) if type(value) in (list, tuple) else value
