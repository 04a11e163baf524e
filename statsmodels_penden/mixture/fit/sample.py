"""The rows of a fit with their design, and the few weighted rows that stand for many."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._data.rows import Rows, RowSource
from .. import tuning
from ..layout import Layout
from .balance import tilted
from .binning import BINS_PER_INTERVAL, bin_rows
from .terms import Terms

#: Samples up to this size are never binned.
EXACT_ROWS = 2000


@dataclass(frozen=True)
class Sample:
    """The rows, and what is needed to read them.

    Attributes
    ----------
    given : RowSource
        The rows with the data's weights.
    design : ndarray, (groups, p)
    weight_scale : float
        Multiplies the weights of `source`, so that they sum to the effective sample size.
    count : float
        The number of observations: rows, or the sum of frequency weights.
    sampling_weights : bool
        Whether the weights are sampling weights, whose squares the covariance needs.
    factors : ndarray or None
        Each group's factor on the data's weights.
    """

    given: RowSource
    design: np.ndarray
    terms: Terms
    weight_scale: float
    count: float
    rounding: float | None
    binning: bool
    sampling_weights: bool = False
    factors: np.ndarray | None = None
    # Binning reads every row, so its outcomes are kept: by the edges, and the weights' power.
    _binned: dict[tuple[bytes, int], Rows] = field(default_factory=dict, repr=False)

    @cached_property
    def source(self) -> RowSource:
        """The rows as they count in the likelihood, but for `weight_scale`."""
        return tilted(self.given, self.factors)

    @property
    def group_scale(self) -> np.ndarray:
        """What turns each group's given weights into those of the likelihood."""
        return self.weight_scale * (
            np.ones(len(self.design)) if self.factors is None else self.factors
        )

    @property
    def is_regression(self) -> bool:
        """Whether the groups are so many that the terms get only the directions which they use."""
        count, p = self.design.shape
        return bool(self.terms.kinds) or count > max(tuning.MOST_GROUPS, p)

    def bins(self, layout: Layout) -> bool:
        """Say whether the rows are binned for this layout."""
        cells = len(self.design) * len(layout.basis.edges) * BINS_PER_INTERVAL
        worthwhile = self.binning and self.count > EXACT_ROWS and cells < 2 * self.count
        return worthwhile or not isinstance(self.source, Rows)

    def reduced(self, layout: Layout, weight_power: int = 1) -> Rows:
        """Return weighted rows that stand for the sample, before any rounding is applied."""
        if self.bins(layout):
            rows = self._bin(layout, weight_power)
        else:
            assert isinstance(self.source, Rows)
            rows = self.source.powered(weight_power)
        if (weights := rows.weights) is not None:
            weights = weights * self.weight_scale**weight_power
        return Rows(rows.y, rows.group, weights, rows.upper)

    def reduced_as_given(self, layout: Layout, weight_power: int = 1) -> Rows:
        """Return `reduced` with the weights on the data's own scale."""
        return self.reduced(layout, weight_power).scaled(self.group_scale**-weight_power)

    def _bin(self, layout: Layout, power: int) -> Rows:
        key = layout.basis.edges.tobytes()
        if (key, power) not in self._binned:
            powers = (1, 2) if self.sampling_weights else (power,)
            binned = bin_rows(self.source, len(self.design), layout, powers)
            self._binned.update(zip([(key, each) for each in powers], binned, strict=True))
        return self._binned[key, power]
