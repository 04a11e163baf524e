"""Keep a few values far from the rest from deciding the knots and the smoothing of the bulk."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._data.rows import Rows, RowSource, Table, combine_any
from ..basis import BSplineBasis
from ..layout import Layout
from ..options import Options
from .pooled import Pooled, pool

# Outliers lie beyond a gap this many times as wide as all the data before it.
_GAP = 5.0
# Among outliers, each knot is about this factor further from the bulk than the one before.
_GROWTH = 1.3
_MAX_INTERVALS = 8


@dataclass(frozen=True)
class _Between:
    """The rows of a source whose exact response lies between two values."""

    source: RowSource
    low: float
    high: float
    known_range: None = None

    def reduce(
        self, tabulate: Callable[[Rows], Table], combine: Callable[[Table, Table], Table]
    ) -> Table:
        low, high = self.low, self.high
        tables = self.source.reduce(
            lambda rows: (
                [tabulate(kept)] if len(kept := rows[(rows.y > low) & (rows.y < high)]) else []
            ),
            partial(combine_any, combine),
        )
        return tables[0]


def without_outliers(pooled: Pooled, source: RowSource, sampling_weights: bool) -> Pooled:
    """Return the sample less its isolated outliers; the same object if it has none."""
    values, shares = pooled.points
    if pooled.intervals is not None or len(values) < 20:
        return pooled
    few = np.clip(5.5 / pooled.size, 0.02, 0.1)
    below, gaps = np.cumsum(shares)[:-1], np.diff(values)
    first, last = pooled.quantile([0.1, 0.9])
    if not first < last:
        return pooled
    lower = np.flatnonzero((below < few) & (gaps > _GAP * (last - values[1:])))
    upper = np.flatnonzero((below > 1 - few) & (gaps > _GAP * (values[:-1] - first)))
    start, stop = lower.max(initial=-1) + 1, upper.min(initial=len(values) - 1) + 1
    if not 10 <= stop - start < len(values):
        return pooled
    # Beside an outlier the table is coarse in the bulk's tails, so the bulk is read afresh.
    cuts = np.concatenate([[-np.inf], values[:-1] + gaps / 2, [np.inf]])
    return pool(_Between(source, cuts[start], cuts[stop]), sampling_weights)


def reach_outliers(layout: Layout, bulk: Pooled, pooled: Pooled, options: Options) -> Layout | None:
    """Add components around the outliers to the bulk's layout; None if it already nears them."""
    values, knots = pooled.exact.y, layout.basis.knots
    margin = np.diff(bulk.quantile([0.1, 0.9]))[0]  # the two tables round differently
    below, above = values[values < bulk.low - margin], values[values > bulk.high + margin]
    outliers = np.append(below, above)
    if ((outliers >= knots[0]) & (outliers <= knots[-1])).any():
        return None
    low = _far_knots(knots[0], below[::-1], pooled.low, options)[::-1]
    high = _far_knots(knots[-1], above, pooled.high, options)
    far = (len(low), len(high))
    return Layout(
        BSplineBasis(np.concatenate([low, knots, high]), options.order),
        np.pad(layout.positions, far, mode="edge"),
        np.pad(layout.offset, far, mode="edge"),
        f"{layout.description}, outliers apart",
        far,
        layout.boxed,
    )


def _far_knots(end: float, outliers: np.ndarray, furthest: float, options: Options) -> np.ndarray:
    """Return knots that go outwards from `end`, in steps that grow with the distance."""
    if len(outliers) == 0:
        return np.empty(0)
    far = abs(furthest - end) * _GROWTH**0.5
    near = min(abs(outliers[0] - end), abs(furthest - end)) / _GROWTH**0.5
    intervals = int(min(np.ceil(np.log(far / near) / np.log(_GROWTH) - 0.01), _MAX_INTERVALS))
    margin = _GROWTH ** np.arange(1, options.order)
    distances = np.concatenate(
        [near / margin[::-1], np.geomspace(near, far, intervals + 1), far * margin]
    )
    knots = np.clip(end + np.sign(furthest - end) * distances, *options.support)
    # A knot may be repeated at a bound of the support, but no more often than the order.
    surplus = int(np.sum(knots == knots[-1])) - options.order
    return knots[: len(knots) - max(surplus, 0)]
