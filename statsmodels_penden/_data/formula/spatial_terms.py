"""`plane(...)` and `sphere(...)` in the formula of a joint density: how they are written."""

from __future__ import annotations

import ast
from dataclasses import dataclass

from statsmodels_penden._data.formula.binding import Binder, call_to
from statsmodels_penden._data.formula.expression import Expression
from statsmodels_penden.exceptions import DataError

_MOST_ORDER = 4


@dataclass(frozen=True)
class SpatialCall:
    """The `text` of a call, its kernel, and its columns."""

    text: str
    kernel: str
    order: int
    columns: list[Expression]


def read_spatial(binder: Binder, text: str, bare: bool) -> SpatialCall | None:
    """Bind a factor that calls `plane` or `sphere`, unless that is the caller's own function."""
    name = text.partition("(")[0].strip()
    if bare or name not in ("plane", "sphere") or binder.is_callers_function(name):
        return None
    if (call := call_to(name, text)) is None:
        return None
    label, options = binder.label(text), {each.arg: each.value for each in call.keywords}
    if not call.args or set(options) - {"order"} or (name == "sphere" and len(call.args) != 2):
        raise DataError(
            f"Cannot read {label}. Write plane(east, north) or sphere(lat, lon), with order=."
        )
    # A thin-plate spline exists only if its order is above half its number of columns.
    least = len(call.args) // 2 + 1
    order = binder.option_value(options["order"]) if "order" in options else max(least, 2)
    if order not in range(least, _MOST_ORDER + 1):
        raise DataError(f"In {label}, order must be a whole number from {least} to {_MOST_ORDER}.")
    columns = [binder.factor(ast.unparse(each), bare=False) for each in call.args]
    return SpatialCall(label, "sphere" if name == "sphere" else "thin_plate", int(order), columns)
