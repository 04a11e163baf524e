"""The record of a fit, of which all inference and every report is a function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._data import ModelData, Rows
from ..._warn import warn
from ...exceptions import ResolutionWarning
from ..basis import Basis
from ..censoring import Censoring
from ..fit.estimate import Estimate
from ..fit.penalty import RIDGE
from ..fit.problem import Problem
from ..fit.sampling import Sampling
from ..fit.smoothing import Update
from ..options import Options
from ..specification import Specification
from .relaxed import is_held_back_by_knots, relax
from .term_tests import term_table


@dataclass(frozen=True)
class Digest:
    """What inference takes from the rows, kept when they go. `Fit` describes most of it.

    Attributes
    ----------
    group_moments : dict or None
        Under a survey design, `Fit.total_variance` of the groups' indicators: the "variance",
        and the covariances "cross" and "relaxed_cross" with the two fits' scores.
    """

    relaxed: Estimate
    terms: dict[str, list[float]]
    censoring: Censoring
    nonnegative: bool
    group_moments: dict[str, np.ndarray] | None

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "relaxed": self.relaxed.to_state(),
            "terms": self.terms,
            "censoring": self.censoring.tables,
            "nonnegative": self.nonnegative,
            "group_moments": self.group_moments,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Digest:
        """Rebuild from `to_state`."""
        return cls(
            relaxed=Estimate.from_state(state["relaxed"]),
            terms=state["terms"],
            censoring=Censoring(state["censoring"]),
            nonnegative=state["nonnegative"],
            group_moments=state["group_moments"],
        )


@dataclass(frozen=True)
class Fit:
    """A fitted model. What needs the rows is computed on first use, or read from the `digest`."""

    spec: Specification
    sampling: Sampling
    estimate: Estimate
    params: np.ndarray
    history: list[Update]
    converged: bool
    lam_fixed: bool
    smoothness: float
    digest: Digest | None = None

    @property
    def data(self) -> ModelData:
        """The rows, their groups and the design."""
        return self.spec.data

    @property
    def options(self) -> Options:
        """The model's options."""
        return self.spec.options

    @property
    def basis(self) -> Basis:
        """The components."""
        return self.estimate.layout.basis

    @cached_property
    def _problem(self) -> Problem:
        # A loaded fit keeps the penalty that it was saved with.
        return self.spec.problem.with_penalty(self.estimate.penalty)

    @cached_property
    def relaxed(self) -> Estimate:
        """The less smoothed fit on which bands and tests rest."""
        return (
            self.digest.relaxed
            if self.digest
            else relax(self._problem, self.estimate, self.sampling)
        )

    @property
    def tested(self) -> Estimate:
        """A global penalty treats all groups alike, so the paper's test can use the fit."""
        return self.relaxed if self.options.smoothing == "adaptive" else self.estimate

    def with_covariance(self, relaxed: bool, density: bool = False) -> tuple[Estimate, np.ndarray]:
        """Return the fit with the covariance of `cov_type`, or the relaxed fit with its own."""
        if relaxed and density:
            return self.relaxed, self.relaxed.density_covariance
        if relaxed:
            return self.relaxed, self.relaxed.bias_aware_covariance
        return self.estimate, self.estimate.covariance

    @cached_property
    def terms(self) -> dict[str, list[float]]:
        """Each term's degrees of freedom, Wald statistic and p-value."""
        if self.digest:
            return self.digest.terms
        if len(self.estimate.penalty.whitening) == 1:
            return {}
        table = term_table(self.data, self.estimate, self.relaxed)
        # Between groups that do not overlap, a free trend's variance grows faster than its square,
        # and Wald's test would find no effect.
        lam = dict(zip(self.estimate.penalty.names, self.estimate.lam, strict=True))
        free = [term for term in table if lam.get(f"{term} (trend)", 1) < 2 * RIDGE]
        if doubtful := [term for term in free if table[term][2] > 1e-10 and not self.lam_fixed]:
            held = relax(self._problem, self.estimate, self.sampling, hold_trends=True)
            retested = term_table(self.data, self.estimate, held)
            table |= {term: retested[term] for term in doubtful}
        return table

    @cached_property
    def censoring(self) -> Censoring:
        """The top and bottom codes."""
        return self.digest.censoring if self.digest else Censoring.of(self.data)

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the response is never below zero."""
        if self.digest:
            return self.digest.nonnegative
        pooled = self.spec.pooled
        lowest = -np.inf if pooled.open_share(0) else pooled.low
        return bool(max(lowest, self.options.support[0]) >= 0)

    def warn_if_held_back(self, what: str) -> None:
        """Warn where the caller's knots are too coarse for the relaxed fit's `what`."""
        if not self.options.knots_are_automatic and is_held_back_by_knots(self.relaxed):
            warn(
                f"The chosen knots are too far apart to follow the data. The {what} use them, and "
                "so can be too confident. Use B-splines with knots='auto', and leave out n_basis.",
                ResolutionWarning,
            )

    def total_variance(
        self, estimate: Estimate, values: np.ndarray, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `Sampling.total_variance` for the fit or the relaxed fit."""
        relaxed = estimate is not self.estimate
        if self.digest and (kept := self.digest.group_moments) is not None:
            cross = kept["relaxed_cross" if relaxed else "cross"]
            return values.T @ kept["variance"] @ values, cross @ values
        if cells is None and not self.sampling.is_survey:
            cross = np.zeros((len(estimate.theta), values.shape[1]))
            return (values.T * self.data.group_weights) @ values, cross
        return self.sampling.total_variance(self._problem, estimate.theta, values, cells)

    def _digested(self) -> Digest:
        if self.digest:
            return self.digest
        groups, moments = self.data.without_rows().groups, None
        if self.sampling.is_survey and groups is not None:
            variance, cross = self.total_variance(self.estimate, np.eye(len(groups)))
            relaxed_cross = self.total_variance(self.relaxed, np.eye(len(groups)))[1]
            moments = {"variance": variance, "cross": cross, "relaxed_cross": relaxed_cross}
        return Digest(
            self.relaxed,
            self.terms,
            self.censoring,
            self.nonnegative,
            moments,
        )

    def without_rows(self) -> Fit:
        """Return a copy that holds nothing whose size grows with the number of rows."""
        sampling = replace(self.sampling, clusters=None)
        return replace(
            self, spec=self.spec.without_rows(), sampling=sampling, digest=self._digested()
        )

    def to_state(self) -> dict[str, Any]:
        """Return plain values. The rows of a Dask frame are not saved, so their digest is."""
        return {
            "model": self.spec.to_state(),
            "estimate": self.estimate.to_state(),
            "history": [update.to_state() for update in self.history],
            "converged": self.converged,
            "spec": self.sampling.to_state(),
            "lam_fixed": self.lam_fixed,
            "smoothness": self.smoothness,
            "params": self.params,
            "digest": None if isinstance(self.data.rows, Rows) else self._digested().to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Fit:
        """Rebuild from `to_state`."""
        return cls(
            spec=Specification.from_state(state["model"]),
            sampling=Sampling.from_state(state["spec"]),
            estimate=Estimate.from_state(state["estimate"]),
            params=state["params"],
            history=[Update.from_state(update) for update in state["history"]],
            converged=state["converged"],
            lam_fixed=state["lam_fixed"],
            smoothness=state["smoothness"],
            digest=None if state["digest"] is None else Digest.from_state(state["digest"]),
        )
