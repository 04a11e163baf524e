"""The part of the results that estimates quantities with their standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._arguments import flag
from .inference.bands import Prediction
from .inference.counterfactual import Counterfactual, contrast, counterfactual, read_subjects
from .inference.decomposition import decompose
from .inference.description import describe
from .inference.effects import Effects, effects
from .inference.prediction import predict_each
from .inference.question import read_question, require_optional_points
from .inference.record import Fit

_LEVELS = (0.1, 0.5, 0.9)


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
        exog : DataFrame, dict, Counterfactual or list, optional
            Covariate values. By default the observed groups, in sorted order. Counterfactuals
            come alone, in a list, or in a dict by the names to give them; single covariate rows
            may stand among them.
        which : {"pdf", "cdf", "quantile", "mass", "statistic", "lorenz"}
        transform : callable, optional
            An increasing function of the response on which to report, such as `np.exp` for a
            model of logarithms. Values in `at` are then on its scale.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha=0.05, simultaneous=False)`` has a row per group and point.

        Warns
        -----
        IdentificationWarning
            The result depends on the shape beyond a top or bottom code.
        MisfitWarning
            The formula misses enough to move a result by more than its standard error.
        StatisticWarning
            A statistic is undefined or infinite, relative inequality is asked of a logarithm, or
            a relative poverty line comes from a `subset` of a survey.
        ThinTailWarning
            Under about four rows lie beyond a quantile.
        DensityWarning
            A density is asked for only between 0 and 1, where there are no data, as when
            ``which="quantile"`` is forgotten.

        See Also
        --------
        describe, contrast, Counterfactual.get_prediction

        Examples
        --------
        The share of each group at or below 1 is that of its own rows.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> table = results.get_prediction([1], which="cdf").summary_frame()
        >>> table.columns.tolist()
        ['g', 'at', 'estimate', 'se', 'lower', 'upper']
        >>> shares = [np.mean(y[g == level] <= 1) for level in (0, 1)]
        >>> np.allclose(table["estimate"], shares, atol=0.005)
        True
        """
        fit = self._fit
        return predict_each(fit, read_subjects(fit, exog), read_question(fit, at, which, transform))

    def describe(self, exog: Any = None, *, transform: Any = None) -> pd.DataFrame:
        """Return each group's moments, quantiles and Gini coefficient, with standard errors.

        As in `get_prediction`, they are those of the response as recorded.

        Parameters
        ----------
        exog : DataFrame, dict, Counterfactual or list, optional
            Covariate values or counterfactuals, as in `get_prediction`.
        transform : callable, optional
            As in `get_prediction`. The Gini coefficient of a logarithm needs ``np.exp``.

        Returns
        -------
        DataFrame
            A row per group, with `mean`, `sd`, `5%`, `25%`, `50%`, `75%`, `95%` and `gini`, then
            the same names ending in `_se`. The Gini coefficient is NaN where negative values
            would take it above 1.

        Warns
        -----
        IdentificationWarning, MisfitWarning
            As in `get_prediction`.
        StatisticWarning
            A Pareto tail is so heavy that a moment is infinite, or the Gini coefficient is that of
            a logarithm.
        ThinTailWarning
            Less than one row lies beyond a quantile.

        See Also
        --------
        get_prediction : Other statistics, and confidence intervals.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> np.allclose(results.describe()["mean"], [y[g == 0].mean(), y[g == 1].mean()])
        True
        """
        return describe(self._fit, read_subjects(self._fit, exog), transform)

    def contrast(
        self, first: Any, second: Any, at: Any, which: str = "pdf", *, transform: Any = None
    ) -> Prediction:
        """Return `second` minus `first`, with standard errors and bands.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each, with all the covariates. To set some and average over the
            others, pass what `counterfactual` returns.
        at, which, transform
            As in `get_prediction`. "quantile" gives quantile treatment effects, and the
            "statistic" "mean" the average treatment effect.

        Returns
        -------
        Prediction
            Its `summary_frame()` has a row per point.

        Warns
        -----
        DensityWarning, IdentificationWarning, MisfitWarning, StatisticWarning, ThinTailWarning
            As in `get_prediction`.

        See Also
        --------
        plot_contrast, counterfactual, test_dominance
        effects : Such a contrast for every covariate.

        Examples
        --------
        The second group is the first shifted by 2, at every quantile.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> gap = results.contrast({"g": 0}, {"g": 1}, [0.25, 0.5, 0.75], "quantile")
        >>> gap.summary_frame()["estimate"].round().tolist()
        [2.0, 2.0, 2.0]
        """
        return contrast(self._fit, first, second, at, which, transform)

    def effects(
        self,
        at: Any = _LEVELS,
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
            As in `get_prediction`. The default `at` is for quantiles and Lorenz curves. For "mass"
            it is all the point masses, and the other kinds need their own.
        conditional : bool
            By default the effect is on the whole sample's quantity, which RIF regression
            approximates. True gives the average effect on each row's own, as quantile
            regression does.

        Returns
        -------
        Effects
            Its `summary_frame()` has `variable`, `level`, `at`, `estimate`, `se`, `lower`, `upper`.

        Warns
        -----
        IdentificationWarning, MisfitWarning, StatisticWarning, ThinTailWarning
            As in `get_prediction`.
        OverlapWarning
            Rows are moved to a level, or a value, at which the sample has no such covariates.
        ConvergenceWarning
            The less smoothed fit behind conditional effects did not converge.

        See Also
        --------
        plot_effects, get_margeff
        contrast : Between covariate values of your choice.

        References
        ----------
        Firpo, S., Fortin, N. M. and Lemieux, T. (2009). Unconditional quantile regressions.
        Econometrica 77. (The default's estimand, there estimated by RIF regression.)

        Examples
        --------
        A unit of x shifts the whole distribution by 1.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 1000))
        >>> results = PenDensity.from_formula("y ~ x", {"y": x + noise, "x": x}).fit()
        >>> results.effects().params.round().to_dict()
        {'x, p10': 1.0, 'x, p50': 1.0, 'x, p90': 1.0}
        """
        if at is _LEVELS and which not in ("quantile", "lorenz"):
            require_optional_points(which)
            at = None
        return effects(self._fit, at, which, conditional, transform)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, transform: Any = None
    ) -> Effects:
        """Return the average marginal effects on the mean: `effects` under statsmodels' name.

        Parameters
        ----------
        at : {"overall"}
        method : {"dydx"}
            Of statsmodels' choices, only these two are offered.
        transform : callable, optional
            As in `get_prediction`.

        Returns
        -------
        Effects
            The same as ``effects("mean", "statistic")``.

        Warns
        -----
        IdentificationWarning, MisfitWarning, OverlapWarning, StatisticWarning
            As in `effects`.

        See Also
        --------
        effects

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> np.allclose(results.get_margeff().margeff, y[g == 1].mean() - y[g == 0].mean())
        True
        """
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
            passed to `contrast`, `test_dominance` and `plot_contrast`. Several can be the `exog`
            of `get_prediction`, `describe`, `test_equal`, `plot_density`, `plot_cdf` and
            `plot_lorenz`.

        Warns
        -----
        OverlapWarning
            The rows have covariate values that the sample lacks, or lacks at the assigned levels.
        DensityWarning
            The model has weights or clusters, which the rows of `data` lose: they have the
            response but are not all found in the sample, or are the sample's but lack the response.

        See Also
        --------
        contrast, decompose

        References
        ----------
        Chernozhukov, V., Fernandez-Val, I. and Melly, B. (2013). Inference on counterfactual
        distributions. Econometrica 81.

        Examples
        --------
        Half the rows have a mean of 0 and half one of 2.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> round(results.counterfactual().mean())
        1
        >>> round(results.counterfactual(assign={"g": 1}).mean())
        2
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

        Warns
        -----
        IdentificationWarning, MisfitWarning, StatisticWarning, ThinTailWarning
            As in `get_prediction`.
        OverlapWarning
            The second level has covariate values that the first lacks.

        See Also
        --------
        plot_decomposition, counterfactual

        References
        ----------
        DiNardo, J., Fortin, N. M. and Lemieux, T. (1996). Labor market institutions and the
        distribution of wages, 1973-1992: a semiparametric approach. Econometrica 64. (The same
        split, in a saturated model.)

        Chernozhukov, V., Fernandez-Val, I. and Melly, B. (2013). Inference on counterfactual
        distributions. Econometrica 81.

        Examples
        --------
        A degree adds 2, and half of the people gain one between the years. Nothing else changes,
        so the whole gap of 1 is composition.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> year, degree = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], [300, 100, 100, 300], axis=1)
        >>> y = np.random.default_rng(0).normal(2 * degree)
        >>> data = {"y": y, "year": year, "degree": degree}
        >>> results = PenDensity.from_formula("y ~ year * degree", data).fit()
        >>> table = results.decompose("year", "mean", "statistic").summary_frame()
        >>> table.set_index("component")["estimate"].round().astype(int).to_dict()
        {'total': 1, 'composition': 1, 'structure': 0}
        """
        return decompose(self._fit, by, at, which, flag("detail", detail), baseline, transform)
