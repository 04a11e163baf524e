"""The fitted model as its users see it. Most of its methods come from mixins, one for each job."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._report import Summary
from .._storage import Saveable, saved_class
from .coefficients import Coefficients
from .fitted_values import FittedValues
from .inference.record import Fit
from .quantities import Quantities
from .report.contrast_plot import ContrastPlot
from .report.density_plots import DensityPlots
from .report.diagnostic_plots import DiagnosticPlots
from .report.effect_plots import EffectPlots
from .report.effect_table import summary_effects
from .report.fan_plot import FanPlot
from .report.summary import one_line, summarize
from .report.tables import history_table
from .significance import SignificanceTests


class PenDensityResults(
    FittedValues,
    Quantities,
    SignificanceTests,
    DensityPlots,
    ContrastPlot,
    EffectPlots,
    FanPlot,
    DiagnosticPlots,
    Saveable,
    Coefficients,
):
    """A fitted mixture density, as `PenDensity.fit` returns it.

    Attributes
    ----------
    model : PenDensity
    converged : bool
    nobs : float
        The number of rows, or the sum of the frequency weights.
    llf, llf_penalized : float
        The log-likelihood, without and with the penalty. Sampling weights are scaled to sum to
        the effective sample size.
    edf, df_model : float
        The effective degrees of freedom.
    df_resid : float
        ``nobs - edf``.
    aic, bic : float
        ``-2 llf + 2 edf`` and ``-2 llf + log(n) edf``.
    cov_type : str
        That of `fit`, or "survey".
    df_resid_inference : float
        The degrees of freedom of the survey design or the clusters; without them, `df_resid`.
    use_t : bool
        Whether `pvalues`, `conf_int` and the tests of `params` use those degrees of freedom. It is
        True under a design, and may be set.
    scale, k_constant : float
        Always 1; statsmodels' tools look them up.

    See Also
    --------
    summary, plot_density : A first look.
    pdf, cdf, ppf, get_distribution : The fitted densities.
    get_prediction, describe, effects, contrast, decompose : Estimates with standard errors.
    test_equal, wald_test_terms, test_fit : Tests.
    """

    _kind = "PenDensityResults"
    llf: float = np.nan  # hides the inherited property, which needs the data

    def __init__(self, model: Any, fit: Fit) -> None:
        estimate = fit.estimate
        self.model, self._fit, self.converged = model, fit, fit.converged
        self.nobs, self.cov_type = fit.spec.nobs, estimate.cov_type
        self.llf, self.llf_penalized = estimate.loglike, estimate.penalized_loglike
        self.edf = self.df_model = estimate.edf
        self.df_resid = self.nobs - self.edf
        self.aic, self.bic = estimate.aic, estimate.bic
        self.scale, self.k_constant, self._use_t = 1.0, 1, bool(estimate.df < np.inf)
        self.df_resid_inference = estimate.df if self._use_t else self.df_resid

    @property
    def lam(self) -> pd.Series:
        """The smoothing parameters; a very large one stands for infinity.

        Adaptive smoothing has ``Intercept[1]``, ``Intercept[2]``, ... along the response, and
        for each term one for its roughness and one for its polynomial trend.
        """
        estimate = self._fit.estimate
        return pd.Series(estimate.lam, index=estimate.penalty.names, name="lam", copy=True)

    @property
    def llf_marginal(self) -> float:
        """Laplace's approximation to the log marginal likelihood."""
        return self._fit.estimate.marginal_loglike

    @property
    def history(self) -> pd.DataFrame:
        """A row per smoothing update: the fit, its Newton steps, then the smoothing parameters."""
        return history_table(self._fit)

    def summary(
        self, *, coefficients: bool = False, weights: bool = False, title: str | None = None
    ) -> Summary:
        """Report the model, a test of each term, the effects, and each group's quantiles.

        Of more than 20 groups the 10 largest are shown; `describe` has them all.

        Parameters
        ----------
        coefficients : bool
            Add `params`, with their standard errors and smoothing bias.
        weights : bool
            Add the mixture weights of the groups shown.
        title : str, optional

        Returns
        -------
        Summary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.

        Warns
        -----
        MisfitWarning
            The formula misses enough to move a figure in the tables.
        ConvergenceWarning, ResolutionWarning
            As in `wald_test_terms`.

        See Also
        --------
        describe, effects, wald_test_terms : The tables as numbers.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> print(results.summary())  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
        Penalized Mixture Density ... No. Observations: 600 ...
        """
        return summarize(self._fit, coefficients, weights, title)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {one_line(self._fit)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def remove_data(self) -> None:
        """Drop everything that grows with the number of rows. The fitted model keeps its own.

        Densities, bands, tests and the summary still work; values per row, conditional effects
        and refitting do not. Averages over the sample, such as `effects`, still work unless the
        covariates have over 1,000 distinct rows or a numeric one has over 50 values.

        Warns
        -----
        ConvergenceWarning
            The less smoothed fit behind bands and tests did not converge.

        See Also
        --------
        save
        """
        self._fit = self._without_rows()
        self.model = self.model._around(self._fit.spec)  # noqa: SLF001

    def _without_rows(self) -> Fit:
        """Return the fit without rows, keeping the summary's effects if they would need them."""
        kept = self._fit.without_rows()
        if kept.data.groups is None:
            kept = replace(kept, kept_effects=summary_effects(self._fit))
        return kept

    def _to_state(self) -> dict[str, Any]:
        # With very many groups, a Dask frame leaves only a subsample (a sketch) in memory. It is
        # not saved, because after loading it would pass for the whole sample.
        fit = self._fit if self._fit.data.sketch is None else self._without_rows()
        return fit.to_state() | {"use_t": self.use_t}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> PenDensityResults:
        fit = Fit.from_state(state)
        model: Any = saved_class("PenDensity")
        results = cls(model._around(fit.spec), fit)  # noqa: SLF001
        results.use_t = state["use_t"]
        return results
