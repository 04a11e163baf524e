"""What a model holds once its data and options are read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .basis import Points
from .bias import Sampling
from .quadrature import Grid
from .space import Space
from .weighted_points import WeightedPoints


@dataclass(frozen=True)
class Observations:
    """All that a model holds of the data's rows, and that `remove_data` drops."""

    sample: WeightedPoints
    basis_rows: np.ndarray
    knots: Points
    default_knots: bool
    sampling: Sampling | None

    def to_state(self) -> dict[str, Any]:
        return {
            "sample": self.sample.to_state(),
            "basis_rows": self.basis_rows,
            "knots": self.knots,
            "default_knots": self.default_knots,
            "sampling": None if self.sampling is None else self.sampling.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Observations:
        return cls(
            sample=WeightedPoints.from_state(state["sample"]),
            basis_rows=state["basis_rows"],
            knots=state["knots"],
            default_knots=state["default_knots"],
            sampling=None if state["sampling"] is None else Sampling.from_state(state["sampling"]),
        )


@dataclass(frozen=True)
class Specification:
    """A model's space, quadrature and rows.

    Attributes
    ----------
    quadrature : Grid, int or None
        The user's own rule, or the points per variable, or None for a rule that adapts.
    rows : Observations or None
        None once the data are removed.
    n_dropped : int
        Rows left out for missing values.
    """

    space: Space
    quadrature: Grid | int | None
    rows: Observations | None
    n_dropped: int

    @property
    def user_grid(self) -> Grid | None:
        return self.quadrature if isinstance(self.quadrature, Grid) else None

    def require_rows(self) -> Observations:
        if self.rows is None:
            raise ValueError("This needs the data, which remove_data() has removed.")
        return self.rows

    def without_rows(self) -> Specification:
        return replace(self, rows=None)

    def without_bias_function(self) -> Specification:
        if self.rows is None or self.rows.sampling is None:
            return self
        return replace(
            self, rows=replace(self.rows, sampling=self.rows.sampling.without_function())
        )

    def to_state(self) -> dict[str, Any]:
        return {
            "space": self.space.to_state(),
            "quadrature": self.quadrature if self.user_grid is None else self.user_grid.to_state(),
            "rows": None if self.rows is None else self.rows.to_state(),
            "n_dropped": self.n_dropped,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Specification:
        quadrature = state["quadrature"]
        return cls(
            space=Space.from_state(state["space"]),
            quadrature=Grid.from_state(quadrature) if isinstance(quadrature, dict) else quadrature,
            rows=None if state["rows"] is None else Observations.from_state(state["rows"]),
            n_dropped=state["n_dropped"],
        )
