"""The left side of a formula: exact values, or the two ends of intervals."""

from __future__ import annotations

import math

import numpy as np

from statsmodels_penden._data.columns import count_rows
from statsmodels_penden._data.expression import Columns, Expression
from statsmodels_penden.exceptions import DataError

# The lowest and highest of the lower ends, then of the upper ends; for exact values, twice the same.
Extent = tuple[float, float, float, float]


def evaluate_response(
    ends: list[Expression], columns: Columns, size: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, or the lower and upper ends, on complete rows. They may be the caller's memory."""
    if len(ends) == 1:
        return ends[0].evaluate_column(columns, size).numbers(), None
    lower, upper = (end.evaluate_column(columns, size, finite=False).numbers() for end in ends)
    faults = {
        f"{ends[0].name!r} is above {ends[1].name!r}": lower > upper,
        "both ends are the same infinity": (lower == upper) & np.isinf(lower),
    }
    for fault, rows in faults.items():
        if rows.any():
            first = rows.argmax()
            raise DataError(
                f"In Interval(lower, upper), {fault} in {count_rows(rows.sum())}, such as "
                f"({lower[first]:g}, {upper[first]:g}). The lower end comes first; write -inf for "
                "an open lower end and inf for an open upper end."
            )
    return lower, upper


def extent_of(lower: np.ndarray, upper: np.ndarray | None) -> Extent:
    extent = float(lower.min()), float(lower.max())
    return (
        (*extent, *extent) if upper is None else (*extent, float(upper.min()), float(upper.max()))
    )


def require_variation(name: str, extent: Extent) -> None:
    """Refuse a variable that cannot have a density."""
    low, high, upper_low, upper_high = extent
    # Values a few rounding errors apart, such as 0.3 and 0.1 + 0.2, are the same value.
    if all(
        a == b or b - a <= 4 * math.ulp(min(abs(a), abs(b))) for a, b in (extent[:2], extent[2:])
    ):
        value = repr(low) if low == upper_low else f"the interval ({low!r}, {upper_high!r})"
        raise DataError(
            f"{name!r} is constant: every row has {value}. A density needs values that vary."
        )
    if high == -math.inf or upper_low == math.inf:
        raise DataError(f"Every row of {name!r} is open on the same side, so no density fits best.")
