"""The labelled parameters, and statsmodels' tests of linear hypotheses about them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .covariates import ResultsBase


class ParametersMixin(ResultsBase):
    """Parameters are flat and component-major; the middle component is the reference."""

    _params: np.ndarray
    df_resid: float

    def _labelled(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self.model.data.param_names, copy=True)

    @cached_property
    def _unlabelled(self) -> LikelihoodModelResults:
        """statsmodels' own results on plain arrays, to which its methods are handed."""
        plain = LikelihoodModelResults(self.model, self._params, self._estimate.params_covariance())
        plain.df_resid = self.df_resid
        return plain

    @property
    def params(self) -> pd.Series:
        """The coefficients, labelled ``column[component]``."""
        return self._labelled(self._params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, under `cov_type`."""
        return self._labelled(np.sqrt(np.maximum(self._unlabelled.cov_params().diagonal(), 0)))

    @property
    def bias(self) -> pd.Series:
        """The estimated smoothing bias of `params`."""
        return self._labelled(self._estimate.penalty.params(self._estimate.bias))

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._labelled(self._unlabelled.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of `tvalues`. To test a term, use `wald_test_terms`."""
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
        """Return the labelled covariance of `params`; the arguments are statsmodels'."""
        covariance = self._unlabelled.cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is not None or column is not None:
            return covariance
        names = self.model.data.param_names
        return pd.DataFrame(covariance, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal confidence intervals for `params`, in the columns 0 and 1."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha!r}.")
        return pd.DataFrame(self._unlabelled.conf_int(alpha), index=self.model.data.param_names)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each row of a linear hypothesis, such as ``"C(g)[T.b][3] = 0"``."""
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
        """Test a few linear restrictions jointly. To test a term, use `wald_test_terms`."""
        return self._unlabelled.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Return `wald_test` with an F distribution."""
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
