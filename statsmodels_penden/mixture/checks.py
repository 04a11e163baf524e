"""What the data or the fit say against the model: errors, and warnings with their remedies."""

from __future__ import annotations

import operator

import numpy as np

from .._data import ModelData, Rows
from .._warn import warn
from ..exceptions import (
    DataError,
    DiscreteDataWarning,
    IdentificationWarning,
    ResolutionWarning,
    SmallGroupWarning,
)
from .knots.pooled import Pooled
from .layout import Layout
from .options import Options

_MAX_COUNT = 1e12
_FEWEST_ROWS = 5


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


def warn_if_counts_are_traced(data: ModelData, edf: float, n_basis: int) -> None:
    """Warn where large frequency weights have let the fit follow single rows."""
    average = data.group_weights.sum() / data.n_rows
    if data.weight_kind == "frequency" and average > 20 and edf > n_basis / 2:
        warn(
            f"Each row counts {average:.3g} times on average, and the density follows single rows "
            f"(edf {edf:.0f}). If the weights are population sizes, pass them as "
            "sampling_weights; if the values are the midpoints of bins, pass rounding=.",
            DiscreteDataWarning,
        )


def warn_if_uninformative(name: str, pooled: Pooled) -> None:
    """Warn where the data say less than even the smoothest density needs."""
    if pooled.size < _FEWEST_ROWS - 1e-9:
        warn(
            f"{name} has an effective sample size of only {pooled.size:.3g}, so the density "
            "reflects the penalty and the knots, not the data. Use more rows, or trim any "
            "extreme weights.",
            SmallGroupWarning,
        )
    elif len(pooled.exact) == 0 and len(pooled.rows) <= 2:
        warn(
            f"{name} has only two brackets, which give their shares but no shape: within them "
            "the density reflects the penalty and the knots. Report only the brackets' "
            "probabilities, or use finer brackets.",
            IdentificationWarning,
        )


def warn_if_discrete(name: str, pooled: Pooled, layout: Layout, rounding: float | None) -> None:
    """Warn of a point mass, and of values on a grid that is coarser than the knots."""
    values, counts = pooled.exact.y, pooled.exact.weights
    assert counts is not None
    if rounding is not None or len(values) == 0:
        return
    messages = []
    top = int(counts.argmax())
    share = counts[top] / pooled.size
    if (share >= 0.1 and counts[top] >= 10) or (share >= 0.5 and counts[top] >= 2):
        # The table holds averages, in which a zero picks up rounding error.
        value = values[top] * (abs(values[top]) > 1e-13 * (pooled.high - pooled.low)) + 0.0
        messages.append(
            f"{share:.0%} of {name} equals {value:.10g}. A density cannot hold a point "
            "mass, so the height of the peak there is arbitrary. Fit the other rows with subset=, "
            "mark censored rows with Interval(lower, upper), or pass rounding= if it was rounded."
        )
    if len(values) > 1:
        gaps = np.diff(values)
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        edges = layout.basis.edges
        spacing = np.interp(values, (edges[1:] + edges[:-1]) / 2, np.diff(edges))
        isolated = (counts >= 3) & (nearest > spacing)
        if np.count_nonzero(isolated) >= 2 and counts[isolated].sum() > 0.3 * pooled.size:
            step = nearest[isolated].min()
            messages.append(
                f"{name} takes {len(values)} distinct values, in steps of {step:.4g}, coarser "
                f"than the knots ({np.median(spacing[isolated]):.3g} apart), so the density may "
                f"be a comb of spikes. Pass rounding={step:.4g} if it was rounded to that width."
            )
    if messages:
        warn(" ".join(messages), DiscreteDataWarning)


def warn_if_rounded_before_transform(data: ModelData, rounding: float | None) -> None:
    """Warn where `rounding` seems meant for the column, but applies to a transform of it."""
    if rounding is None or len(data.design.ends) > 1 or data.design.ends[0].column is not None:
        return

    def is_off_grid(rows: Rows) -> bool:
        steps = (rows.y - rows.y[0]) / rounding
        return bool((np.abs(steps - np.rint(steps)) > 0.1).any())

    assert data.rows is not None
    if data.rows.reduce(is_off_grid, operator.or_):
        warn(
            f"rounding={rounding:g} applies to {data.response_name}, whose values are not in steps "
            "of that width. If the column was rounded before the transform, transform the ends "
            "instead, as in Interval(np.log(y - 0.5), np.log(y + 0.5)).",
            DiscreteDataWarning,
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


def warn_if_unresolved(name: str, pooled: Pooled, layout: Layout) -> None:
    """Warn where the bulk of the data is narrower than the components."""
    first, median, third = pooled.quantile([0.25, 0.5, 0.75])
    if pooled.size < 20 or pooled.points[1].max() > 0.1:
        return
    basis = layout.basis
    width = np.sqrt(np.interp(median, basis.means, basis.variances))
    # A single component's quartiles are 1.35 standard deviations apart.
    if third - first < 1.35 * width:
        warn(
            f"The middle half of {name} spans {third - first:.3g}, less than one component "
            f"({1.35 * width:.3g}), so the density is too flat there. Use B-splines with "
            "knots='auto', or raise n_basis.",
            ResolutionWarning,
        )
