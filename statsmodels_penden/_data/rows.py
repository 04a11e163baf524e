"""The rows of a sample, as plain arrays that are read one chunk at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from statsmodels_penden._threads import MOST_THREADS, reduce_in_threads

Table = TypeVar("Table")

# Small enough that a chunk and its temporaries stay in the processor's cache.
CHUNK_ROWS = 2**16
_THREADED_ROWS = 2**19


def combine_any(
    combine: Callable[[Table, Table], Table], first: list[Table], second: list[Table]
) -> list[Table]:
    """Merge two lists that each hold one table, or none if their chunk had no rows."""
    return [combine(*first, *second)] if first and second else first or second


class RowSource(Protocol):
    """Rows that can be reduced to a table, wherever they are held."""

    @property
    def known_range(self) -> tuple[float, float] | None:
        """The least and the greatest of an exact response, if that takes no pass over the rows."""

    def reduce(
        self, tabulate: Callable[[Rows], Table], combine: Callable[[Table, Table], Table]
    ) -> Table:
        """Apply `tabulate` to every non-empty chunk, and merge the tables with `combine`."""


@dataclass(frozen=True)
class Rows:
    """Complete rows with positive weight, held in memory.

    Attributes
    ----------
    y : ndarray of float64
        The response; for an interval, its lower end, which may be -inf.
    group : ndarray of int
        Each row's position among the distinct covariate rows, in any integer type.
    weights : ndarray of float64 or None
        None when every row counts once.
    upper : ndarray of float64 or None
        The upper ends, equal to `y` in exact rows. None when every row is exact.
    """

    y: np.ndarray
    group: np.ndarray
    weights: np.ndarray | None = None
    upper: np.ndarray | None = None

    known_range: ClassVar[None] = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, which: slice | np.ndarray) -> Rows:
        weights = None if self.weights is None else self.weights[which]
        upper = None if self.upper is None else self.upper[which]
        return Rows(self.y[which], self.group[which], weights, upper)

    @property
    def is_exact(self) -> np.ndarray:
        """Which rows are values, and not intervals."""
        return np.ones(len(self), bool) if self.upper is None else self.y == self.upper

    @property
    def each_weight(self) -> np.ndarray:
        """The weights as an array, which is all ones if there are none."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def at(self, values: np.ndarray) -> np.ndarray:
        """Which rows are exactly one of a few values."""
        return np.isin(self.y, values) & self.is_exact

    def powered(self, power: int) -> Rows:
        """The same rows, with their weights raised to a power."""
        if self.weights is None or power == 1:
            return self
        return Rows(self.y, self.group, self.weights**power, self.upper)

    def scaled(self, factors: np.ndarray) -> Rows:
        """The same rows, with their weights multiplied by their groups' factors."""
        return Rows(self.y, self.group, self.each_weight * factors[self.group], self.upper)

    def chunks(self, size: int = CHUNK_ROWS) -> Iterator[Rows]:
        """Yield consecutive views of at most `size` rows."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def reduce(
        self, tabulate: Callable[[Rows], Table], combine: Callable[[Table, Table], Table]
    ) -> Table:
        """Apply `tabulate` to every chunk, and merge the tables with `combine`."""
        if len(self) < _THREADED_ROWS:
            return functools.reduce(combine, map(tabulate, self.chunks()))

        def of_span(rows: Rows) -> Table:
            return functools.reduce(combine, map(tabulate, rows.chunks()))

        return reduce_in_threads(of_span, combine, self.chunks(len(self) // MOST_THREADS + 1))

    def to_state(self) -> dict[str, Any]:
        return {
            "y": self.y,
            "group": self.group,
            "weights": self.weights,
            "upper": self.upper,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Rows:
        return cls(
            y=state["y"],
            group=state["group"],
            weights=state["weights"],
            upper=state["upper"],
        )


@dataclass(frozen=True)
class Filtered:
    """The rows of a source that `keep` marks. There must be some."""

    source: RowSource
    keep: Callable[[Rows], np.ndarray]
    known_range: ClassVar[None] = None

    def reduce(
        self, tabulate: Callable[[Rows], Table], combine: Callable[[Table, Table], Table]
    ) -> Table:
        """Apply `tabulate` to the kept rows of every chunk, and merge the tables with `combine`."""
        keep = self.keep
        return self.source.reduce(
            lambda rows: [tabulate(kept)] if len(kept := rows[keep(rows)]) else [],
            functools.partial(combine_any, combine),
        )[0]


@dataclass(frozen=True)
class Scaled:
    """The rows of a source, with their weights multiplied by their groups' factors."""

    source: RowSource
    factors: np.ndarray

    @property
    def known_range(self) -> tuple[float, float] | None:
        return self.source.known_range

    def reduce(
        self, tabulate: Callable[[Rows], Table], combine: Callable[[Table, Table], Table]
    ) -> Table:
        """Apply `tabulate` to every scaled chunk, and merge the tables with `combine`."""
        factors = self.factors
        return self.source.reduce(lambda rows: tabulate(rows.scaled(factors)), combine)
