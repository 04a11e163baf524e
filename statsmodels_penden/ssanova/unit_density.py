"""A joint, marginal or conditional density of a fit, on the unit cube."""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ..exceptions import ModelSizeError
from .basis import Points, count
from .quadrature import Axes, Rules
from .space import Space
from .surface import Surface, accurate_rules


class UnitDensity:
    """The density of the variables `free` at the values `given`, with the rest integrated out.

    `log_total`, the log of what it is divided by, is found by integration unless it is passed.
    """

    def __init__(
        self,
        space: Space,
        surface: Surface,
        axes: Axes,
        free: list[int],
        given: Points,
        log_total: float | None = None,
    ) -> None:
        self.space, self.surface, self.axes = space, surface, axes
        self.free, self.given = free, given
        hidden = [v for v in axes if v not in free and v not in given]
        self._hidden = self._rules(hidden, 8)
        if log_total is None:
            log_total = surface.log_integrals(given, self._rules(sorted(free + hidden), 16))[0]
        self.log_total = log_total

    def _rules(self, which: list[int], order: int) -> Rules:
        found = accurate_rules(self.surface, {v: self.axes[v] for v in which}, order)
        if found is None:
            raise ModelSizeError(
                f"Integrating over {self.space.listing(which)} needs a quadrature too large to "
                "hold. Give values for more of the variables."
            )
        return found

    def logpdf(self, points: Points) -> np.ndarray:
        given = {v: x.repeat(count(points)) for v, x in self.given.items()}
        return self.surface.log_integrals(points | given, self._hidden) - self.log_total

    @cached_property
    def cumulative(self) -> CubicHermiteSpline:
        """The distribution function on [0, 1], from Simpson's rule on short cells."""
        if len(self.free) != 1 or self.axes[self.free[0]].is_factor:
            raise ValueError(
                f"This needs one numeric variable, not {self.space.listing(self.free)}. "
                "Use conditional() or marginal() to get one."
            )
        (v,) = self.free
        axis = self.axes[v].cut(self.surface.basis.knots[v]).divide(6 if self._hidden else 24)
        edges, widths = axis.breaks, np.diff(axis.breaks)
        logs = self.logpdf({v: np.append(edges, edges[:-1] + widths / 2)})
        ends, middles = np.split(np.exp(logs - logs.max()), [len(edges)])
        heights = (ends[:-1] + 4 * middles + ends[1:]) / 6
        masses = np.append(0, np.cumsum(heights * widths))
        # Slopes within three times the mean on either side keep the curve from falling.
        slopes = np.minimum(
            ends, 3 * np.minimum(np.append(heights, np.inf), np.append(np.inf, heights))
        )
        return CubicHermiteSpline(edges, masses / masses[-1], slopes / masses[-1])
