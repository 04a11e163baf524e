"""What inference needs from the rows, computed before they are removed or left unsaved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..censoring import Censoring
from ..fit.estimate import Estimate
from ..recorded.misfit import Misfit
from ..recorded.reweighting import Reweighting


@dataclass(frozen=True)
class Digest:
    """The values of `Fit`'s properties of the same names, and the `group_moments`.

    Results saved by 0.1 have no `reweighting` and no `misfit`.

    Attributes
    ----------
    group_moments : dict
        `Fit.total_variance` of the groups' indicators, where it is more than the model implies:
        the "variance", and the covariance under the name of each source.
    """

    relaxed: Estimate
    terms: dict[str, list[float]]
    censoring: Censoring
    nonnegative: bool
    group_moments: dict[str, np.ndarray]
    knot_bias: float
    reweighting: Reweighting | None
    misfit: Misfit | None
    for_jumps: Estimate | None

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "relaxed": self.relaxed.to_state(),
            "terms": self.terms,
            "censoring": self.censoring.tables,
            "nonnegative": self.nonnegative,
            "group_moments": self.group_moments,
            "knot_bias": self.knot_bias,
            "reweighting": self.reweighting and self.reweighting.to_state(),
            "misfit": self.misfit and self.misfit.to_state(),
            "for_jumps": self.for_jumps and self.for_jumps.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], estimate: Estimate) -> Digest:
        """Rebuild from `to_state`, for the fit's own estimate."""
        reweighting = state["reweighting"]
        return cls(
            relaxed=Estimate.from_state(state["relaxed"]),
            terms=state["terms"],
            censoring=Censoring(state["censoring"]),
            nonnegative=state["nonnegative"],
            group_moments=state["group_moments"],
            knot_bias=state["knot_bias"],
            reweighting=reweighting and Reweighting.from_state(reweighting, estimate),
            misfit=state["misfit"] and Misfit.from_state(state["misfit"]),
            for_jumps=state["for_jumps"] and Estimate.from_state(state["for_jumps"]),
        )
