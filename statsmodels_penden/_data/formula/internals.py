"""All that we use of formulaic beyond its documented interface; test_internals.py pins each."""

from __future__ import annotations

import inspect
from typing import Any

from formulaic import FactorValues


def unwrap(value: Any) -> tuple[Any, list[Any] | None, bool, bool]:
    """Take a transform's result out of formulaic's wrapper.

    Return the value, its column names, whether it spans the intercept and whether it is a factor.
    """
    if not isinstance(value, FactorValues):
        return value, None, False, False
    metadata = value.__formulaic_metadata__
    is_factor = metadata.kind.value == "categorical"
    return value.__wrapped__, metadata.column_names, bool(metadata.spans_intercept), is_factor


def takes_state(function: Any) -> bool:
    """Whether a function learns from the data, and keeps that in the argument `_state`."""
    stateful = getattr(function, "__is_stateful_transform__", False)
    return stateful and "_state" in inspect.signature(function).parameters


def kind_of(factor: Any) -> str:
    """How a parsed factor is evaluated: "literal", "lookup" or "python"."""
    return factor.eval_method.value
