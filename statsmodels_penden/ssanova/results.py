"""A fitted SSDensity."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._report import Lines, Summary
from .._storage import Saveable, saved_class
from .._warn import warn
from ..exceptions import DensityWarning
from . import projection
from .distribution import Distribution, Values, read_given
from .divergence import KullbackLeibler, SquaredError, SquaredErrorOnGrid
from .record import FitRecord
from .report import plotting
from .report.summary import block_labels, summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SSDensityResults(Saveable):
    """The result of `SSDensity.fit`.

    Attributes
    ----------
    model : SSDensity
    method : str
        "likelihood" or "pseudo".
    normalized : bool
        Whether `pdf` integrates to one. Under the pseudo-likelihood it does for up to four numeric
        variables, unless it soars in a corner of the domain.
    alpha : float
    nobs : float
        The number of rows, or the sum of their frequency weights.
    cv_score : float
        The minimized cross-validation score. For the likelihood it estimates minus the mean log
        density of new data; it cannot be compared between the two methods.
    lam : float
        The smoothing parameter, for variables scaled to [0, 1]; 0 if nothing is penalized.
    edf : float
        Effective degrees of freedom.
    llf : float
        The log-likelihood; NaN unless `normalized`. Under a sampling bias it leaves out
        the rows' log sampling weights, which do not depend on the density.
    converged : bool
    """

    _kind = "SSDensityResults"

    def __init__(self, model: Any, record: FitRecord) -> None:
        self.model, self._record = model, record
        self._space, self._estimate = record.space, record.estimate
        self.method, self.alpha, self.nobs = record.method, record.alpha, record.nobs
        self.normalized, self.converged = record.normalized, record.estimate.converged
        self.cv_score, self.llf = record.cv_score, record.llf
        self.lam, self.edf = record.lam, record.edf

    @property
    def theta(self) -> pd.Series:
        """The weight of each kernel, whose penalty is ``lam / theta``.

        Within an interaction, ``s(x)`` marks a variable's penalized part and ``x`` the rest.
        """
        surface = self._estimate.surface
        return pd.Series(surface.theta, block_labels(self._space, surface.basis), copy=True)

    def _distribution(self, free: list[int], given: Any, total: float | None) -> Distribution:
        return Distribution(self._record.density(free, given, total))

    @cached_property
    def _joint(self) -> Distribution:
        return self._distribution(list(self._estimate.axes), {}, 0.0)

    def pdf(self, points: Any) -> Values:
        """The joint density: zero outside the domain, and NaN where a value is missing.

        Unless `normalized`, it warns: its scale is then about right amid the data, but it does not
        integrate to one, and it can be far too high in the tails. On a sphere it is per steradian.

        Parameters
        ----------
        points : DataFrame or dict
            With one variable, also its values as an array or a number. The density of
            ``np.log(x)`` is that of the logarithm: a frame may hold ``x``, an array holds logs.

        Returns
        -------
        Series, ndarray or float
            For a table or Series, an array and a number respectively.
        """
        self._warn_unless_normalized()
        return self._joint.pdf(points)

    def logpdf(self, points: Any) -> Values:
        """The log of `pdf`."""
        self._warn_unless_normalized()
        return self._joint.logpdf(points)

    def _warn_unless_normalized(self) -> None:
        if not self.normalized:
            warn(
                'This fit with method="pseudo" is not normalized: its scale is about right amid '
                "the data, but it can be far too high in the tails. Use conditional(), or the "
                "likelihood.",
                DensityWarning,
            )

    def rvs(self, size: int, rng: Any = None) -> Any:
        """Draw rows: a frame with a column for each variable, or an array if there is only one.

        Without `rng`, a seed or a generator, every call draws afresh.
        """
        self._record.require_normalized()
        self._record.require_whole_domain()
        return self._joint.rvs(size, rng)

    def cdf(self, points: Any) -> Values:
        """The distribution function of a model with one numeric variable.

        With more variables, use `conditional` or `marginal` first.
        """
        self._record.require_whole_domain()
        return self._joint.cdf(points)

    def ppf(self, q: Any) -> Values:
        """Quantiles, at the probabilities `q`, of a model with one numeric variable."""
        self._record.require_whole_domain()
        return self._joint.ppf(q)

    def conditional(self, given: Any) -> Distribution:
        """The distribution of the remaining variables, given values of the others.

        It is normalized over their domain, under either method and any quadrature.

        Parameters
        ----------
        given : dict, Series or one-row DataFrame

        Returns
        -------
        Distribution
            With `pdf`, `logpdf` and `rvs`; if one numeric variable remains, also `cdf` and `ppf`.
        """
        point = read_given(self._space, given)
        return self._distribution([v for v in self._estimate.axes if v not in point], point, None)

    def marginal(self, variables: str | list[str]) -> Distribution:
        """The distribution of some variables, with the others integrated out.

        They are integrated over their whole domain. If a quadrature of yours covers only part of
        it, the result's `pdf` is on the scale of the fit's, integrates to more than one, and warns.

        Parameters
        ----------
        variables : str or list of str

        Returns
        -------
        Distribution
            As from `conditional`.
        """
        free = sorted(self._positions(variables))
        self._record.require_normalized()
        if cause := self._record.beyond_quadrature:
            warn(
                f"{cause} This marginal integrates over the whole domain, so it is as far off. For "
                "the quadrature's region alone, sum pdf over its points.",
                DensityWarning,
            )
        return self._distribution(
            free, {}, None if self._record.spec.user_grid and not cause else 0.0
        )

    def _positions(self, variables: str | list[str]) -> list[int]:
        keys = [variables] if isinstance(variables, str) else list(variables)
        if not keys:
            raise ValueError(f"variables must name at least one of {self._space.names}.")
        return list(
            dict.fromkeys(v for key in keys for v in self._space.positions(key, "variables"))
        )

    @cached_property
    def _divergence(self) -> projection.Divergence:
        surface, axes = self._estimate.surface, self._estimate.axes
        grid = self._record.spec.user_grid
        if self._record.is_pseudo:
            return (
                SquaredError(surface, axes) if grid is None else SquaredErrorOnGrid(surface, grid)
            )
        return KullbackLeibler(surface, axes, grid)

    def project(self, terms: str | list[str]) -> projection.Projection:
        """Measure what is lost if the log density keeps only some of its terms.

        Parameters
        ----------
        terms : list of str
            The terms to keep, such as ``["x1", "x2"]`` or ``"x1 + x2"``. An interaction keeps the
            terms within it, and the pseudo-likelihood keeps every main effect.

        Returns
        -------
        Projection
            Its `ratio` is the share of the fit's structure that is lost.
        """
        return projection.project(self._space, self._divergence, terms)

    def drop1(self) -> pd.DataFrame:
        """`project` without each term in turn, skipping those that are within another term.

        Returns
        -------
        DataFrame
            `ratio` and `divergence` by dropped term, the most important first.
        """
        return projection.drop_each(self._space, self._divergence)

    def summary(self) -> Summary:
        """The fit, its variables and its terms, for printing as text, HTML, LaTeX or CSV."""
        return summarize(self._record)

    def plot_density(
        self,
        variables: str | list[str] | None = None,
        *,
        given: Any = None,
        ax: Axes | None = None,
        fig: Figure | None = None,
        labels: Any = None,
        **line: Any,
    ) -> Figure:
        """Draw the density: a curve for one numeric variable, contours for two, bars for factors.

        With factors too there is a curve or a panel for each level, conditional on it. With more
        than two numeric variables there is a panel for each variable's marginal density. A plane
        or a sphere is drawn as a map.

        Parameters
        ----------
        variables : str or list of str, optional
            The variables to show; by default all that are not given. Others are integrated out.
        given : dict, optional
            Values to condition on.
        ax : Axes, optional
            Where to draw; for a plot with several panels, that many axes.
        fig : Figure, optional
        labels, **line
            The names and the line properties of any curves, as in `PenDensityResults.plot_density`.

        Returns
        -------
        Figure
        """
        point = {} if given is None else read_given(self._space, given)
        remaining = [v for v in self._estimate.axes if v not in point]
        shown = remaining if variables is None else self._positions(variables)
        if both := set(shown) & set(point):
            raise ValueError(f"{self._space.listing(both)} cannot be both shown and given.")
        return plotting.plot_density(self._record, shown, point, ax, fig, Lines.read(labels, line))

    def remove_data(self) -> None:
        """Drop the rows of the data. Everything but fitting the model again still works."""
        self._record = replace(self._record, spec=self._record.spec.without_rows())
        self.model = copy.copy(self.model)  # the caller's model keeps its rows
        self.model._spec = self._record.spec  # noqa: SLF001 (a public setter would be public API)

    def _to_state(self) -> dict[str, Any]:
        return self._record.to_state()

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> SSDensityResults:
        record = FitRecord.from_state(state)
        model = saved_class("SSDensity")._of(record.spec)  # noqa: SLF001 (the model's hook for this)
        return cls(model, record)

    def __repr__(self) -> str:
        return f"<SSDensityResults {self.model.formula}: nobs {self.nobs:.10g}, edf {self.edf:.1f}>"
