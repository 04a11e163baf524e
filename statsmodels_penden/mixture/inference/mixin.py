"""The results' methods for standard errors, bands and tests."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import one_of
from ...exceptions import DataError
from .bands import SINGLE, Curves, Prediction, read_points
from .counterfactual import Counterfactual, population_limits, predict_populations
from .delta import Mixtures, conditional_mixtures, linearize, linearize_moments
from .equality import Comparison, comparison_points, warn_if_few_rows
from .outcomes import DominanceTest, EqualityTests, TermTests
from .populations import (
    Population,
    given_population,
    joint_mixtures,
    require_groups,
    sample_population,
)
from .null_distributions import maximum_pvalue, read_seed
from .state import InferenceState

_QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_DIFFERENCE = np.array([[-1.0, 1.0]])
_ADJUSTMENTS = (
    "holm",
    "bonferroni",
    "sidak",
    "holm-sidak",
    "simes-hochberg",
    "hommel",
    "fdr_bh",
    "fdr_by",
)


class InferenceMixin(InferenceState):
    """Everything that needs the covariance."""

    def get_prediction(self, at: Any, exog: Any = None, which: str = "pdf") -> Prediction:
        """Return the density, distribution function or quantiles, with standard errors and bands.

        Parameters
        ----------
        at : array_like, (m,)
            Values of the response, or probabilities for quantiles.
        exog : DataFrame or dict, optional
            Covariate values. By default the observed groups, in sorted order.
        which : {"pdf", "cdf", "quantile"}

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha=0.05, simultaneous=False)`` has a row per group and point.
        """
        points, covariates, fit = read_points(at, which), self._covariates(exog), self._estimate

        def mixtures(relaxed: bool) -> Iterator[Mixtures]:
            return conditional_mixtures(*self._for_bands(relaxed), covariates.design, len(points))

        curves = Curves(fit.layout.basis.support, mixtures, SINGLE, points, which, fit.df)
        prediction = Prediction(curves, covariates.frame)
        limits = self._censoring.limits(covariates.design)
        limits.check_values(which, points, prediction._values_and_se[0].T)
        return prediction

    def describe(self, exog: Any = None) -> pd.DataFrame:
        """Return each group's moments, quantiles and Gini coefficient, with standard errors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            Covariate values. By default the observed groups, in sorted order.

        Returns
        -------
        DataFrame
            A row per group, with `mean`, `sd`, `5%`, `25%`, `50%`, `75%`, `95%` and `gini`, then
            the same names ending in `_se`, which follow `cov_type`. The Gini coefficient is NaN
            if the response has negative values.
        """
        covariates, fit = self._covariates(exog), self._estimate
        blocks = []
        for mixtures in conditional_mixtures(fit, fit.covariance, covariates.design, 8):
            moments = linearize_moments(mixtures)
            quantiles = linearize(mixtures, SINGLE, _QUANTILES, "quantile")
            pairs = ((moments.values, quantiles.values), (moments.se, quantiles.se))
            blocks.append(np.hstack([part for m, q in pairs for part in (m[:, :2], q, m[:, 2:])]))
        names = ["mean", "sd", *(f"{q:.0%}" for q in _QUANTILES), "gini"]
        columns = [*names, *(f"{name}_se" for name in names)]
        table = pd.DataFrame(np.vstack(blocks), covariates.labels, columns)
        if not self._is_nonnegative:
            table[["gini", "gini_se"]] = np.nan
        self._censoring.limits(covariates.design).check_range(
            "the mean, the standard deviation, the Gini coefficient or quantiles beyond a code"
        )
        return table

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
        if adjust is not None:
            one_of("adjust", adjust, _ADJUSTMENTS)
        covariates = self._covariates(exog)
        design, labels = covariates.design, covariates.labels
        if len(design) < 2:
            raise DataError(
                f"test_equal needs at least two groups, but there is {len(design)}. Put a factor "
                "in the formula, and give exog, if at all, several rows."
            )
        if np.isnan(design).any():
            raise DataError("exog has a missing value.")
        if exog is not None and covariates.frame.shape[1]:
            labels = self._level_labels(covariates.frame)
        warn_if_few_rows(self.model._data, design)
        groups = Comparison(self._tested, design, self._censoring.limits(design), read_seed(rng))
        return EqualityTests(labels, groups, adjust)

    def wald_test_terms(self) -> TermTests:
        """Test, for each term of the formula, that it does not change the density.

        A term that is part of an interaction is tested for its average effect.

        Returns
        -------
        TermTests
            Its `summary_frame()` is indexed by term, with `edf`, `statistic` and `pvalue`. The
            statistic is referred to a weighted sum of chi-squares, not to one with `edf` degrees.
        """
        return TermTests(self._term_table)

    def contrast(self, first: Any, second: Any, at: Any, which: str = "pdf") -> Prediction:
        """Return `second` minus `first`, with standard errors and bands.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each, or what `counterfactual` returned.
        at : array_like, (m,)
            Values of the response, or probabilities for quantiles.
        which : {"pdf", "cdf", "quantile"}
            "quantile" gives quantile treatment effects.
        """
        labels = pd.DataFrame(index=pd.RangeIndex(1))
        return predict_populations(self, self._pair(first, second), _DIFFERENCE, labels, at, which)

    def test_dominance(self, first: Any, second: Any, *, rng: Any = None) -> DominanceTest:
        """Test the null hypothesis that `first` dominates `second` at first order.

        That is, that the distribution function of `first` is nowhere above that of `second`. The
        p-value is for the least favourable case, in which the two are equal.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each, or what `counterfactual` returned.
        rng : int or Generator, optional
            For the draws behind the p-value, which is reproducible without it.
        """
        pair, tested = self._pair(first, second), self._tested
        warn_if_few_rows(self.model._data, np.array([one.shares @ one.design for one in pair]))
        points = comparison_points(tested.layout.basis, population_limits(self, pair))
        mixtures = joint_mixtures(self, pair, tested, tested.sandwich)
        gaps = linearize(mixtures, -_DIFFERENCE, points, "cdf")
        statistic = max(float(gaps.values.max()), 0.0)
        covariance = gaps.curve_covariance(0, np.arange(len(points)))
        pvalue = maximum_pvalue(statistic, covariance, tested.df, read_seed(rng), False)
        return DominanceTest(statistic, pvalue)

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
        if assign is not None and not isinstance(assign, Mapping):
            raise TypeError(f"assign must be a dict of columns and values, not {assign!r}.")
        assign, sample = dict(assign or {}), self.model._data
        for name, value in assign.items():
            self._require_covariate(name, "assign")
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise DataError(
                    f"assign needs one value, not missing, for {name!r}. To change it row by "
                    "row, pass the changed frame as data."
                )
        if data is not None:
            clustered = self._spec.cov_type == "cluster"
            return Counterfactual(self, given_population(sample, data, assign, weights, clustered))
        if weights is not None:
            raise TypeError("weights are for the rows of data; the sample keeps its own.")
        return Counterfactual(self, sample_population(sample, assign))

    def decompose(self, by: str, at: Any, which: str = "quantile") -> Prediction:
        """Split the gap between the two levels of a covariate into composition and structure.

        The total is the second level's distribution minus the first's. Between them stands the
        counterfactual with the second level's other covariates and the first's conditional
        density: composition is that minus the first, and structure the second minus that.

        Parameters
        ----------
        by : str
            A covariate with two values, which are taken in sorted or categorical order.
        at : array_like, (m,)
            Probabilities for quantiles, and otherwise values of the response.
        which : {"quantile", "pdf", "cdf"}

        Returns
        -------
        Prediction
            Its `summary_frame()` has a column `component`: "total", "composition", "structure".
        """
        self._require_covariate(by, "by")
        data = self.model._data
        column = require_groups(data)[by]
        levels = column.drop_duplicates().sort_values().tolist()
        if len(levels) != 2:
            raise DataError(
                f"decompose compares two levels, but {by!r} has {len(levels)}. Fit the model to "
                "two of them with subset=, or use counterfactual() and contrast()."
            )
        in_first = (column == levels[0]).to_numpy(bool)
        populations = [
            sample_population(data, {}, in_first),
            sample_population(data, {by: levels[0]}, ~in_first),
            sample_population(data, {}, ~in_first),
        ]
        signs = np.array([[-1.0, 0, 1], [-1, 1, 0], [0, -1, 1]])
        labels = pd.DataFrame({"component": ["total", "composition", "structure"]})
        return predict_populations(self, populations, signs, labels, at, which)

    def _require_covariate(self, name: Any, argument: str) -> None:
        variables = self.model._data.design.variables
        if name not in variables:
            raise DataError(
                f"{argument} names {name!r}, which is not among the model's covariates: "
                f"{', '.join(map(repr, variables)) or 'it has none'}."
            )

    def _pair(self, first: Any, second: Any) -> list[Population]:
        if isinstance(first, Mapping) and isinstance(second, Mapping):
            # A gap in something that the model leaves out would read as "no difference".
            differing = [k for k in first if not np.array_equal(first[k], second.get(k, first[k]))]
            if differing and set(differing).isdisjoint(self.model._data.design.variables):
                self._require_covariate(differing[0], "first")
        populations = []
        for name, given in (("first", first), ("second", second)):
            if not isinstance(given, Counterfactual):
                populations.append(Population(self._one_row(given, name).design, np.ones(1)))
            elif given._results is self:
                populations.append(given._population)
            else:
                raise DataError(
                    f"{name} is a counterfactual of another fit; make it from this one."
                )
        return populations
