"""Figures, labels and line styles. pyplot is imported only when a new figure is needed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DASHES = ("-", "--", ":", "-.")


def get_axes(ax: Axes | None = None, fig: Figure | None = None) -> tuple[Figure, Axes]:
    """The figure and the axes to draw on: the caller's where given, otherwise new ones."""
    if ax is None and fig is not None and fig.axes:
        ax = fig.gca()
    figure, (axes,) = panel_grid(1, ax=ax, fig=fig)
    return figure, axes


def panel_grid(
    count: int,
    *,
    ax: Any = None,
    fig: Figure | None = None,
    columns: int | None = None,
    share: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure and `count` axes in reading order; `ax` may hold the caller's own axes."""
    import matplotlib as mpl
    import numpy as np
    from matplotlib.axes import Axes

    if ax is not None:
        given = list(np.ravel(ax))
        if not all(isinstance(axes, Axes) for axes in given):
            raise TypeError(f"ax must be matplotlib Axes, not {type(ax).__name__}.")
        if len(given) != count:
            raise ValueError(
                f"This plot has {count} panel(s) but ax has {len(given)}. "
                "Pass that many axes, or an empty figure as fig=."
            )
        root = given[0].figure.figure
        if fig is not None and fig.figure is not root:
            raise ValueError("ax is not in fig. Pass only one of them.")
        return root, given
    if fig is not None and len(fig.axes) == count:
        return fig.figure, list(fig.axes)
    if fig is not None and fig.axes:
        raise ValueError(
            f"This plot has {count} panel(s) but fig has {len(fig.axes)} axes. "
            "Pass an empty figure, or one with that many axes."
        )
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    rows = math.ceil(count / columns)
    if fig is None:
        import matplotlib.pyplot as plt

        width, height = mpl.rcParams["figure.figsize"]
        size = (width * max(1, 0.55 * columns), height * max(1 - 0.25 * (count > 1), 0.6 * rows))
        fig = plt.figure(figsize=size, layout="constrained")
    panels: list[Axes] = []
    for k in range(count):
        first = panels[0] if share and panels else None
        panels.append(fig.add_subplot(rows, columns, k + 1, sharex=first, sharey=first))
    return fig.figure, panels


def plain_text(label: object) -> str:
    """A label that matplotlib draws as it is written, not as mathematics."""
    import matplotlib as mpl

    from .table import escape_latex

    if mpl.rcParams["text.usetex"]:
        return escape_latex(str(label))
    return str(label).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(label)


def legend(
    ax: Axes, handles: Sequence[Any], labels: Iterable[object], title: object = None
) -> None:
    """Add raw labels to the axes' legend; a long legend goes beside the axes."""
    earlier = ax.get_legend()
    if earlier is None:
        shown = list(zip(*ax.get_legend_handles_labels(), strict=True))
    else:
        texts = [text.get_text() for text in earlier.get_texts()]
        shown = list(zip(earlier.legend_handles, texts, strict=True))  # type: ignore[arg-type]
    shown = [pair for pair in shown if pair[0] not in handles]
    shown += zip(handles, map(plain_text, labels), strict=True)
    options: dict[str, Any] = {}
    if len(shown) > 8:
        options = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "fontsize": "small"}
        options["ncols"] = math.ceil(len(shown) / 20)
    # matplotlib drops labels that start with an underscore, so the text is set afterwards.
    box = ax.legend(
        [handle for handle, _ in shown],
        ["label"] * len(shown),
        title=None if title is None else plain_text(title),
        **options,
    )
    for text, (_, label) in zip(box.get_texts(), shown, strict=True):
        text.set_text(label)
    # So that the caller's own ax.legend() finds them.
    for handle, label in shown[len(shown) - len(handles) :]:
        handle.set_label(label)


def name_line(ax: Axes, line: Any, label: str, is_asked: bool) -> None:
    """Name a plot's only curve. It gets a legend if `is_asked`, or if `ax` has another fit."""
    if is_asked or any(each.get_gid() == "fit" and each is not line for each in ax.lines):
        legend(ax, [line], [label])
    else:
        line.set_label(plain_text(label))


def group_styles(count: int, ax: Axes | None = None) -> list[dict[str, Any]]:
    """Keywords for `Axes.plot` that tell `count` lines apart; each has a "color".

    They follow the user's property cycle, after the lines already on `ax`. Dashes vary once the
    colours run out, and a colour map takes over when the dashes do too.
    """
    import matplotlib as mpl

    cycle = [{"color": mpl.rcParams["lines.color"], **s} for s in mpl.rcParams["axes.prop_cycle"]]
    dashes = () if {"linestyle", "dashes"} & set(cycle[0]) else _DASHES[1:]
    styles = cycle + [{**style, "linestyle": dash} for dash in dashes for style in cycle]
    if count > len(styles):
        colours = mpl.colormaps[mpl.rcParams["image.cmap"]]
        return [
            {"color": colours(0.9 * k / (count - 1)), "linestyle": _DASHES[k % len(_DASHES)]}
            for k in range(count)
        ]
    start = 0 if ax is None else len(ax.lines)
    return [dict(styles[(start + k) % len(styles)]) for k in range(count)]
