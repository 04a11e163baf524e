"""Responses and weights that cannot give a density, or say too little about it."""

from __future__ import annotations

import operator

import numpy as np

from ..._data import ModelData, Rows
from ..._warn import warn
from ...exceptions import (
    DataError,
    IdentificationWarning,
    SmallGroupWarning,
)
from .. import tuning
from ..knots.pooled import Pooled
from ..options import Options

_MAX_COUNT = 1e12


def check_count(nobs: float) -> None:
    """Raise if frequency weights cannot be numbers of observations."""
    if not 2 <= nobs <= _MAX_COUNT:
        raise DataError(
            f"freq_weights add up to {nobs:.3g} observations, but a fit needs from 2 to "
            f"{_MAX_COUNT:g}. If they are shares or survey weights rather than counts of rows, "
            "pass them as sampling_weights."
        )


def check_response(data: ModelData, pooled: Pooled, options: Options) -> None:
    """Raise if the response cannot have a density within the support."""
    name, (lower, upper) = data.response_name, options.support
    if not pooled.low < pooled.high:
        seen = (
            f"is constant at {pooled.low!r}" if np.isfinite(pooled.low) else "has no finite value"
        )
        if pooled.intervals is not None and np.isfinite(pooled.low):
            seen = f"has {pooled.low!r} as its only finite end"
        raise DataError(f"The response {name} {seen}, so it has no density to estimate.")
    if not 1e-140 < pooled.high - pooled.low < 1e140:
        raise DataError(
            f"The response {name} runs from {pooled.low:g} to {pooled.high:g}, so its variance "
            "is beyond the range of floating point. Rescale it."
        )
    if pooled.low > lower and pooled.high < upper:
        return
    if pooled.intervals is None and pooled.low >= lower and pooled.high <= upper:
        return

    def count_outside(rows: Rows) -> int:
        top = rows.y if rows.upper is None else rows.upper
        touches = (rows.y < top) & ((top == lower) | (rows.y == upper))
        return int(np.count_nonzero((top < lower) | (rows.y > upper) | touches))

    assert data.rows is not None
    if outside := data.rows.reduce(count_outside, operator.add):
        raise DataError(
            f"{outside} of {data.n_rows} rows of {name} lie outside "
            f"support=({lower:g}, {upper:g}): "
            f"the data run from {pooled.low:g} to {pooled.high:g}. Widen the support or drop them."
        )


def warn_if_uninformative(name: str, pooled: Pooled) -> None:
    """Warn where the data say less than even the smoothest density needs."""
    if pooled.size < tuning.FEWEST_ROWS - 1e-9:
        warn(
            f"{name} has an effective sample size of only {pooled.size:.3g}, so the density "
            "reflects the penalty and the knots, not the data. Use more rows, or trim any "
            "extreme weights.",
            SmallGroupWarning,
        )
    elif len(pooled.tally.values) == 0 and len(pooled.rows) <= 2:
        warn(
            f"{name} has only two brackets, which give their shares but no shape: within them "
            "the density reflects the penalty and the knots. Report only the brackets' "
            "probabilities, or use finer brackets.",
            IdentificationWarning,
        )


def warn_of_constant_cells(data: ModelData, cells: list[np.ndarray]) -> None:
    """Name the groups whose density the data cannot determine."""
    if not cells:
        return
    labels = []
    for groups in cells[:5]:
        table, count = data.groups.iloc[groups], int(data.group_rows[groups].sum())
        fixed = ", ".join(
            f"{name}={table[name].iloc[0]}" for name in table if table[name].nunique() == 1
        )
        labels.append(f"{fixed} ({'1 row' if count == 1 else f'{count} rows'})")
    more = f" and {len(cells) - 5} more" if len(cells) > 5 else ""
    warn(
        f"{data.response_name} has only one value in the group {'; '.join(labels)}{more}. The "
        "density there reflects the penalty and the knots, not the data, and so do its standard "
        "errors. Merge the group with another, or leave it out with subset=.",
        SmallGroupWarning,
    )
