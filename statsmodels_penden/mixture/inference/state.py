"""What inference takes from the rows, computed on demand and kept when the rows go."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..._data import Rows
from ..covariates import ResultsBase
from ..censoring import Censoring
from ..fit.estimate import Estimate
from ..fit.problem import Problem
from .relaxed import relax, resolve
from .shares import total_moments
from .term_tests import term_table


class InferenceState(ResultsBase):
    """The only part of inference that reads the model's rows."""

    #: `total_moments` of the groups' indicators, once the rows of a survey design are gone.
    _group_moments: dict[str, np.ndarray] | None = None

    @cached_property
    def _resolved(self) -> tuple[Problem, Estimate]:
        return resolve(self.model, self._estimate)

    @cached_property
    def _relaxed(self) -> Estimate:
        return relax(*self._resolved, self._spec)

    @property
    def _tested(self) -> Estimate:
        """A global penalty treats all groups alike, so the paper's test can use the fit."""
        return self._relaxed if self.model._options.smoothing == "adaptive" else self._estimate

    def _for_bands(self, relaxed: bool) -> tuple[Estimate, np.ndarray]:
        """Return the fit with the covariance of `cov_type`, or the relaxed fit with its own."""
        if relaxed:
            return self._relaxed, self._relaxed.bias_aware_covariance
        return self._estimate, self._estimate.covariance

    @cached_property
    def _term_table(self) -> dict[str, list[float]]:
        if len(self._estimate.penalty.whitening) == 1:
            return {}
        return term_table(self.model._data, self._estimate, self._relaxed)

    @cached_property
    def _is_nonnegative(self) -> bool:
        pooled = self.model._pooled
        lowest = -np.inf if pooled.open_share(0) else pooled.low
        return bool(max(lowest, self.model._options.support[0]) >= 0)

    @property
    def _has_rows(self) -> bool:
        return isinstance(self.model._data.rows, Rows)

    @property
    def _is_survey(self) -> bool:
        return self._spec.sampling_weights or self._spec.cov_type == "cluster"

    def _total_moments(
        self, estimate: Estimate, values: np.ndarray, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `total_moments` for the fit or the relaxed fit; from the rows only if need be."""
        relaxed = estimate is not self._estimate
        if (kept := self._group_moments) is not None:
            cross = kept["relaxed_cross" if relaxed else "cross"]
            return values.T @ kept["variance"] @ values, cross @ values
        if cells is None and not self._is_survey:
            cross = np.zeros((len(estimate.theta), values.shape[1]))
            return (values.T * self.model._data.group_weights) @ values, cross
        problem = self._resolved[0] if relaxed else self.model._problem
        return total_moments(problem, estimate.theta, self._spec, values, cells)

    def _digest(self) -> dict[str, Any]:
        """Return, as plain values, all that inference will need without the rows."""
        groups, moments = self.model._data.without_rows().groups, self._group_moments
        if moments is None and self._is_survey and groups is not None:
            variance, cross = self._total_moments(self._estimate, np.eye(len(groups)))
            relaxed_cross = self._total_moments(self._relaxed, np.eye(len(groups)))[1]
            moments = {"variance": variance, "cross": cross, "relaxed_cross": relaxed_cross}
        return {
            "relaxed": self._relaxed.to_state(),
            "terms": self._term_table,
            "censoring": self._censoring.tables,
            "nonnegative": self._is_nonnegative,
            "group_moments": moments,
        }

    def _absorb(self, digest: dict[str, Any]) -> None:
        """Take over a `_digest`, and let go of all that refers to the rows."""
        self._relaxed = Estimate.from_state(digest["relaxed"])
        self._term_table, self._censoring = digest["terms"], Censoring(digest["censoring"])
        self._is_nonnegative, self._group_moments = digest["nonnegative"], digest["group_moments"]
        self.__dict__.pop("_resolved", None)
