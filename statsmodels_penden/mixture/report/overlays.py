"""The data drawn beside the fitted curves: histograms, rugs, kernel estimates, empirical CDFs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arguments import whole_number
from ...exceptions import DataError
from ..inference.record import Fit
from ..values import evaluate, mean_and_variance
from .curves import Fitted
from .empirical import bracket_ends, cell_edges, choose_bins, tabulate
from .panels import match_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..._data.rows import RowSource

KERNEL_STYLE: dict[str, Any] = {"linestyle": "--", "linewidth": 1.0}
EMPIRICAL_STYLE: dict[str, Any] = {"linestyle": "-", "linewidth": 0.8, "alpha": 0.75}
_RUG_HEIGHT = 0.025


def require_rows(fit: Fit, what: str) -> RowSource:
    """Return the rows, or say that `what` cannot be drawn without them."""
    if (source := fit.data.rows) is None:
        raise DataError(
            f"The data are needed for {what}, but these results have none: remove_data() was "
            "called, or they were saved without them. Fit the model again to draw this."
        )
    return source


class Overlays:
    """The rows behind each curve, tabulated once over the plot's grid.

    Parameters
    ----------
    what : str
        The options that asked for the data, for the error if there are none.
    histogram : bool, int or array_like
        The number of bins or their edges; by default Freedman and Diaconis's width, or less.
    """

    def __init__(
        self,
        fit: Fit,
        fitted: Fitted,
        exog: Any,
        what: str,
        histogram: Any = False,
    ) -> None:
        source, data = require_rows(fit, what), fit.data
        estimate, rounding = fit.estimate, fit.options.rounding
        sample_of_group, samples = match_groups(data, fitted.covariates, exog)
        totals = np.bincount(sample_of_group + 1, data.group_weights)
        sizes = np.maximum(estimate.size * totals[samples + 1] / totals.sum(), 1)

        basis, weights, grid = estimate.layout.basis, fitted.weights, fitted.grid
        spread = np.diff(evaluate(basis, weights, np.array([0.25, 0.75]), "ppf"), axis=0)[0]
        sd = np.sqrt(mean_and_variance(basis, weights)[1])
        span = (grid[0], grid[-1])
        silverman = 0.9 * np.minimum(sd, spread / 1.34) * sizes**-0.2
        self._fitted, self._bandwidths = fitted, np.maximum(silverman, np.ptp(grid) / 1000)

        margin = min(4 * self._bandwidths.max(), np.ptp(grid))
        ends = np.empty(0)
        if rounding is not None or len(data.design.ends) == 2:
            # The brackets at the sides of the plot may reach well beyond it.
            reach = np.ptp(grid)
            ends = bracket_ends(source, rounding, (span[0] - reach, span[1] + reach))
            first, last = np.searchsorted(ends, span[0], "right"), np.searchsorted(ends, span[1])
            ends = ends[max(first - 1, 0) : last + 1]
        # Narrow modes need narrow bins. A normal's quartiles are 0.54 over its peak apart.
        peaks = np.maximum(fitted.values.max(axis=1), 0.54 / spread)
        width = float(np.median(2 * np.maximum(0.54 / peaks, spread / 4) * sizes ** (-1 / 3)))
        self._bins = _read_bins(histogram, span, width, ends)
        limits = fit.censoring.limits(fitted.covariates.design)
        self._codes = np.column_stack([limits.bottom, limits.top])
        codes = self._codes[np.isfinite(self._codes)]
        edges = cell_edges(grid, margin, self._bins, ends, codes, np.array(span))
        tables = tabulate(source, sample_of_group, edges, rounding)
        self._tables = [tables[sample] for sample in samples]

    def histogram(self, curve: int, ax: Axes, color: Any) -> None:
        """Draw the histogram. Its area is the share of the rows that are in view."""
        bins, x = np.unique(np.clip(self._bins, *self._codes[curve])), self._fitted.x(curve)
        heights = self._tables[curve].histogram(bins)
        bins = np.clip(bins, x[0], x[-1])
        heights = np.where(np.diff(bins) > 0, heights, 0)
        ax.stairs(heights, bins, fill=True, color=color, alpha=0.14, linewidth=0, gid="histogram")
        ax.stairs(heights, bins, color=color, alpha=0.55, linewidth=0.6)

    def kernel_estimate(self, curve: int, ax: Axes, color: Any) -> None:
        """Draw the Gaussian kernel estimate with Silverman's bandwidth."""
        x = self._fitted.x(curve)
        heights = self._tables[curve].kernel_estimate(x, self._bandwidths[curve])
        ax.plot(x, heights, color=color, gid="kde", **KERNEL_STYLE)

    def rug(self, curve: int, ax: Axes, color: Any, row: int) -> None:
        """Draw a tick for each exact value in strip number `row`; heavier ticks are darker."""
        from matplotlib.collections import LineCollection
        from matplotlib.colors import to_rgba

        table, (start, stop) = self._tables[curve], self._fitted.span
        shown = (table.values >= start) & (table.values <= stop)
        values, weights = table.values[shown], table.value_weights[shown]
        colours = np.tile(to_rgba(color), (len(values), 1))
        colours[:, 3] = 0.25 + 0.75 * np.sqrt(weights / weights.max(initial=0))
        low, high = _RUG_HEIGHT * row, _RUG_HEIGHT * (row + 0.9)
        ticks = [[(value, low), (value, high)] for value in values]
        style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "gid": "rug"}
        ax.add_collection(LineCollection(ticks, colors=colours, linewidths=0.6, **style), False)

    def empirical_cdf(self, curve: int, ax: Axes, color: Any) -> None:
        """Draw the empirical distribution function."""
        table, (start, stop) = self._tables[curve], self._fitted.x(curve)[[0, -1]]
        x = table.edges[(table.edges >= start) & (table.edges <= np.nextafter(stop, np.inf))]
        ax.plot(x, table.cdf(x), color=color, gid="empirical", **EMPIRICAL_STYLE)


def make_room_for_rugs(ax: Axes, count: int) -> None:
    """Lower the axes' floor, so that `count` rugs stand below zero and cover no curve."""
    top, share = ax.get_ylim()[1], _RUG_HEIGHT * count
    floor = -top * share / (1 - share)
    ax.set_ylim(floor, top, auto=None)
    # So that the room stays when something else is drawn later.
    ax.update_datalim([(0, floor)], updatex=False)
    ax.lines[0].sticky_edges.y.append(floor)


def _read_bins(
    histogram: Any, span: tuple[float, float], width: float, ends: np.ndarray
) -> np.ndarray:
    if isinstance(histogram, bool | np.bool_):
        return choose_bins(span, width, ends) if histogram else np.empty(0)
    if np.ndim(histogram) == 0:
        return np.linspace(*span, whole_number("histogram", histogram, 1, 10_000) + 1)
    bins = np.asarray(histogram, dtype=float)
    if bins.ndim > 1 or len(bins) < 2 or not np.isfinite(bins).all() or (np.diff(bins) <= 0).any():
        raise ValueError(
            "histogram must be True, a number of bins, or at least two finite, increasing edges."
        )
    return bins
