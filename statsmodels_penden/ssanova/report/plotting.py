"""Curves, contours and bars of a fitted SSDensity."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._report import Lines, get_axes, group_styles, legend, name_line, panel_grid, plain_text
from ..basis import Points, count, take
from ..distribution import describe
from ..quadrature import mesh
from ..record import FitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_CURVES, _MOST_BARS = 16, 60, 200


def plot_density(
    record: FitRecord, shown: list[int], given: Points, ax: Any, fig: Figure | None, lines: Lines
) -> Figure:
    painter, numeric = _Painter(record, given, lines), record.space.numeric(shown)
    if len(numeric) > 2:
        parts = painter.parts(shown)
        painter.require_integrable(max(parts, key=len))
        figure, panels = panel_grid(len(parts), ax=ax, fig=fig)
        for [v, *others], panel in zip(parts, panels, strict=True):
            if others:
                painter.contours([panel], [v, *others], [{}])
            elif v in numeric:
                painter.curves(panel, v, [{}])
            else:
                painter.bars(panel, [v])
        return figure
    painter.require_integrable(shown)
    factors = [v for v in shown if v not in numeric]
    cells = painter.cells(factors, [_MOST_BARS, _MOST_CURVES, _MOST_PANELS][len(numeric)])
    if len(numeric) == 2:
        figure, panels = panel_grid(len(cells), ax=ax, fig=fig, share=True)
        painter.contours(panels, numeric, cells)
        return figure
    figure, axes = get_axes(ax, fig)
    if numeric:
        painter.curves(axes, numeric[0], cells)
    else:
        painter.bars(axes, factors)
    return figure


class _Painter:
    def __init__(self, record: FitRecord, given: Points, lines: Lines) -> None:
        self.record, self.given, self.lines = record, given, lines
        self.space, self.axes = record.space, record.estimate.axes
        self.surface = record.estimate.surface

    def parts(self, shown: list[int]) -> list[list[int]]:
        """The columns of each panel: two if they make a map, and otherwise one."""
        owners = [self.surface.basis.columns_of(v) for v in shown]
        parts = (
            own if len(own) == 2 and set(own) <= set(shown) else (v,)
            for v, own in zip(shown, owners, strict=True)
        )
        return [list(each) for each in dict.fromkeys(parts)]

    def require_integrable(self, shown: list[int]) -> None:
        """Raise if the variables that are neither shown nor given cannot be integrated out."""
        hidden = [v for v in self.axes if v not in shown and v not in self.given]
        if hidden:
            self.record.require_whole_domain()
        if hidden and not self.record.normalized and (self.given or len(shown) > 1):
            raise ValueError(
                'This fit with method="pseudo" cannot be integrated. Show one variable, or pass '
                f"given= with values of {self.space.listing(hidden)}."
            )

    def cells(self, factors: list[int], most: int) -> list[Points]:
        """Every combination of the factors' levels."""
        size = np.prod([self.axes[v].size() for v in factors], dtype=float)
        if size > most:
            raise ValueError(
                f"{self.space.listing(factors)} make {size:.0f} groups, and at most {most} can be "
                "drawn. Pass fewer variables, or fix a level with given=."
            )
        levels = mesh({v: self.axes[v].rule()[0] for v in factors})
        return [take(levels, slice(k, k + 1)) for k in range(count(levels))]

    def _nodes(self, v: int, size: int) -> np.ndarray:
        axis = self.axes[v]
        return axis.divide(-(-size // axis.n_panels)).breaks

    def _density(self, points: Points, cell: Points) -> np.ndarray:
        given, free = self.given | cell, sorted(points)
        if not given and len(free) == 1 < len(self.axes) and not self.record.normalized:
            # A pseudo-likelihood fit that cannot be integrated shows its own marginal fit instead.
            logs = self.surface.log_margins(points)
        else:
            total = None if given else 0.0
            logs = self.record.density(free, given, total).logpdf(points)
        return np.exp(np.minimum(logs + self.space.log_scale(points), 700))

    def _label(self, ax: Axes, x: str, y: str, cell: Points) -> None:
        ax.set(xlabel=plain_text(x), ylabel=plain_text(y))
        if given := self.given | cell:
            ax.set_title(plain_text(describe(self.space, given)))

    def curves(self, ax: Axes, v: int, cells: list[Points]) -> None:
        points = {v: self._nodes(v, 300)}
        x, lines = self.space.decode(points).iloc[:, 0].to_numpy(), []
        usual = [self._levels(cell) if cell else self.space.names[v] for cell in cells]
        usual = [describe(self.space, self.given)] if self.given and not cells[0] else usual
        names = self.lines.names(usual)
        styles = self.lines.styles(group_styles(len(cells), ax), usual)
        for cell, style in zip(cells, styles, strict=True):
            style.setdefault("gid", "fit")
            lines += ax.plot(x, self._density(points, cell), **style)
        for line in lines:
            line.sticky_edges.y.append(0)
        ax.update_datalim([(x[0], 0)])
        self._label(ax, self.space.names[v], "density", {})
        if cells[0]:
            legend(ax, lines, names, self.space.listing(sorted(cells[0])))
        else:
            name_line(ax, lines[0], names[0], self.lines.labels is not None)

    def _levels(self, cell: Points) -> str:
        return ", ".join(
            str(level) for level in self.space.decode(cell).to_dict("records")[0].values()
        )

    def bars(self, ax: Axes, factors: list[int]) -> None:
        cells = self.cells(factors, _MOST_BARS)
        points = {v: np.concatenate([cell[v] for cell in cells]) for v in factors}
        ax.bar(range(len(cells)), self._density(points, {}))
        labels = [plain_text(self._levels(cell)) for cell in cells]
        ax.set_xticks(range(len(cells)), labels, rotation=90 * (len("".join(labels)) > 40))
        self._label(ax, self.space.listing(sorted(factors)), "probability", {})

    def contours(self, panels: list[Axes], pair: list[int], cells: list[Points]) -> None:
        from matplotlib.ticker import MaxNLocator

        if self.space.names[pair[0]] in self.space.longitudes:
            # A map has the longitude across and the latitude up.
            pair = pair[::-1]
        nodes = {v: self._nodes(v, 80) for v in pair}
        x, y = (self.space.decode({v: nodes[v]}).iloc[:, 0].to_numpy() for v in pair)
        heights = [self._density(mesh(nodes), cell).reshape(len(x), len(y)).T for cell in cells]
        exact = self.record.normalized
        knots = {v: self.surface.basis.knots[v] for v in pair}
        top = np.max(heights)
        if not exact:  # Such a fit can soar in the tails, so typical knots set the scale.
            top = min(top, 3 * np.median([self._density(knots, cell) for cell in cells]))
        levels = np.array(MaxNLocator(10).tick_values(0, top))
        levels[0] = levels[1] / 5  # Leaves the empty part of the domain blank.
        for ax, height, cell in zip(panels, heights, cells, strict=True):
            filled = ax.contourf(x, y, height, levels, extend="neither" if exact else "max")
            self._label(ax, self.space.names[pair[0]], self.space.names[pair[1]], cell)
            if self.space.label(pair[0]) == self.space.label(pair[1]):
                ax.set_aspect("equal")
        label = "density" if exact or self.given or cells[0] else "density, not normalized"
        panels[0].figure.colorbar(filled, ax=panels, label=label, ticks=levels[1:])
