"""The complete, positively weighted rows of the columns that a formula uses, under one mask."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_penden._data.columns import Column, complete_rows, count_rows, find_column
from statsmodels_penden._data.formula.expression import columns_of
from statsmodels_penden._data.formula.levels import screen_factor
from statsmodels_penden._data.formula.parsing import ParsedFormula
from statsmodels_penden._data.formula.response import Response
from statsmodels_penden._data.formula.rowwise import freeze, isolate
from statsmodels_penden._data.selection import Selection
from statsmodels_penden._warn import warn
from statsmodels_penden.exceptions import DataError, DensityWarning

# Above twice this many rows, a factor is screened on a sample before all of it is coded.
SCREENED_ROWS = 10_000


@dataclass(frozen=True)
class RowOptions:
    """The options that decide which rows count, and how much."""

    subset: Any
    missing: str
    freq_weights: Any
    sampling_weights: Any = None

    def __post_init__(self) -> None:
        if self.missing not in ("drop", "raise", "none"):
            raise ValueError(f"missing must be 'drop' or 'raise', not {self.missing!r}.")
        if self.freq_weights is not None and self.sampling_weights is not None:
            raise DataError("Give either freq_weights or sampling_weights, not both.")

    @property
    def weight_kind(self) -> str | None:
        if self.freq_weights is not None:
            return "frequency"
        return None if self.sampling_weights is None else "sampling"

    @property
    def weights(self) -> Any:
        return self.sampling_weights if self.freq_weights is None else self.freq_weights

    def n_observations(self, n_rows: int, weights: np.ndarray | None) -> float:
        """The number of rows that the data stand for, which tells a factor from an ID."""
        repeated = self.weight_kind == "frequency"
        return max(n_rows, weights.sum()) if repeated and weights is not None else n_rows


@dataclass
class KeptRows:
    """The kept rows. `lost` says, by column, how many rows were dropped for a missing value."""

    selection: Selection
    columns: dict[str, Column]
    weights: np.ndarray | None
    n_dropped: int
    lost: dict[str, int]

    def __len__(self) -> int:
        return len(self.selection)


def keep_rows(parsed: ParsedFormula, frame: pd.DataFrame, options: RowOptions) -> KeptRows:
    """Apply the subset, and drop rows with a missing value or zero weight.

    The formula's expressions then learn their summaries and states from the rows that are left.
    """
    selection, weights = _weigh(Selection.of_subset(frame, options.subset), options)
    _screen(parsed, selection)
    columns = {name: selection.column(name) for name in columns_of(parsed.expressions)}
    repeated = options.weight_kind == "frequency"
    for expression in parsed.expressions:
        isolate(expression, columns, repeated=repeated)
    columns = {name: columns[name] for name in columns_of(parsed.expressions)}

    checked = [*columns.values(), *([] if weights is None else [weights])]
    lost, n_dropped = {}, 0
    if (keep := complete_rows(checked)) is not None:
        lost = {c.name: int(np.count_nonzero(m)) for c in checked if (m := c.missing()) is not None}
    if len(unknown := _unbounded_rows(parsed, columns, keep)):
        keep = np.ones(len(selection), bool) if keep is None else keep.copy()
        keep[unknown], lost[f"{parsed.response_name} = (-inf, inf)"] = False, len(unknown)
    if keep is not None:
        if options.missing != "drop":
            raise DataError(f"Values are missing: {_describe(lost)}. Pass missing='drop'.")
        _warn_of_missing_ends(parsed, columns)
        n_dropped = len(keep) - int(np.count_nonzero(keep))
        selection = selection.narrow(keep)
        columns = {name: column[keep] for name, column in columns.items()}
        weights = None if weights is None else weights[keep]

    values = None if weights is None else owned(weights.values, selection)
    if len(selection):
        for expression in parsed.expressions:
            freeze(expression, columns, values if repeated else None)
    return KeptRows(selection, columns, values, n_dropped, lost)


def _warn_of_missing_ends(parsed: ParsedFormula, columns: dict[str, Column]) -> None:
    """Warn of intervals that lack one end.

    Other software reads a missing end as open. Here the row is dropped, which cuts off a tail.
    """
    names = columns_of(parsed.response)
    if [len(end.columns) for end in parsed.response] != [1, 1] or len(names) != 2:
        return
    lower, upper = (False if (m := columns[name].missing()) is None else m for name in names)
    if count := int(np.count_nonzero(lower ^ upper)):
        warn(
            f"{parsed.response_name} has one end missing in {count_rows(count)}, left out as "
            "missing values. If such an end is open, as at a top code, that cuts off the tail: "
            "write inf for an open upper end, and -inf for an open lower end.",
            DensityWarning,
        )


def _unbounded_rows(
    parsed: ParsedFormula, columns: dict[str, Column], complete: np.ndarray | None
) -> np.ndarray:
    """The positions of the intervals that are open at both ends, which are missing values."""
    if len(parsed.response) != 2 or not (names := columns_of(parsed.response)):
        return np.empty(0, np.intp)
    inputs = {
        name: columns[name] if complete is None else columns[name][complete] for name in names
    }
    if not (size := len(inputs[names[0]])):
        return np.empty(0, np.intp)
    ends = [end.copy() for end in parsed.response]
    for end in ends:
        freeze(end, inputs)
    response = Response.evaluate(ends, inputs, size)
    found = np.flatnonzero(np.isneginf(response.lower.values) & np.isposinf(response.upper.values))
    return found if complete is None else np.flatnonzero(complete)[found]


def owned(values: np.ndarray, selection: Selection) -> np.ndarray:
    """Values that the caller cannot change later. Selecting rows has already copied them."""
    return values.copy() if selection.which is None else values


def no_rows_left(n_given: int, lost: dict[str, int]) -> DataError:
    if n_given == 0:
        return DataError("The data are empty: they have no rows.")
    if lost:
        return DataError(f"No rows are left after dropping missing values: {_describe(lost)}.")
    return DataError("No rows are left: the subset is empty, or all of its weights are zero.")


def _describe(lost: dict[str, int]) -> str:
    return ", ".join(f"{name!r} in {count_rows(count)}" for name, count in lost.items())


def _weigh(selection: Selection, options: RowOptions) -> tuple[Selection, Column | None]:
    """Check the weights, and leave out the rows whose weight is zero."""
    if options.weight_kind is None:
        return selection, None
    option = "freq_weights" if options.weight_kind == "frequency" else "sampling_weights"
    given = selection.values(options.weights, option)
    name = option if given.name == option else f"{option}={given.name}"
    values = given.as_numbers().values
    weights = Column(name, "number", values)
    weights.require_finite()
    largest = weights.extent[1]
    if largest > 1e150 or 0 < largest < 1e-140:  # their squares must stay finite and positive
        size = "as large as" if largest > 1 else "no larger than"
        raise DataError(f"{name!r} is {size} {largest:g}. Rescale the weights.")
    if weights.extent[0] > 0:
        return selection, weights
    if count := int(np.count_nonzero(values < 0)):
        raise DataError(
            f"{name!r} is negative in {count_rows(count)}, down to {np.nanmin(values):g}. "
            "Weights must be zero or more."
        )
    if values.all():
        return selection, weights
    return selection.narrow(values != 0), weights[values != 0]


def _screen(parsed: ParsedFormula, selection: Selection) -> None:
    """Refuse an ID column from a few rows, before the slow work of coding it."""
    plain = [e for e in parsed.factors.values() if e.column is not None]
    if len(selection.frame) < 2 * SCREENED_ROWS or not plain:
        return
    frame, which = selection.frame, selection.which
    if which is None:
        few = np.arange(0, len(frame), len(frame) // SCREENED_ROWS)
    else:
        positions = np.flatnonzero(which) if which.dtype == bool else which
        few = positions[:: len(positions) // SCREENED_ROWS + 1]
    names = columns_of(parsed.expressions)
    columns = {name: Column.read(find_column(frame, name).iloc[few], name) for name in names}
    keep = complete_rows(list(columns.values()))
    for expression in plain:
        column = columns[expression.columns[0]]
        screen_factor(expression, column if keep is None else column[keep])
