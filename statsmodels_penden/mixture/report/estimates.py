"""Draw estimates with their limits: as a curve with a band, or as dots with bars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .canvas import draw_band, draw_curve, ink

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

MOST_DOTS = 15


def draw_estimates(
    ax: Axes, x: np.ndarray, table: np.ndarray, style: dict[str, Any], as_curve: bool
) -> tuple[Line2D, float]:
    """Draw `table`, the estimates and their limits; return the line, and how far the band shows.

    An infinite limit runs off the axes.
    """
    estimate, sizes = table[0], np.abs(table)
    extent = float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0
    lower, upper = np.clip(table[1:], -100 * extent, 100 * extent)
    reach = np.minimum(np.nan_to_num(np.maximum(-lower, upper)), extent)
    ceiling = _band_ceiling(x, np.nan_to_num(estimate), reach) if as_curve else np.inf
    ceiling = min(ceiling, 1.2 * extent) if np.isinf(table).any() else ceiling
    draw_band(ax, x, lower, upper, style["color"], ceiling, as_bars=not as_curve)
    if as_curve:
        line = draw_curve(ax, x, estimate, **{"gid": "fit"} | style)
    else:
        dotted: dict[str, Any] = {"marker": "o", "gid": "fit"} | style
        (line,) = ax.plot(x, estimate, **dotted)
    return line, float(min(reach.max(), ceiling))


def draw_zero(ax: Axes) -> None:
    """Draw the line of no difference, once."""
    if not any(line.get_gid() == "zero" for line in ax.lines):
        ax.axhline(0, color=ink(), linewidth=0.8, alpha=0.6, zorder=1.5, gid="zero")


def _band_ceiling(x: np.ndarray, estimate: np.ndarray, reach: np.ndarray) -> float:
    """Return how far the axes follow a band, which may soar over a short stretch."""
    even = np.interp(np.linspace(x[0], x[-1], 200), x, reach)
    usual = np.quantile(even[even > 0], 0.8) if even.any() else 0.0
    return 2 * max(usual, np.abs(estimate).max())
