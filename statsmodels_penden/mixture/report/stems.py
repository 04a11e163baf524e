"""Point masses as stems, which have an axis of their own because probability is not density."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis reaches at least this far, so that a slight mass does not look like a large one.
_LEAST_REACH = 0.1
# In points: the step between the stems of one value, and the most that all of them take.
_STEP, _SPREAD = 6.0, 24.0
_SCALES: WeakKeyDictionary[Axes, float] = WeakKeyDictionary()


def stem_scale(
    axes: list[Axes], height: float, probability: float, span: tuple[float, float]
) -> float:
    """Return the density that stands for a probability of one; earlier stems keep theirs."""
    # A continuous part with next to no probability is not magnified to the height of the stems.
    height = max(height, _LEAST_REACH * min(probability, 1) / (span[1] - span[0] or 1.0))
    earlier = [_SCALES[ax] for ax in axes if has_probability_axis(ax)]
    return earlier[0] if earlier else (height or 1.0) / max(probability, _LEAST_REACH)


def has_probability_axis(ax: Axes) -> bool:
    """Whether the right-hand side of `ax` is taken."""
    return any(child.get_gid() == "probability" for child in ax.child_axes)


def add_probability_axis(ax: Axes, scale: float, label: str | None) -> None:
    """Add the right-hand axis, which follows the left one. Without a `label` it has only ticks."""
    if has_probability_axis(ax):
        return
    _SCALES[ax] = scale
    functions: Any = (partial(np.multiply, 1 / scale), partial(np.multiply, scale))
    right = ax.secondary_yaxis("right", functions=functions, gid="probability")
    right.yaxis.set_major_formatter(_tick_label)
    right.set_ylabel(label or "")
    right.tick_params(labelright=label is not None)


def draw_stems(
    ax: Axes, at: np.ndarray, heights: np.ndarray, ends: np.ndarray | None, color: Any
) -> None:
    """Draw one group's stems, with their intervals `ends`, (2, stems), beside those on `ax`."""

    def upright(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
        return at.repeat(3), np.column_stack(np.broadcast_arrays(low, high, np.nan)).ravel()

    style: dict[str, Any] = {"color": color, "solid_capstyle": "butt", "zorder": 4}
    ax.plot(*upright(0, heights), "-", linewidth=1.2, gid="stem", **style)
    if ends is not None:
        ax.plot(*upright(*ends), "-", linewidth=_STEP - 1, alpha=0.3, gid="mass band", **style)
    ax.plot(at, heights, "o", markersize=4, gid="mass", **style)
    _set_side_by_side(ax)


def keep_off_the_frame(ax: Axes, at: np.ndarray, span: tuple[float, float]) -> None:
    """Widen the axes where a stem or a jump would fall on their side."""
    room = 0.02 * (span[1] - span[0])
    ax.update_datalim([(x + way, 0) for x in at for way in (-room, room)], updatey=False)
    ax.autoscale_view()


def _tick_label(value: float, _: float) -> str:
    """Label only the ticks up to one, since the axis may reach higher than a probability."""
    from matplotlib.ticker import Formatter

    return Formatter.fix_minus(f"{round(value, 9) + 0:g}") if abs(value) < 1 + 1e-9 else ""


def _set_side_by_side(ax: Axes) -> None:
    """Shift the groups on the page, not in the data, so that no stem hides another."""
    from matplotlib.transforms import ScaledTranslation

    lines = [line for line in ax.lines if line.get_gid() in ("stem", "mass band", "mass")]
    places = np.cumsum([line.get_gid() == "stem" for line in lines])
    step = min(_STEP, _SPREAD / places[-1])
    for line, place in zip(lines, places - (places[-1] + 1) / 2, strict=True):
        shift = ScaledTranslation(place * step / 72, 0, ax.figure.dpi_scale_trans)
        line.set_transform(ax.transData + shift)
