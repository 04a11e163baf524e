"""The plot of the difference between two distributions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arguments import one_of
from ..._data import response_array
from ..._report import get_axes, legend, plain_text
from ..covariates import read_one_row
from ..distribution import MixtureDistribution
from ..inference.counterfactual import contrast, population_limits, read_pair
from ..inference.record import Fit
from ..values import evaluate
from .canvas import draw_band, draw_curve, ink, next_styles, require_flags, shade_censored
from .panels import describe_rows
from .ranges import Range, drawing_grid, view, within

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = (0.05, 0.95)
_MOST_DOTS = 15


class ContrastPlot:
    """The plot of `contrast`."""

    _fit: Fit

    def plot_contrast(
        self,
        first: Any = None,
        second: Any = None,
        at: Any = None,
        which: str = "pdf",
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw `contrast`, second minus first, with its band.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each. Both may be left out if the model has two groups.
        at : array_like, optional
            By default the bulk of both distributions; for quantiles, 5% to 95%.
        which : {"pdf", "cdf", "quantile"}
        alpha, simultaneous, ax, fig
            As in `plot_density`.

        Returns
        -------
        Figure
        """
        fit = self._fit
        one_of("which", which, ("pdf", "cdf", "quantile"))
        require_flags(simultaneous=simultaneous)
        if first is None or second is None:
            first, second = _only_pair(fit, first, second)
        if at is None:
            points, span = _contrast_points(fit, first, second, which)
        else:
            points, span = np.unique(response_array(at, "at")), None
        table = contrast(fit, first, second, points, which).summary_frame(alpha, simultaneous)

        figure, axes = get_axes(ax, fig)
        (style,) = next_styles(axes, 1)
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
        if len(points) > _MOST_DOTS:
            draw_band(axes, points, lower, upper, style["color"])
            line = draw_curve(axes, points, estimate, **style, gid="fit")
        else:
            axes.vlines(points, lower, upper, color=style["color"], gid="band")
            style.setdefault("marker", "o")
            (line,) = axes.plot(points, estimate, **style, gid="fit")
        if not any(other.get_gid() == "zero" for other in axes.lines):
            axes.axhline(0, color=ink(), linewidth=0.8, alpha=0.6, zorder=1.5, gid="zero")
        if span is not None:
            shade_censored(axes, span, (points[0], points[-1]))
        name = plain_text(fit.data.response_name)
        kind = {"pdf": "density", "cdf": "cumulative probability", "quantile": name}[which]
        axes.set_xlabel(f"quantile of {name}" if which == "quantile" else name)
        axes.set_ylabel(f"difference in {kind}")
        legend(axes, [line], [_contrast_label(fit, first, second)])
        return figure


def _only_pair(fit: Fit, first: Any, second: Any) -> tuple[Any, Any]:
    groups = fit.data.groups
    if first is not None or second is not None or groups is None or len(groups) != 2:
        raise TypeError(
            "plot_contrast needs both first and second, each one row of covariate values such "
            "as a dict. They may be left out together only if the model has two groups."
        )
    return groups.iloc[:1], groups.iloc[1:]


def _contrast_points(fit: Fit, first: Any, second: Any, which: str) -> tuple[np.ndarray, Range]:
    """Return points at which both sides are known, and the range to show."""
    basis, populations = fit.basis, read_pair(fit, first, second)
    pair = np.array([population.weights(fit.estimate) for population in populations])
    limits = population_limits(fit, populations)
    if which == "quantile":
        below, above = (
            evaluate(basis, pair, ends, "cdf").diagonal() for ends in (limits.bottom, limits.top)
        )
        known = (below.max() + 1e-6, above.min() - 1e-6)
        return np.linspace(*within(_LEVELS, known), 91), _LEVELS
    common = limits.common()
    span = view(basis, pair, common, fit.options.support, None)
    return drawing_grid(basis, *within(span, (common.bottom[0], common.top[0]))), span


def _contrast_label(fit: Fit, first: Any, second: Any) -> str:
    """Name the difference; what both rows have in common is said once."""
    sides = {"second": second, "first": first}
    rows = {
        name: read_one_row(fit.data, side, name).frame
        for name, side in sides.items()
        if not isinstance(side, MixtureDistribution)
    }
    same: list[str] = []
    if len(rows) == 2:
        same = [n for n in rows["first"] if rows["first"][n].item() == rows["second"][n].item()]
        same *= len(same) < rows["first"].shape[1]
    texts = {name: describe_rows(frame.drop(columns=same))[0] for name, frame in rows.items()}
    label = " minus ".join(f"({texts[name]})" if texts.get(name) else name for name in sides)
    return f"{label} at {describe_rows(rows['first'][same])[0]}" if same else label
