"""Whether a variable is a factor, what its levels are, and what can be wrong with them."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_penden._data.columns import Column, are_whole, count_rows, listing
from statsmodels_penden._data.formula.contrasts import Sum, Treatment
from statsmodels_penden._data.formula.expression import Expression
from statsmodels_penden._warn import warn
from statsmodels_penden.exceptions import DataError, ModelSizeError, SimilarLevelsWarning

MAX_COLUMNS = 500

# Up to this many levels, text such as "1978" is taken for labels and not for misread numbers, and a
# factor is never refused as an ID.
FEW_LEVELS = 20


class TooManyLevelsError(DataError, ModelSizeError):
    """A factor has too many levels: a fault of the data, and of the model's size."""


def is_factor(expression: Expression, column: Column) -> bool:
    return expression.marked or column.kind != "number"


def screen_factor(expression: Expression, column: Column) -> None:
    """Refuse a factor if these rows, which may be a few of many, already show too many levels."""
    if expression.smooth is not None:
        return
    if is_factor(expression, column) and len(pd.unique(column.values)) > MAX_COLUMNS:
        _require_labels(expression, column)
        raise _too_many(column.name, f"more than {MAX_COLUMNS} levels, which is the limit")


def factor_options(expression: Expression) -> tuple[Any, list[Any] | None, bool]:
    """The contrasts, the levels and `spans_intercept`, as given to `C()`."""

    def options(contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
        return (
            contrasts,
            None if levels is None else pd.Index(levels).tolist(),
            bool(spans_intercept),
        )

    if expression.options is None:
        return options()
    if expression.options.columns:
        raise DataError(
            f"The options of {expression.label} use the column {expression.options.columns[0]!r}. "
            "Write a level in quotes, and join two factors with * or :."
        )
    ours = {each.__name__: each for each in (Sum, Treatment)}
    return expression.options.run({}, _options=options, **ours | expression.options.constants)


def factor_levels(expression: Expression, column: Column, n_observations: float) -> list[Any]:
    """The levels that occur, in order, after checking that they are fit to be levels."""
    screen_factor(expression, column)
    _require_labels(expression, column)
    levels = column.used_levels()
    # A random effect is meant for many small levels, so it may have more.
    share = 1 / 2 if expression.smooth is None else 0.9
    if len(levels) > max(FEW_LEVELS, share * n_observations):
        raise _too_many(column.name, f"{len(levels)} levels in {count_rows(n_observations)}")
    if column.values.dtype.kind == "f" and are_whole(np.array(levels)):
        levels = [int(level) for level in levels]  # one missing value makes integers floats
    if (listed := factor_options(expression)[1]) is not None:
        if unlisted := [level for level in levels if level not in listed]:
            raise DataError(
                f"{column.name!r} has values that {expression.label} does not list: "
                f"{listing(unlisted)}. Add them, or leave their rows out."
            )
        levels.sort(key=listed.index)
    _warn_of_similar(column.name, levels)
    return levels


def _require_labels(expression: Expression, column: Column) -> None:
    """Without `C()`, dates and numbers stored as text were hardly meant as levels."""
    if expression.marked:
        return
    remedy = f"If each value is a level, write C({expression.label})."
    if column.kind == "date":
        raise DataError(f"{column.not_numbers()} {remedy}")
    if column.holds_text_numbers():
        levels = column.used_levels()
        if len(levels) > FEW_LEVELS or not all(str(level).isdigit() for level in levels):
            raise DataError(f"{column.not_numbers()} {remedy}")


def _too_many(name: str, size: str) -> TooManyLevelsError:
    return TooManyLevelsError(
        f"The factor {name!r} has {size}; it looks like an ID column or a continuous variable. "
        "Leave it out, merge its levels, or use it as a number without C(). If rows share its "
        "levels, s(C(...)) makes them random effects."
    )


def _warn_of_similar(name: str, levels: list[Any]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[str(level).strip().casefold()].append(level)
    if similar := [alike for alike in spellings.values() if len(alike) > 1]:
        warn(
            f"{name!r} has levels that differ only by case or surrounding spaces, and are fitted "
            f"as separate groups: {listing(similar, 5)}. To merge them, apply "
            ".str.strip().str.lower() to the column.",
            SimilarLevelsWarning,
        )
