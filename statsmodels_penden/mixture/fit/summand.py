"""A vector for each row, whose weighted sum is to be given a variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._data.parts import Part
from ..._data.rows import Rows
from .kronecker import row_kron

# Sums are formed this many numbers at a time.
_BATCH_ENTRIES = 2**21
_CHUNK_ROWS = 2**13


def chunks(length: int, entries_each: int) -> Iterator[slice]:
    """Split a range so that each piece's arrays stay small."""
    step = max(_BATCH_ENTRIES // max(entries_each, 1), 1)
    return (slice(start, start + step) for start in range(0, max(length, 1), step))


@dataclass(frozen=True)
class Summand:
    """Each row's vector: kron(its scores, its design row), and then any `values`.

    Attributes
    ----------
    scores : callable
        Gives rows their scores per unit of weight, (rows, width).
    design : ndarray, (groups, p)
    values : ndarray or None
        A row per group or, given each row's `cells`, per cell.
    pairs : (ndarray, ndarray) or None
        The score and the design column of each entry, if not all of the product is wanted.
    """

    scores: Callable[[Rows], np.ndarray]
    width: int
    design: np.ndarray
    values: np.ndarray | None = None
    cells: np.ndarray | None = None
    pairs: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def n_scores(self) -> int:
        """The length of the part before the values."""
        return self.width * self.design.shape[1] if self.pairs is None else len(self.pairs[0])

    def products(self, scores: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return the part before the values, for scores in these groups."""
        if self.pairs is None:
            return row_kron(scores, self.design[group])
        return scores[:, self.pairs[0]] * self.design[group][:, self.pairs[1]]

    def __len__(self) -> int:
        return self.n_scores + (0 if self.values is None else self.values.shape[1])

    def gram(self, rows: Rows) -> np.ndarray:
        """Return the weighted sum of the outer products of the rows' vectors."""
        roots = Rows(rows.y, rows.group, np.sqrt(rows.each_weight), rows.upper)
        total = np.zeros((len(self), len(self)))
        for _, sums in self.by_unit(roots, np.arange(len(rows))):
            total += sums.T @ sums
        return total

    def by_unit(self, rows: Rows, unit: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of the units 0, 1, ..., with each one's weighted sum, (units, length)."""
        count, batch = int(unit.max()) + 1, max(_BATCH_ENTRIES // len(self), 1)
        order = np.argsort(unit, kind="stable")
        ends = np.searchsorted(unit[order], np.arange(0, count + batch, batch))
        for first, start, stop in zip(range(0, count, batch), ends, ends[1:], strict=False):
            sums = np.zeros((min(batch, count - first), len(self)))
            for begin in range(start, stop, _CHUNK_ROWS):
                chosen = order[begin : min(begin + _CHUNK_ROWS, stop)]
                self._add(sums, rows[chosen], unit[chosen] - first, chosen)
            yield slice(first, first + len(sums)), sums

    def _add(self, sums: np.ndarray, rows: Rows, unit: np.ndarray, positions: np.ndarray) -> None:
        weights = rows.each_weight
        # Rows that share a unit and a group are summed before the Kronecker product.
        keys, member = np.unique(unit * len(self.design) + rows.group, return_inverse=True)
        gather = sparse.csr_matrix((weights, (member, np.arange(len(rows)))))
        place, group = np.divmod(keys, len(self.design))
        products = self.products(gather @ self.scores(rows), group)
        starts = np.flatnonzero(np.diff(place, prepend=-1))
        if len(starts) < len(place):
            products = np.add.reduceat(products, starts)
        sums[place[starts], : self.n_scores] += products
        if self.values is not None:
            cells = rows.group if self.cells is None else self.cells[positions]
            table = sparse.csr_matrix((weights, (unit, cells)), (len(sums), len(self.values)))
            sums[:, self.n_scores :] += table @ self.values


#: Gives any part of the rows its summand.
Summands = Callable[[Part], Summand]


@dataclass(frozen=True)
class Values:
    """A `Summand`'s values: a table with a row per group, or per entry of the rows' `cells`.

    It may also be a function that gives the table for any part of the rows.
    """

    table: np.ndarray | Callable[[Part], np.ndarray]
    cells: np.ndarray | None = None

    def of(self, part: Part) -> np.ndarray:
        """Return the table for a part."""
        return self.table(part) if callable(self.table) else self.table
