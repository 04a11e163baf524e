"""The left side of a formula: exact values, or the two ends of intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from statsmodels_penden._data.columns import Column, count_rows, find_column
from statsmodels_penden._data.formula.expression import Columns, Expression
from statsmodels_penden.exceptions import DataError

# The lowest and highest of the lower ends, then of the upper ends.
Extent = tuple[float, float, float, float]


@dataclass(frozen=True)
class Response:
    """Two columns of float64, which are the same one for an exact response."""

    lower: Column
    upper: Column

    @classmethod
    def evaluate(cls, ends: list[Expression], columns: Columns, size: int) -> Response:
        """The response of `size` complete rows."""
        exact = len(ends) == 1
        found = [
            end.evaluate_column(columns, size, finite=exact).as_numbers(booleans=False)
            for end in ends
        ]
        if not exact:
            _require_intervals(*found)
        return cls(found[0], found[-1])

    @property
    def extent(self) -> Extent:
        return self.lower.extent + self.upper.extent

    @property
    def is_exact(self) -> bool:
        return self.lower is self.upper or np.array_equal(self.lower.values, self.upper.values)


def ends_of(response: Expression, frame: pd.DataFrame) -> list[Expression]:
    """The response, or both its ends if it is a column of intervals, as from `pd.cut`."""
    if response.column is None:
        return [response]
    dtype = find_column(frame, response.column).dtype
    if not isinstance(getattr(dtype, "categories", None), pd.IntervalIndex) and not isinstance(
        dtype, pd.IntervalDtype
    ):
        return [response]
    codes = (
        f"{response.code}.map(lambda each: each.{end}).astype(float)" for end in ("left", "right")
    )
    return [replace(response.copy(), code=code) for code in codes]


def _require_intervals(lower: Column, upper: Column) -> None:
    low, high = lower.values, upper.values
    faults = {
        f"{lower.name!r} is above {upper.name!r}": low > high,
        "both ends are the same infinity": (low == high) & np.isinf(low),
    }
    for fault, rows in faults.items():
        if rows.any():
            first = rows.argmax()
            raise DataError(
                f"In Interval(lower, upper), {fault} in {count_rows(rows.sum())}, such as "
                f"({low[first]:g}, {high[first]:g}). The lower end comes first; write -inf for "
                "an open lower end and inf for an open upper end."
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
