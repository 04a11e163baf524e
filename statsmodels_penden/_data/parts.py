"""A sample in parts that each hold their own rows' design, so that no pass needs all of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from statsmodels_penden._data.rows import Rows, Table
from statsmodels_penden._threads import reduce_in_threads

# The most groups in a part.
PART_GROUPS = 2**15


@dataclass(frozen=True)
class Part:
    """Rows, whose groups are rows of the `design` and of the covariates' `frame`.

    Attributes
    ----------
    inclusion : ndarray or None
        In a sketch, each row's chance of being in it. Its weight is divided by that.
    units : ndarray or None
        Each row's cluster, if a Dask frame's are asked for.
    """

    rows: Rows
    design: np.ndarray
    frame: pd.DataFrame
    inclusion: np.ndarray | None = None
    units: np.ndarray | None = None
    # What is costly to derive from a part that stays in memory.
    cache: dict[Any, Any] = field(default_factory=dict, repr=False, init=False)

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum of the weights in each group."""
        return np.bincount(self.rows.group, self.rows.each_weight, len(self.design))

    def powered(self, power: int) -> Rows:
        """The rows with their weights raised to a power.

        In a sketch only the original weights are raised, not the division by `inclusion`, so that
        sums still estimate those of the whole sample.
        """
        if self.inclusion is None:
            return self.rows.powered(power)
        weights = self.rows.each_weight
        return replace(self.rows, weights=weights * (weights * self.inclusion) ** (power - 1))

    def take(self, which: np.ndarray, chances: np.ndarray) -> Part:
        """Some rows with only their own groups, weighted for the `chances` of being taken."""
        rows = self.rows[which]
        used, group = np.unique(rows.group, return_inverse=True)
        inclusion = chances if self.inclusion is None else chances * self.inclusion[which]
        rows = Rows(rows.y, group, rows.each_weight / chances, rows.upper)
        return Part(
            rows, self.design[used], self.frame.iloc[used].reset_index(drop=True), inclusion
        )


def add_all(first: Any, second: Any) -> Any:
    """Add two numbers or arrays, or each pair in two tuples or lists of them."""
    if isinstance(first, tuple | list):
        return [add_all(a, b) for a, b in zip(first, second, strict=True)]
    return first + second


class PartSource(Protocol):
    """All the rows of a model, wherever they are held."""

    def reduce(
        self, tabulate: Callable[[Part], Table], combine: Callable[[Table, Table], Table] = add_all
    ) -> Table:
        """Apply `tabulate` to every part, and merge the tables with `combine`."""


@dataclass(frozen=True)
class MemoryParts:
    """A `PartSource` for rows in memory, which it splits into runs of consecutive groups."""

    whole: Part

    @cached_property
    def _parts(self) -> list[Part]:
        if len((whole := self.whole).design) <= PART_GROUPS // 8:
            return [whole]
        rows = whole.rows[np.argsort(whole.rows.group, kind="stable")]
        # An even number of parts keeps two cores busy to the end.
        count = 2 * math.ceil(len(whole.design) / (2 * PART_GROUPS))
        firsts = np.linspace(0, len(whole.design), count + 1).astype(np.intp)
        ends, parts = np.searchsorted(rows.group, firsts), []
        for first, last, start, stop in zip(firsts, firsts[1:], ends, ends[1:], strict=False):
            groups, own = slice(first, last), rows[start:stop]
            own = replace(own, group=own.group - first)
            parts.append(Part(own, whole.design[groups], whole.frame.iloc[groups]))
        return parts

    def reduce(
        self, tabulate: Callable[[Part], Table], combine: Callable[[Table, Table], Table] = add_all
    ) -> Table:
        """Apply `tabulate` to every part, and merge the tables with `combine`."""
        return reduce_in_threads(tabulate, combine, self._parts)
