"""The fitted model: its fit statistics and its saved form, with the mixins composed."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._storage import Saveable
from .fit.sampling import CovarianceSpec
from .fit.estimate import Estimate
from .evaluation import EvaluationMixin
from .parameters import ParametersMixin
from .report import ReportMixin
from .fit.smoothing import Update

if TYPE_CHECKING:
    from .model import PenDensity


class PenDensityResults(
    ReportMixin,
    EvaluationMixin,
    ParametersMixin,
    Saveable,
    LikelihoodModelResults,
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
    """

    _kind = "PenDensityResults"
    llf: float = np.nan  # hides the inherited property, which needs the data

    def __init__(
        self,
        model: PenDensity,
        estimate: Estimate,
        history: list[Update],
        converged: bool,
        spec: CovarianceSpec,
        lam_fixed: bool,
        params: np.ndarray | None = None,
    ) -> None:
        self.model, self._estimate, self._history, self._spec = model, estimate, history, spec
        self._params = estimate.penalty.params(estimate.theta) if params is None else params.copy()
        self._lam_fixed, self.converged = lam_fixed, converged
        self.nobs, self.cov_type = model.nobs, estimate.cov_type
        self.llf, self.llf_penalized = estimate.loglike, estimate.penalized_loglike
        self.edf = self.df_model = float(estimate.column_edf.sum())
        self.df_resid = self.nobs - self.edf
        self.aic = -2 * self.llf + 2 * self.edf
        self.bic = -2 * self.llf + float(np.log(estimate.size)) * self.edf
        self.scale, self.k_constant, self._use_t = 1.0, 1, False

    @property
    def lam(self) -> pd.Series:
        """The smoothing parameters; a very large one stands for infinity.

        Adaptive smoothing has ``Intercept[1]``, ``Intercept[2]``, ... along the response, and
        for each term one for its roughness and one for its polynomial trend.
        """
        return pd.Series(
            self._estimate.lam, index=self._estimate.penalty.names, name="lam", copy=True
        )

    @cached_property
    def llf_marginal(self) -> float:
        """Laplace's approximation to the log marginal likelihood."""
        return self._estimate.marginal_loglike()

    @property
    def history(self) -> pd.DataFrame:
        """A row per smoothing update: the fit, its Newton steps, then the smoothing parameters."""
        frame = pd.DataFrame([vars(update) for update in self._history])
        lam = pd.DataFrame(
            np.stack(frame.pop("lam").tolist()), columns=self._estimate.penalty.names
        )
        return pd.concat([frame, lam], axis=1).rename_axis("update")

    def remove_data(self) -> None:
        """Drop everything that grows with the number of rows. The fitted model keeps its own.

        Densities, bands, tests and the summary still work; values per row do not.
        """
        self._absorb(self._digest())
        self.model = self.model._without_rows()
        self._spec = CovarianceSpec(self._spec.cov_type, self._spec.sampling_weights, None)
        self.__dict__.pop("_unlabelled", None)

    def _to_state(self) -> dict[str, Any]:
        return {
            "model": self.model._to_state(),
            "estimate": self._estimate.to_state(),
            "history": [dict(vars(update)) for update in self._history],
            "converged": self.converged,
            "spec": dict(vars(self._spec)),
            "lam_fixed": self._lam_fixed,
            "params": self._params,
            "digest": None if self._has_rows else self._digest(),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> PenDensityResults:
        from .model import PenDensity  # the model imports this module

        results = cls(
            PenDensity._from_state(state["model"]),
            Estimate.from_state(state["estimate"]),
            [Update(**update) for update in state["history"]],
            state["converged"],
            CovarianceSpec(**state["spec"]),
            state["lam_fixed"],
            state["params"],
        )
        if state["digest"] is not None:
            results._absorb(state["digest"])
        return results
