"""The part of the results that evaluates the fitted densities."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .covariates import read_covariates, read_one_row
from .distribution import MixtureDistribution
from .inference.evaluation import mass_table, predict, tabulate
from .inference.record import Fit
from .inference.residuals import row_residuals


class FittedValues:
    """Densities, probabilities, quantiles and residuals, all without standard errors."""

    _fit: Fit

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

        Warns
        -----
        IdentificationWarning
            A point lies beyond a top or bottom code.

        See Also
        --------
        get_prediction : With standard errors and bands.
        predict : At each row's own response.

        Examples
        --------
        The two groups are normal about 0 and 2, so each density is 0.4 at its own mean.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> table = results.pdf([0, 2])
        >>> table.columns.tolist(), np.diag(table).round(1).tolist()
        ([0, 1], [0.4, 0.4])
        """
        return tabulate(self._fit, y, exog, "pdf")

    def logpdf(self, y: Any, exog: Any = None) -> Any:
        """Return the logarithm of `pdf`.

        Parameters
        ----------
        y, exog
            As in `pdf`.

        Returns
        -------
        DataFrame or Series
            Laid out as in `pdf`.

        Warns
        -----
        IdentificationWarning
            A point lies beyond a top or bottom code.
        ThinTailWarning
            The result is minus infinity only because the knots end before the point.
        """
        return tabulate(self._fit, y, exog, "logpdf")

    def cdf(self, y: Any, exog: Any = None) -> Any:
        """Return the fitted probability of each point or less.

        Parameters
        ----------
        y, exog
            As in `pdf`.

        Returns
        -------
        DataFrame or Series
            Laid out as in `pdf`.

        Warns
        -----
        IdentificationWarning
            A point lies beyond a top or bottom code.

        See Also
        --------
        sf, ppf
        get_prediction : The shares as recorded, with standard errors.
        """
        return tabulate(self._fit, y, exog, "cdf")

    def sf(self, y: Any, exog: Any = None) -> Any:
        """Return the fitted probability above each point: one less `cdf`.

        Parameters
        ----------
        y, exog
            As in `pdf`.

        Returns
        -------
        DataFrame or Series
            Laid out as in `pdf`.

        Warns
        -----
        IdentificationWarning
            A point lies beyond a top or bottom code.
        """
        return tabulate(self._fit, y, exog, "sf")

    def ppf(self, q: Any, exog: Any = None) -> Any:
        """Return the quantiles of the fitted densities.

        Parameters
        ----------
        q : array_like, (m,)
            Probabilities.
        exog : DataFrame or dict, optional
            As in `pdf`.

        Returns
        -------
        DataFrame or Series
            Laid out as in `pdf`.

        Warns
        -----
        IdentificationWarning
            A quantile lies beyond a top or bottom code.

        See Also
        --------
        cdf
        get_prediction : The quantiles as recorded, with standard errors.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> np.allclose(results.ppf(0.5), [0, 2], atol=0.2)
        True
        """
        return tabulate(self._fit, q, exog, "ppf")

    @property
    def point_masses(self) -> pd.DataFrame | pd.Series:
        """The probabilities of the values that have their own, laid out as in `pdf`.

        A row per value, and none if the model has no point masses. For standard errors, or other
        covariate values, use ``get_prediction(None, exog, which="mass")``.
        """
        return mass_table(self._fit)

    def get_distribution(self, exog: Any = None) -> MixtureDistribution:
        """Return the density of one covariate row as a scipy-style frozen distribution.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One row of covariate values. It may be left out if the model has only one group.

        Returns
        -------
        MixtureDistribution

        See Also
        --------
        counterfactual : The density averaged over many rows.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> second = results.get_distribution({"g": 1})
        >>> round(second.mean()), round(second.std())
        (2, 1)
        """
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

        Returns
        -------
        Series
            On the index of the rows.

        Warns
        -----
        IdentificationWarning
            The mean or the variance is asked of a censored response, or a response in `exog`
            lies beyond a top or bottom code.
        StatisticWarning
            A Pareto tail is so heavy that the mean or the variance is infinite.
        ThinTailWarning
            As in `logpdf`.

        See Also
        --------
        pdf : At the same points for every row.
        fittedvalues, resid

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> np.allclose(results.predict({"g": [0, 1]}, which="mean"), [0, 2], atol=0.2)
        True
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

        References
        ----------
        Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. Journal of Computational
        and Graphical Statistics 5.
        """
        return pd.Series(row_residuals(self._fit), index=self._fit.data.index)
