"""The fitted densities, at given points or at the rows of a frame."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._arguments import one_of
from .._data import Rows, response_array
from .covariates import ResultsBase
from .distribution import MixtureDistribution
from .fit.blocks import row_values
from .values import evaluate, mean_and_variance

_CHUNK_ROWS = 2**13


class EvaluationMixin(ResultsBase):
    """Point estimates."""

    def _tabulate(self, at: Any, exog: Any, which: str) -> Any:
        name = "q" if which == "ppf" else self.model.endog_names
        points, covariates = response_array(at, name), self._covariates(exog)
        weights = self._estimate.weights(covariates.design)
        values = evaluate(self._estimate.layout.basis, weights, points, which)
        self._censoring.limits(covariates.design).check_values(which, points, values)
        index = at.index if isinstance(at, pd.Series) else pd.Index(points, name=name)
        if not self.model._data.design.variables:
            return pd.Series(values[:, 0], index=index, name=which)
        return pd.DataFrame(values, index=index, columns=covariates.labels)

    def pdf(self, y: Any, exog: Any = None) -> Any:
        """Return the density at the points `y` for each covariate row.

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
        return self._tabulate(y, exog, "pdf")

    def logpdf(self, y: Any, exog: Any = None) -> Any:
        """Return the logarithm of `pdf`."""
        return self._tabulate(y, exog, "logpdf")

    def cdf(self, y: Any, exog: Any = None) -> Any:
        """Return the probability below each point, laid out as in `pdf`."""
        return self._tabulate(y, exog, "cdf")

    def sf(self, y: Any, exog: Any = None) -> Any:
        """Return the probability above each point, laid out as in `pdf`."""
        return self._tabulate(y, exog, "sf")

    def ppf(self, q: Any, exog: Any = None) -> Any:
        """Return the quantiles at the probabilities `q`, laid out as in `pdf`."""
        return self._tabulate(q, exog, "ppf")

    def get_distribution(self, exog: Any = None) -> MixtureDistribution:
        """Return the density of one covariate row as a scipy-style frozen distribution."""
        design = self._one_row(exog).design
        weights, limits = self._estimate.weights(design)[0], self._censoring.limits(design)
        return MixtureDistribution(self._estimate.layout.basis, weights, limits)

    @property
    def mixture_weights(self) -> pd.DataFrame:
        """The components' weights: a row per observed group, a column per component."""
        covariates = self._covariates()
        columns = pd.RangeIndex(self.model.n_basis, name="component")
        return pd.DataFrame(self._estimate.weights(covariates.design), covariates.labels, columns)

    def predict(self, exog: Any = None, which: str = "pdf") -> pd.Series:
        """Return one value for each row of a frame.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            By default the rows that were fitted. Rows with missing values give NaN.
        which : {"pdf", "logpdf", "cdf", "mean", "var"}
            The first three are taken at the row's own response, which `exog` must then hold.
            For an interval, "pdf" is its probability and "cdf" the average over its two ends.
        """
        one_of("which", which, ("pdf", "logpdf", "cdf", "mean", "var"))
        data = self.model._data
        if exog is None:
            rows, design, index = self.model._rows, data.group_design, data.index
        else:
            frame = data.design.frame(exog)
            design, index = data.design.matrix(frame), frame.index
            y, upper = np.zeros(len(frame)), None
            if which not in ("mean", "var"):
                y, upper = data.design.response(frame)
            rows = Rows(y, np.arange(len(frame)), None, upper)
        if which in ("mean", "var"):
            self._censoring.limits(design).check_range(f"the {which}")
        elif exog is not None:
            self._censoring.limits(design).check(f"the {which} at these rows", rows.y)
        return pd.Series(self._by_row(rows, design, which), index=index, name=which)

    def _by_row(self, rows: Rows, design: np.ndarray, which: str) -> np.ndarray:
        basis, parts = self._estimate.layout.basis, [np.empty(0)]
        shared = self._estimate.weights(design) if len(design) <= _CHUNK_ROWS else None
        for chunk in rows.chunks(_CHUNK_ROWS):
            weights = (
                self._estimate.weights(design[chunk.group])
                if shared is None
                else shared[chunk.group]
            )
            if which in ("mean", "var"):
                parts.append(mean_and_variance(basis, weights)[which == "var"])
                continue
            if which in ("pdf", "logpdf"):
                values = row_values(chunk, basis)
            else:
                values = getattr(basis, which)(chunk.y)
                if chunk.upper is not None:
                    values = (values + getattr(basis, which)(chunk.upper)) / 2
            parts.append(np.einsum("ik,ik->i", values, weights))
        with np.errstate(divide="ignore"):
            return np.log(np.concatenate(parts)) if which == "logpdf" else np.concatenate(parts)

    @property
    def fittedvalues(self) -> pd.Series:
        """The density of each row's response given its covariates, on the data's index."""
        return self.predict().rename(None)

    @property
    def resid(self) -> pd.Series:
        """Quantile residuals, which are standard normal if the model is right."""
        rows, data = self.model._rows, self.model._data
        below, above = (self._by_row(rows, data.group_design, which) for which in ("cdf", "sf"))
        tail = np.minimum(below, above)
        # A row on a bound of the support has no mass beyond it; it counts as half a row.
        tail[tail <= 0] = 0.5 / max(self._estimate.size, 1.0)
        return pd.Series(np.sign(above - below) * special.ndtri(tail), index=data.index)
