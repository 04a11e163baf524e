"""Checks of single arguments, worded alike for both estimators."""

import numbers
from typing import Any

import numpy as np


def one_of(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    """Return `value` if it is allowed."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Return `value` if it is an integer in range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        limits = f"at least {least}" if most == np.inf else f"between {least} and {most}"
        raise ValueError(f"{name} must be {limits}, not {value}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)
