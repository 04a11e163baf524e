"""The frame of a plot of several groups: panels, colours, legend and axis labels."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arguments import flag
from ..._report import Lines, get_axes, group_styles, legend, name_line, panel_grid, plain_text
from .panels import MOST_OVERLAID, Selection
from .ranges import Range
from .stems import add_probability_axis, has_probability_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_LONG_LABEL = 24


def require_flags(**flags: Any) -> None:
    """Raise unless every option is True or False."""
    for name, value in flags.items():
        flag(name, value)


def next_styles(ax: Axes, count: int) -> list[dict[str, Any]]:
    """Return styles that follow those of the fitted curves already on `ax`."""
    earlier = sum(line.get_gid() == "fit" for line in ax.lines)
    return group_styles(earlier + count)[earlier:]


def ink() -> Any:
    """Return the style's foreground colour, for what belongs to no group."""
    import matplotlib as mpl

    return mpl.rcParams["text.color"]


def draw_curve(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> Line2D:
    """Draw a line that reaches the sides of the axes."""
    (line,) = ax.plot(x, y, **style)
    line.sticky_edges.x.extend([x[0], x[-1]])
    return line


def draw_band(
    ax: Axes,
    x: np.ndarray,
    lower: Any,
    upper: Any,
    color: Any,
    ceiling: float = np.inf,
    as_bars: bool = False,
) -> None:
    """Shade between two curves. The axes do not stretch for any part beyond ±`ceiling`."""
    floor, top = ax.dataLim.intervaly
    if as_bars:
        ax.vlines(x, lower, upper, color=color, gid="band")
    else:
        ax.fill_between(x, lower, upper, color=color, alpha=0.22, linewidth=0, gid="band")
    ax.dataLim.y0 = min(floor, max(ax.dataLim.y0, -ceiling))
    ax.dataLim.y1 = max(top, min(ax.dataLim.y1, ceiling))


def shade_censored(ax: Axes, span: Range, known: Range) -> None:
    """Mark the parts of `span` where the data do not determine the curves."""
    for start, stop in ((span[0], min(known[0], span[1])), (max(known[1], span[0]), span[1])):
        if start < stop:
            patch = ax.axvspan(start, stop, color=ink(), alpha=0.08, linewidth=0, gid="censored")
            patch.sticky_edges.x.extend(span)
            where = {"ha": "center", "va": "center", "transform": ax.get_xaxis_transform()}
            ax.text((start + stop) / 2, 0.5, "censored", rotation=90, size="small", **where)  # type: ignore[arg-type]


def draw_cutoffs(ax: Axes, cutoffs: np.ndarray, span: Range) -> None:
    """Mark the cutoffs of any jumps within a range."""
    for cutoff in cutoffs[(cutoffs > span[0]) & (cutoffs < span[1])]:
        ax.axvline(cutoff, color=ink(), linewidth=0.8, linestyle=":", zorder=1.5, gid="cutoff")


def cut_spike(ax: Axes, grid: np.ndarray, heights: np.ndarray, ceiling: float) -> None:
    """End the axes at `ceiling`, and say how high the curves, (curves, points), go beyond it."""
    ax.set_ylim(0, ceiling)
    if heights.max() > ceiling:
        place = grid[heights.max(axis=0).argmax()]
        side = 1 if place < grid[[0, -1]].mean() else -1
        ax.annotate(
            f"peak of {heights.max():.3g}",
            (place, ceiling),
            (6 * side, -6),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="top",
            size="small",
        )


class Canvas:
    """Hands out the axes and the style of each curve, and labels the whole afterwards."""

    def __init__(
        self, selection: Selection, factors: list[str], ax: Any, fig: Figure | None, lines: Lines
    ) -> None:
        self._selection, self._labels = selection, selection.labels
        self._names, self._is_named = lines.names(self._labels), lines.labels is not None
        self._own = ax is None and (fig is None or not fig.axes)
        count = len(selection.panels)
        if count == 1:
            self.figure, only = get_axes(ax, fig)
            self.axes = [only]
        else:
            self.figure, self.axes = panel_grid(count, ax=ax, fig=fig, share=True)
            if self._own and fig is None and count > 4:
                # Small multiples must fit a page, or their text shrinks to nothing.
                width, height = self.figure.get_size_inches()
                shrink = max(0.55, (4 / count) ** 0.5)
                self.figure.set_size_inches(width * shrink, height * shrink)
        self._scale: Any = None
        usual = self._choose_styles(factors, not (self._is_named or "color" in lines.properties))
        self._styles = lines.styles([usual[label] for label in self._labels], self._labels)
        self._drawn: list[tuple[Axes, Line2D, str]] = []
        self._lines: dict[str, Line2D] = {}
        self._key: dict[str, Any] = {}

    def _choose_styles(self, factors: list[str], may_scale: bool) -> dict[str, dict[str, Any]]:
        import matplotlib as mpl

        keys, distinct = self._selection.keys, list(dict.fromkeys(self._labels))
        column = keys.iloc[:, 0] if keys.shape[1] == 1 else None
        numeric = column is not None and column.name not in factors and column.dtype.kind in "fiu"
        if column is None or not (numeric and may_scale) or len(distinct) <= MOST_OVERLAID:
            return dict(zip(distinct, next_styles(self.axes[0], len(distinct)), strict=True))
        # The ends of a colour map vanish against a light or a dark background.
        colours = mpl.colormaps[mpl.rcParams["image.cmap"]](np.linspace(0.12, 0.92, 256))
        norm = mpl.colors.Normalize(column.min(), column.max())
        self._scale = mpl.cm.ScalarMappable(norm, mpl.colors.ListedColormap(colours))
        pairs = zip(self._labels, column, strict=True)
        return {label: {"color": self._scale.to_rgba(value)} for label, value in pairs}

    def curves(self) -> Iterator[tuple[int, Axes, Any]]:
        """Yield each curve's position, axes and colour."""
        for panel, ax in zip(self._selection.panels, self.axes, strict=True):
            for curve in panel.curves:
                yield curve, ax, self.color(curve)

    def color(self, curve: int) -> Any:
        """Return the colour of a curve, and of all that belongs to it."""
        return self._styles[curve]["color"]

    def draw_fit(self, curve: int, ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
        """Draw a fitted curve above whatever goes with it."""
        label = self._names[curve]
        line = draw_curve(ax, x, y, **{"zorder": 3, "gid": "fit"} | self._styles[curve])
        line.sticky_edges.y.append(0)
        ax.update_datalim([(x[0], 0)])
        self._lines[label] = line
        self._drawn.append((ax, line, label))

    def explain(self, name: str, **style: Any) -> None:
        """Add a kind of line to the legend."""
        from matplotlib.lines import Line2D

        self._key[name] = Line2D([], [], color=ink(), **style)

    def add_probability_axes(self, scale: float) -> None:
        """Give every panel the axis of the stems, labelled at the right of each row."""
        label = "probability of\npoint mass" if len(self.axes) > 4 else "probability of point mass"
        for ax in self.axes:
            place = ax.get_subplotspec() if self._own else None
            outer = place is None or place.is_last_col() or ax is self.axes[-1]
            add_probability_axis(ax, scale, label if outer else None)

    def make_room_for_legend(self, ax: Axes) -> None:
        """Leave space above the curves for a legend that is too wide to stand in a corner."""
        if max(map(len, self._lines)) > _LONG_LABEL and len(self._lines) <= MOST_OVERLAID:
            share = 0.06 * (len(self._lines) + len(self._key) + 1)
            ax.update_datalim([(0, ax.dataLim.y1 / (1 - share))], updatex=False)
            ax.autoscale_view()

    def finish(self, xlabel: str, ylabel: str, name: str) -> Figure:
        """Add titles, axis labels and the legend. A lone curve goes by its title or `name`."""
        many = len(self.axes) > 4
        for number, (panel, ax) in enumerate(zip(self._selection.panels, self.axes, strict=True)):
            if panel.title:
                width = 26 if many else 70 if len(self.axes) == 1 else 40
                # A title would not hold for the curves of an earlier call.
                is_shared = sum(line.get_gid() == "fit" for line in ax.lines) > len(panel.curves)
                title = _wrapped(panel.title, width)
                title = "" if is_shared and ax.get_title() != title else title
                ax.set_title(title, size="small" if many else "medium")
            bottom = left = True
            if self._own and (place := ax.get_subplotspec()) is not None:
                columns = place.get_gridspec().ncols
                bottom, left = number + columns >= len(self.axes), number % columns == 0
                ax.tick_params(labelbottom=bottom, labelleft=left)
            if bottom:
                ax.set_xlabel(plain_text(xlabel))
            if left:
                ax.set_ylabel(ylabel.replace(" ", "\n") if many else ylabel)
        titles = {
            ax: panel.title for panel, ax in zip(self._selection.panels, self.axes, strict=True)
        }
        # A lone curve's title holds for its own panel, so it stays out of a legend for them all.
        if len(self.axes) > 1:
            self._add_legend()
        for ax, line, label in self._drawn:
            if not label:
                name_line(ax, line, titles[ax] or name, False)
        if len(self.axes) == 1:
            self._add_legend()
        for _, line, label in self._drawn:
            if label:
                line.set_label(plain_text(label))
        return self.figure

    def _add_legend(self) -> None:
        title = ", ".join(map(str, self._selection.keys))
        is_listed = bool(self._selection.keys.shape[1]) or self._is_named
        entries: dict[str, Any] = self._lines if is_listed and self._scale is None else {}
        if self._scale is not None:
            self.axes[0].figure.colorbar(self._scale, ax=self.axes, label=plain_text(title))
        handles, labels = [*entries.values(), *self._key.values()], [*entries, *self._key]
        if handles:
            # A long legend stands beside its axes, so it needs a panel at the right edge.
            place = self.axes[0].get_subplotspec() if self._own else None
            last = -1 if place is None else place.get_gridspec().ncols - 1
            legend(self.axes[last], handles, labels, title if entries and title else None)
            _clear_probability_axis(self.axes[last])


def _clear_probability_axis(ax: Axes) -> None:
    """Move a legend that stands beside the axes past the labels of their right-hand axis."""
    from matplotlib.transforms import ScaledTranslation

    box = ax.get_legend()
    if box is not None and has_probability_axis(ax) and box.get_bbox_to_anchor().x0 > ax.bbox.x1:
        inches = 5 * ax.yaxis.label.get_fontproperties().get_size_in_points() / 72
        shift = ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
        box.set_bbox_to_anchor((1, 1), ax.transAxes + shift)


def _wrapped(title: str, width: int) -> str:
    """Break a title between covariates where it can be."""
    lines = textwrap.wrap(title.replace(" = ", "\0"), width, break_long_words=False)
    return "\n".join(plain_text(line.replace("\0", " = ")) for line in lines)
