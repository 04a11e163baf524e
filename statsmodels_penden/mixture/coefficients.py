"""The part of the results that is about `params`: their errors, tests and penalty."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._arguments import probability
from .fit.search import read_lam
from .inference.record import Fit
from .parameters import difference_matrix, penalty_matrix, read_params


class Coefficients(LikelihoodModelResults):
    """statsmodels' usual members for `params`, as labelled Series and frames."""

    _fit: Fit

    def _labelled(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._fit.spec.param_names, copy=True)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._fit.estimate.params_covariance(self._fit.spec.param_places)

    @property
    def _unlabelled(self) -> LikelihoodModelResults:
        """statsmodels' own results on plain arrays, to which its methods are handed."""
        results = LikelihoodModelResults(self.model, self._fit.params, self._covariance)
        results.df_resid, results.df_resid_inference = self.df_resid, self.df_resid_inference
        results.use_t = self.use_t
        return results

    @property
    def params(self) -> pd.Series:
        """The coefficients, labelled ``column[component]``."""
        return self._labelled(self._fit.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, under `cov_type`."""
        return self._labelled(np.sqrt(np.maximum(self._unlabelled.cov_params().diagonal(), 0)))

    @property
    def bias(self) -> pd.Series:
        """The estimated smoothing bias of `params`."""
        estimate = self._fit.estimate
        return self._labelled(estimate.penalty.params(estimate.bias)[self._fit.spec.param_places])

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._labelled(self._unlabelled.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`. To test a term, use `wald_test_terms`."""
        return self._labelled(self._unlabelled.pvalues)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as `cov_params()`: the model has no scale parameter."""
        return self.cov_params()

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of `params`, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            Gives the covariance of ``r_matrix @ params``.
        column : int or array_like of int, optional
            Instead, the positions of the parameters to keep.
        scale : float, optional
            A factor on the covariance.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            With `r_matrix`, gives the covariance of ``r_matrix @ params`` with ``other @ params``.

        Returns
        -------
        DataFrame or ndarray
            Labelled, unless `r_matrix` or `column` is given.
        """
        covariance = self._unlabelled.cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is not None or column is not None:
            return covariance
        names = self._fit.spec.param_names
        return pd.DataFrame(covariance, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for `params`: Student's if `use_t`, and otherwise normal.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row per parameter, with the limits in the columns 0 and 1.

        See Also
        --------
        get_prediction : Intervals for densities, quantiles and statistics.
        """
        return pd.DataFrame(
            self._unlabelled.conf_int(probability("alpha", alpha)), index=self._fit.spec.param_names
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each row of a linear hypothesis about `params`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            A hypothesis such as ``"C(g)[T.b][3] = 0"``; a matrix R for ``R @ params = 0``; or
            ``(R, q)`` for ``R @ params = q``.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Student's distribution rather than the normal; by default the results' `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        See Also
        --------
        wald_test, wald_test_terms
        """
        return self._unlabelled.t_test(r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test a few linear restrictions on `params` jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        invcov : ndarray, optional
            The inverse of the restrictions' covariance, if you have it.
        use_f : bool, optional
            An F distribution rather than a chi-square; by default the results' `use_t`.
        df_constraints : int, optional
            The number of restrictions; by default the rank of their covariance.
        scalar : bool
            Give the statistic and the p-value as numbers rather than arrays.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        See Also
        --------
        wald_test_terms : The test of a whole term, which allows for the smoothing.
        """
        return self._unlabelled.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Return `wald_test` with an F distribution.

        Parameters
        ----------
        r_matrix, cov_p, invcov
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Raise: a level has a coefficient for every component. Use `test_equal`."""
        raise NotImplementedError(
            "t_test_pairwise compares single coefficients, but here each level has one per "
            "component. Use test_equal() to compare the groups' densities in pairs."
        )

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Raise: results cannot be given other parameters."""
        raise NotImplementedError("Use model.fit(start_params=..., lam=..., maxiter=0) instead.")

    def penalty_matrix(self, lam: Any = None) -> pd.DataFrame:
        """Return S, for which the penalty is ``params @ S @ params / 2``.

        Parameters
        ----------
        lam : float, array_like or Series, optional
            As `PenDensity.fit` takes it; by default the fitted smoothing.

        Returns
        -------
        DataFrame, (parameters, parameters)

        Raises
        ------
        NotImplementedError
            The penalty is no matrix in `params`, as with an ``s()`` term or, under adaptive
            smoothing, over 200 distinct covariate rows.

        See Also
        --------
        difference_matrix, score_penalized, hessian_penalized

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> y = np.random.default_rng(0).normal(size=1000)
        >>> results = PenDensity(y, knots="equal", smoothing="global").fit(lam=10)
        >>> penalty = results.params @ results.penalty_matrix() @ results.params / 2
        >>> np.allclose(penalty, results.llf - results.llf_penalized, atol=1e-3)
        True
        """
        estimate, names = self._fit.estimate, self._fit.spec.param_names
        lam = estimate.lam if lam is None else read_lam(lam, estimate.penalty)
        return pd.DataFrame(penalty_matrix(estimate.penalty, lam), names, names)

    @property
    def difference_matrix(self) -> np.ndarray:
        """L, which takes the penalized differences; a column per component but the reference."""
        return difference_matrix(self._fit.estimate.layout, self._fit.estimate.penalty)

    def score_penalized(self, params: Any = None) -> pd.Series:
        """Return the gradient of the log-likelihood less the penalty of `penalty_matrix`.

        Parameters
        ----------
        params : array_like or Series, optional
            By default the estimate, where the gradient is about zero.

        Returns
        -------
        Series
        """
        params = self._fit.params if params is None else read_params(self._fit.spec, params)
        return -self.penalty_matrix() @ params + self.model.score(params)

    def hessian_penalized(self, params: Any = None, *, observed: bool = True) -> pd.DataFrame:
        """Return the Hessian of the log-likelihood less the penalty of `penalty_matrix`.

        Parameters
        ----------
        params : array_like or Series, optional
            By default the estimate.
        observed : bool
            False puts minus the model's `information` in the place of its `hessian`.

        Returns
        -------
        DataFrame, (parameters, parameters)
        """
        params, penalty = self._fit.params if params is None else params, self.penalty_matrix()
        return (
            self.model.hessian(params) if observed else -self.model.information(params)
        ) - penalty
