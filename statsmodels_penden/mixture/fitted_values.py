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
