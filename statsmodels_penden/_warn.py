"""Warnings that point at the caller's line."""

import inspect
import warnings


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning from the first frame outside this package."""
    level, frame = 1, inspect.currentframe()
    inside = (__package__, "functools", "statsmodels")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
