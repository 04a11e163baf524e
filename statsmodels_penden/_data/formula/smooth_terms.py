"""`s(...)` in a formula: how it is written."""

from __future__ import annotations

import ast
from dataclasses import dataclass

from statsmodels_penden._data.formula.binding import Binder, call_to
from statsmodels_penden._data.formula.expression import Expression
from statsmodels_penden.exceptions import DataError

_SIZES = range(3, 101)
# A curve gets the large number of splines if the formula has at most two smooths. Otherwise, and in
# a surface, each covariate gets the small number.
_FEW_SMOOTHS, _LARGE_SIZE, _SMALL_SIZE = 2, 20, 10
_USAGE = "Write s(x), s(x, by=g), s(x1, x2) or s(g), with k= for the number of splines."


@dataclass(frozen=True)
class SmoothCall:
    """The `text` of a call, the smooth itself, and the factor that multiplies it."""

    text: str
    smooth: Expression
    by: Expression | None


def read_smooth(binder: Binder, text: str, bare: bool) -> SmoothCall | None:
    """Bind a factor that calls `s`, unless that is the caller's own function."""
    if bare or binder.is_callers_function("s") or (call := call_to("s", text)) is None:
        return None
    label, options = binder.label(text), {each.arg: each.value for each in call.keywords}
    if not 1 <= len(call.args) <= 2 or not set(options) <= {"by", "k"}:
        raise DataError(f"Cannot read {label}. {_USAGE}")
    size = binder.option_value(options.get("k"))
    if "k" in options and size not in _SIZES:
        raise DataError(f"In {label}, k must be a whole number from {_SIZES[0]} to {_SIZES[-1]}.")
    inner = ", ".join(map(ast.unparse, call.args))
    if len(call.args) == 2:
        if inner.count("C(") or len(set(map(ast.unparse, call.args))) == 1:
            raise DataError(f"{label} needs two different numbers. For a factor, use by=.")
        inner = f"np.column_stack([{inner}])"
    smooth = binder.factor(inner, bare=False)
    by = binder.factor(ast.unparse(options["by"]), bare=False) if "by" in options else None
    call.keywords = [each for each in call.keywords if each.arg != "by"]
    smooth.label, smooth.smooth = binder.label(ast.unparse(call)), int(size or 0)
    return SmoothCall(label, smooth, by)


def default_size(n_smooths: int, n_covariates: int) -> int:
    """The number of splines per covariate: fewer where more would cost more than they gain."""
    return _LARGE_SIZE if n_smooths <= _FEW_SMOOTHS and n_covariates == 1 else _SMALL_SIZE
