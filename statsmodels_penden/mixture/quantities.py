"""The part of the results that estimates quantities with their standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._arguments import flag
from .covariates import read_covariates
from .inference.bands import Prediction
from .inference.counterfactual import Counterfactual, contrast, counterfactual
from .inference.decomposition import decompose
from .inference.description import describe
from .inference.effects import Effects, effects
from .inference.prediction import predict_rows
from .inference.record import Fit


class Quantities:
    """Statistics of groups and of counterfactuals, their differences, and covariates' effects."""

    _fit: Fit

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
