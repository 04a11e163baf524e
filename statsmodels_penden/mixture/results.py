"""The fitted model as its users see it: docstrings, and delegation to functions of its record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import flag
from .._report import Summary
from .._storage import Saveable, saved_class
from .coefficients import Coefficients
from .covariates import read_covariates, read_one_row
from .distribution import MixtureDistribution
from .inference.bands import Prediction
from .inference.counterfactual import Counterfactual, contrast, counterfactual
from .inference.decomposition import decompose
from .inference.description import describe
from .inference.effects import Effects, effects
from .inference.evaluation import mass_table, predict, tabulate
from .inference.hypotheses import dominance_test, equality_tests, fit_test, term_tests
from .inference.jump_test import jump_test
from .inference.outcomes import DominanceTest, EqualityTests, FitTest, JumpTest, TermTests
from .inference.prediction import predict_rows
from .inference.record import Fit
from .inference.residuals import row_residuals
from .report.contrast_plot import ContrastPlot
from .report.density_plots import DensityPlots
from .report.diagnostic_plots import DiagnosticPlots
from .report.effect_plots import EffectPlots
from .report.effect_table import summary_effects
from .report.fan_plot import FanPlot
from .report.summary import one_line, summarize
from .report.tables import history_table


class PenDensityResults(
    DensityPlots,
    ContrastPlot,
    EffectPlots,
    FanPlot,
    DiagnosticPlots,
    Saveable,
    Coefficients,
):
    """What `PenDensity.fit` returns.

    Attributes
    ----------
    model : PenDensity
    converged : bool
    nobs : float
        The number of rows, or the sum of the frequency weights.
    llf, llf_penalized : float
        The log-likelihood, without and with the penalty. Sampling weights are scaled to sum to
        the effective sample size.
    edf : float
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

    # The fit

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
        """
        return summarize(self._fit, coefficients, weights, title)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {one_line(self._fit)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # The distributions

    def pdf(self, y: Any, exog: Any = None) -> Any:
        """Return the density at the points `y` for each covariate row.

        With `point_masses` this is the continuous part, which integrates to one less their sum.

        Parameters
        ----------
        y : array_like, (m,)
            On the scale of the formula's left side: logs for ``np.log(wage) ~ ...``.
        exog : DataFrame or dict, optional
            Covariate values. By default the observed groups, in sorted order.

        Returns
        -------
        DataFrame or Series
            A row per point and a column per covariate row; a Series for ``y ~ 1``.
        """
        return tabulate(self._fit, y, exog, "pdf")

    def logpdf(self, y: Any, exog: Any = None) -> Any:
        """Return the logarithm of `pdf`."""
        return tabulate(self._fit, y, exog, "logpdf")

    def cdf(self, y: Any, exog: Any = None) -> Any:
        """Return the probability of each point or less, laid out as in `pdf`."""
        return tabulate(self._fit, y, exog, "cdf")

    def sf(self, y: Any, exog: Any = None) -> Any:
        """Return the probability above each point, laid out as in `pdf`."""
        return tabulate(self._fit, y, exog, "sf")

    def ppf(self, q: Any, exog: Any = None) -> Any:
        """Return the quantiles at the probabilities `q`, laid out as in `pdf`."""
        return tabulate(self._fit, q, exog, "ppf")

    @property
    def point_masses(self) -> pd.DataFrame | pd.Series:
        """The probabilities of the values that have their own, laid out as in `pdf`.

        A row per value, and none if the model has no point masses. For standard errors, or other
        covariate values, use ``get_prediction(None, exog, which="mass")``.
        """
        return mass_table(self._fit)

    def get_distribution(self, exog: Any = None) -> MixtureDistribution:
        """Return the density of one covariate row as a scipy-style frozen distribution."""
        return MixtureDistribution(self._fit.densities(read_one_row(self._fit.data, exog).design))

    @property
    def mixture_weights(self) -> pd.DataFrame:
        """The components' weights: a row per observed group, a column per component.

        The point masses come last.
        """
        fit, covariates = self._fit, read_covariates(self._fit.data)
        columns = pd.RangeIndex(fit.basis.size, name="component")
        return pd.DataFrame(fit.estimate.weights(covariates.design), covariates.labels, columns)

    def predict(self, exog: Any = None, which: str = "pdf") -> pd.Series:
        """Return one value for each row of a frame.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            By default the rows that were fitted. Rows with missing values give NaN.
        which : {"pdf", "logpdf", "cdf", "mean", "var"}
            The first three are taken at the row's own response, which `exog` must then hold.
            For an interval, "pdf" is its probability and "cdf" the average over its two ends.
            At a point mass, "pdf" is its probability.
        """
        return predict(self._fit, exog, which)

    @property
    def fittedvalues(self) -> pd.Series:
        """The density of each row's response given its covariates, on the data's index."""
        return self.predict().rename(None)

    @property
    def resid(self) -> pd.Series:
        """Quantile residuals, which are standard normal if the model is right.

        Rows at a point mass are scattered at random over its jump, alike on every call.
        """
        return pd.Series(row_residuals(self._fit), index=self._fit.data.index)

    # Standard errors, bands and tests

    def get_prediction(
        self, at: Any, exog: Any = None, which: str = "pdf", *, transform: Any = None
    ) -> Prediction:
        """Return the density, shares, quantiles or any statistics, with standard errors and bands.

        Shares and quantiles are those of the response as recorded, free of smoothing bias: in a
        saturated model, each group's own. So they differ a little from `cdf` and `ppf`.

        Parameters
        ----------
        at : array_like, (m,)
            Values of the response, or probabilities for quantiles. For "mass", some of the
            point masses, or None for all. For "lorenz", shares of the population. For
            "statistic", names such as "mean", "gini" and "p90/p10", or objects from
            `statsmodels_penden.statistics`.
        exog : DataFrame or dict, optional
            Covariate values. By default the observed groups, in sorted order.
        which : {"pdf", "cdf", "quantile", "mass", "statistic", "lorenz"}
        transform : callable, optional
            An increasing function of the response on which to report, such as `np.exp` for a
            model of logarithms. Values in `at` are then on its scale.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha=0.05, simultaneous=False)`` has a row per group and point.
        """
        return predict_rows(self._fit, read_covariates(self._fit.data, exog), at, which, transform)

    def describe(self, exog: Any = None, *, transform: Any = None) -> pd.DataFrame:
        """Return each group's moments, quantiles and Gini coefficient, with standard errors.

        As in `get_prediction`, they are those of the response as recorded.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            Covariate values. By default the observed groups, in sorted order.
        transform : callable, optional
            As in `get_prediction`. The Gini coefficient of a logarithm needs ``np.exp``.

        Returns
        -------
        DataFrame
            A row per group, with `mean`, `sd`, `5%`, `25%`, `50%`, `75%`, `95%` and `gini`, then
            the same names ending in `_se`. The Gini coefficient is NaN
            where negative values would take it above 1.
        """
        return describe(self._fit, read_covariates(self._fit.data, exog), transform)

    def effects(
        self,
        at: Any = (0.1, 0.5, 0.9),
        which: str = "quantile",
        *,
        conditional: bool = False,
        transform: Any = None,
    ) -> Effects:
        """Return each covariate's effect: of a level against the reference, or per unit.

        The covariate is changed in every row of the sample, through all the terms that use it. A
        numeric covariate of zeros and ones counts as a factor.

        Parameters
        ----------
        at, which, transform
            As in `get_prediction`.
        conditional : bool
            By default the effect is on the whole sample's quantity, which RIF regression
            approximates. True gives the average effect on each row's own, as quantile
            regression does.

        Returns
        -------
        Effects
            Its `summary_frame()` has `variable`, `level`, `at`, `estimate`, `se`, `lower`, `upper`.
        """
        return effects(self._fit, at, which, conditional, transform)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, transform: Any = None
    ) -> Effects:
        """Return the average marginal effects on the mean: `effects` under statsmodels' name."""
        if not (isinstance(at, str) and (at, method) == ("overall", "dydx")):
            raise ValueError(
                "get_margeff gives at='overall' with method='dydx'. For chosen covariate values "
                "use contrast, and for other statistics effects."
            )
        return effects(self._fit, "mean", "statistic", False, transform)

    def test_equal(
        self, exog: Any = None, adjust: str | None = "holm", *, rng: Any = None
    ) -> EqualityTests:
        """Test that groups have the same distribution: each pair, and all at once.

        A pair's statistic is the largest gap between its distribution functions at the knots,
        within any top and bottom codes. Under adaptive smoothing these come from a less smoothed
        fit, because the smoothing was chosen by how much the groups seem to differ.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The covariate rows to compare. By default the observed groups.
        adjust : str or None
            A method of statsmodels' `multipletests`, such as "holm", "bonferroni" or "fdr_bh".
        rng : int or Generator, optional
            For the draws behind the p-values, which are reproducible without it.

        Returns
        -------
        EqualityTests
            With `joint_pvalue` and, for up to 100 groups, the pairs in `summary_frame()`.
        """
        return equality_tests(self._fit, exog, adjust, rng)

    def wald_test_terms(self) -> TermTests:
        """Test, for each term of the formula, that it does not change the density.

        A term that is part of an interaction is tested for its average effect.

        Returns
        -------
        TermTests
            Its `summary_frame()` is indexed by term, with `edf`, `statistic` and `pvalue`. The
            statistic is referred to a weighted sum of chi-squares, not to one with `edf` degrees.
        """
        return term_tests(self._fit)

    def test_fit(self) -> FitTest:
        """Test that the formula describes the data.

        It looks for a curve in each numeric covariate and for an interaction of each pair, in the
        location and in the spread of the residuals. Columns outside the formula are not tried.

        Returns
        -------
        FitTest
            With `pvalue`, and in `summary_frame()` what is missed and a remedy, by covariate.
        """
        return fit_test(self._fit)

    def test_jump(self, at: Any, exog: Any = None) -> JumpTest:
        """Estimate the jump in the density at a cutoff, and test that there is none.

        The figures come from a less smoothed fit, so `left` and `right` differ a little from `pdf`.
        A heap at the cutoff is left out of the jump, and named in a warning.

        Parameters
        ----------
        at : float or array_like
            Some of the model's `jumps`.
        exog : DataFrame, dict or Counterfactual, optional
            By default the observed groups or, if they are too many to list, the whole sample.

        Returns
        -------
        JumpTest
            Its `summary_frame()` has `left`, `right`, `estimate` (the log of right over left),
            `se`, `lower`, `upper` and `pvalue`.
        """
        return jump_test(self._fit, at, exog)

    def contrast(
        self, first: Any, second: Any, at: Any, which: str = "pdf", *, transform: Any = None
    ) -> Prediction:
        """Return `second` minus `first`, with standard errors and bands.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each, or what `counterfactual` returned.
        at, which, transform
            As in `get_prediction`. "quantile" gives quantile treatment effects, and the
            "statistic" "mean" the average treatment effect.
        """
        return contrast(self._fit, first, second, at, which, transform)

    def test_dominance(
        self,
        first: Any,
        second: Any,
        *,
        order: int | str = 1,
        transform: Any = None,
        rng: Any = None,
    ) -> DominanceTest:
        """Test the null hypothesis that `first` dominates `second`.

        The p-value is for the least favourable case, in which the two are equal.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each, or what `counterfactual` returned.
        order : {1, 2, "lorenz"}
            The distribution function of `first` is nowhere higher; the mean of any lowest share
            of it is no lower; or its Lorenz curve is nowhere lower.
        transform : callable, optional
            As in `get_prediction`. It changes nothing at first order.
        rng : int or Generator, optional
            For the draws behind the p-value, which is reproducible without it.
        """
        return dominance_test(self._fit, first, second, order, transform, rng)

    def counterfactual(
        self, data: Any = None, *, assign: Mapping[str, Any] | None = None, weights: Any = None
    ) -> Counterfactual:
        """Return the density averaged over covariate rows, after setting some of their columns.

        Parameters
        ----------
        data : DataFrame or dict, optional
            By default the sample. Rows of the sample, known by their index and response, keep
            their weights and clusters. Other rows count as an independent random sample. Rows
            with a missing covariate are left out.
        assign : dict, optional
            One value for each covariate to set, such as ``{"union": 1}``.
        weights : array_like, Series or column name, optional
            Weights for the rows of `data`, which then count as an independent sample. They are
            frequencies if the model's weights are, and otherwise sampling weights.

        Returns
        -------
        Counterfactual
            A distribution like `get_distribution`'s, which also has `get_prediction` and can be
            passed to `contrast` and `test_dominance`.
        """
        return counterfactual(self._fit, data, assign, weights)

    def decompose(
        self,
        by: str,
        at: Any,
        which: str = "quantile",
        *,
        detail: bool = False,
        baseline: Any = None,
        transform: Any = None,
    ) -> Prediction:
        """Split the gap between the two levels of a covariate into composition and structure.

        The total is the second level's distribution minus the first's. Between them stands the
        counterfactual with the second level's other covariates and the first's conditional
        density: composition is that minus the first, and structure the second minus that.

        Parameters
        ----------
        by : str
            A covariate with two values, which are taken in sorted or categorical order.
        at, which, transform
            As in `get_prediction`.
        detail : bool
            Split the composition effect by term: each is the effect of moving that term's means
            alone. Neither the terms' order nor their reference levels matter.
        baseline : optional
            The level to take as the first.

        Returns
        -------
        Prediction
            Its `summary_frame()` has a column `component`: "total", "composition", "structure",
            and with `detail` "composition: <term>" for each term and "composition: remainder".
        """
        return decompose(self._fit, by, at, which, flag("detail", detail), baseline, transform)

    # Saving

    def remove_data(self) -> None:
        """Drop everything that grows with the number of rows. The fitted model keeps its own.

        Densities, bands, tests and the summary still work; values per row do not.
        """
        self._fit = self._without_rows()
        self.model = self.model._around(self._fit.spec)  # noqa: SLF001

    def _without_rows(self) -> Fit:
        kept = self._fit.without_rows()
        if kept.data.groups is None:
            kept = replace(kept, kept_effects=summary_effects(self._fit))
        return kept

    def _to_state(self) -> dict[str, Any]:
        # The groups of a sketch must not be taken for the sample's.
        fit = self._fit if self._fit.data.sketch is None else self._without_rows()
        return fit.to_state() | {"use_t": self.use_t}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> PenDensityResults:
        fit = Fit.from_state(state)
        model: Any = saved_class("PenDensity")
        results = cls(model._around(fit.spec), fit)  # noqa: SLF001
        results.use_t = results.use_t if state["use_t"] is None else state["use_t"]
        return results
