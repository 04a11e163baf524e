"""The plot of the difference between two distributions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arguments import one_of
from ..._data import response_array
from ..._report import Lines, get_axes, legend, plain_text
from ..covariates import read_one_row
from ..distribution import MixtureDistribution
from ..inference.cautions import ROWS_TO_BOUND
from ..inference.counterfactual import contrast, read_pair
from ..inference.populations import Population
from ..inference.prediction import population_densities
from ..inference.record import Fit
from ..inference.targets import histograms_of
from ..values import evaluate
from .canvas import draw_cutoffs, next_styles, require_flags, shade_censored
from .estimates import MOST_DOTS, draw_estimates, draw_zero
from .labels import response_label
from .panels import describe_rows
from .ranges import (
    Range,
    broken_at_jumps,
    curve_points,
    drawing_grid,
    masses_in,
    view,
    with_jumps,
    within,
)
from .stems import add_probability_axis, draw_stems, keep_off_the_frame, stem_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TAIL = 0.05
_QUANTITIES = {
    "pdf": "density",
    "cdf": "cumulative probability",
    "mass": "probability of point mass",
}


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
        labels: Any = None,
        **line: Any,
    ) -> Figure:
        """Draw `contrast`, second minus first, with its band.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each. Both may be left out if the model has two groups.
        at : array_like, optional
            By default the bulk of both distributions; for quantiles, 5% to 95%, or less in small
            groups; or every mass. An infinite limit runs off the axes.
        which : {"pdf", "cdf", "quantile", "mass"}
            With "pdf", the differences in the point masses are stems on a right-hand axis.
        alpha, simultaneous, ax, fig, labels, **line
            As in `plot_density`.

        Returns
        -------
        Figure

        Warns
        -----
        IdentificationWarning, MisfitWarning, ThinTailWarning
            As in `get_prediction`.
        ConvergenceWarning, ResolutionWarning
            For densities, as in `Prediction.summary_frame`.

        See Also
        --------
        contrast : The numbers.
        """
        fit, lines = self._fit, Lines.read(labels, line)
        one_of("which", which, ("pdf", "cdf", "quantile", "mass"))
        require_flags(simultaneous=simultaneous)
        if first is None or second is None:
            first, second = _only_pair(fit, first, second)
        basis, populations = fit.basis, read_pair(fit, first, second)

        def differences(points: np.ndarray | None, kind: str) -> np.ndarray:
            table = contrast(fit, first, second, points, kind).summary_frame(alpha, simultaneous)
            return table[["at", "estimate", "lower", "upper"]].to_numpy().T

        points, span = None if at is None else np.unique(response_array(at, "at")), None
        if points is None and which != "mass":
            points, span = _default_points(fit, populations, which)
        is_curve = which != "mass" and points is not None and len(points) > MOST_DOTS
        if is_curve and points is not None and which == "cdf":
            points = with_jumps(basis, points)
        x, estimate, lower, upper = differences(points, which)
        masses = masses_in(basis, x[0], x[-1]) if which != "quantile" else np.empty(0)
        stems = differences(masses, "mass") if which == "pdf" and len(masses) else None

        names = lines.names([_contrast_label(fit, first, second)])
        figure, axes = get_axes(ax, fig)
        (style,) = lines.styles(next_styles(axes, 1), names)
        color = style["color"]
        if which == "mass":
            draw_stems(axes, x, estimate, np.array([lower, upper]), color)
            # An empty line stands for the stems in the legend, and uses up their colour.
            (drawn_line,) = axes.plot([], [], "o-", color=color, gid="fit")
            axes.set_xticks(x, [f"{value:.6g}" for value in x])
            axes.set_xmargin(0.25)
        else:
            drawn = curve_points(basis, x) if is_curve and which == "pdf" else slice(None)
            places, table = x[drawn], np.array([estimate, lower, upper])[:, drawn]
            if is_curve and which == "pdf":
                places, table = broken_at_jumps(basis, places, table)
                draw_cutoffs(axes, fit.options.jumps, (x[0], x[-1]))
            drawn_line, reach = draw_estimates(axes, places, table, style, is_curve)
        if stems is not None:
            scale = stem_scale([axes], reach, np.abs(stems[1:]).max(), (x[0], x[-1]))
            add_probability_axis(axes, scale, "difference in probability of point mass")
            draw_stems(axes, masses, scale * stems[1], scale * stems[2:], color)
        keep_off_the_frame(axes, masses, (x[0], x[-1]))
        draw_zero(axes)
        if span is not None:
            shade_censored(axes, span, (x[0], x[-1]))
        name = plain_text(response_label(fit.data))
        axes.set_xlabel(f"quantile of {name}" if which == "quantile" else name)
        axes.set_ylabel(f"difference in {_QUANTITIES.get(which, name)}")
        legend(axes, [drawn_line], names)
        return figure


def _only_pair(fit: Fit, first: Any, second: Any) -> tuple[Any, Any]:
    """Return the model's two groups, for a call that names neither side."""
    groups = fit.data.groups
    if first is not None or second is not None or groups is None or len(groups) != 2:
        raise TypeError(
            "plot_contrast needs both first and second, each one row of covariate values such "
            "as a dict. They may be left out together only if the model has two groups."
        )
    return groups.iloc[:1], groups.iloc[1:]


def _default_points(
    fit: Fit, populations: list[Population], which: str
) -> tuple[np.ndarray, Range]:
    """Return points within both sides' top and bottom codes, and the range to show."""
    densities = population_densities(fit, populations)
    basis, pair, limits = fit.basis, densities.weights, densities.limits
    if which == "quantile":
        below, above = (
            evaluate(basis, pair, ends, "cdf").diagonal() for ends in (limits.bottom, limits.top)
        )
        known = (below.max() + 1e-6, above.min() - 1e-6)
        tail = _TAIL
        if fit.reweights:
            [(_, histograms)] = histograms_of(fit, populations, 1)
            tail = float(np.clip(2 * ROWS_TO_BOUND * histograms.precision.max(), _TAIL, 0.25))
        return np.linspace(*within((tail, 1 - tail), known), 91), (tail, 1 - tail)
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
