"""The distinct covariate rows, and each row's place among them, without sorting the rows."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from statsmodels_penden._data.columns import Column, code_type
from statsmodels_penden._data.rows import CHUNK_ROWS


@dataclass(frozen=True)
class Grouping:
    """`columns` holds the sorted distinct rows, `codes` each row's group, `counts` their sizes."""

    columns: dict[str, Column]
    codes: np.ndarray
    counts: np.ndarray

    def totals(self, weights: np.ndarray | None) -> np.ndarray:
        """The sum of the weights in each group."""
        if weights is None:
            return self.counts.astype(np.float64)
        return _tally(self.codes, len(self.counts), weights)


def group_rows(columns: list[Column], size: int) -> Grouping:
    """Group `size` complete rows by their values in `columns`."""
    if not columns:
        return Grouping({}, np.zeros(size, dtype=np.int8), np.array([size]))
    # A row's code is its cell in the table of all combinations; `values` describes the cells.
    codes, first = _code(columns[0].values)
    codes, values = codes.astype(code_type(len(first))), [first]
    for column in columns[1:]:
        if len(values[0]) == size and _tally(codes, size).all():
            # Every row is a group already, so a further column cannot split any.
            values.append(np.empty_like(column.values))
            values[-1][codes] = column.values
            continue
        inner, distinct = _code(column.values)
        cells = len(values[0]) * len(distinct)
        codes = codes.astype(code_type(cells), copy=False)
        codes *= len(distinct)
        codes += inner
        # Too many cells to tabulate: number only those that occur.
        if cells > max(size, CHUNK_ROWS):
            used, codes = np.unique(codes, return_inverse=True)
        else:
            used = np.arange(cells)
        outer, within = np.divmod(used, len(distinct))
        values = [*(earlier[outer] for earlier in values), distinct[within]]

    counts = _tally(codes, len(values[0]))
    occupied = counts > 0
    dtype = code_type(int(occupied.sum()))
    if not occupied.all():
        codes = look_up((np.cumsum(occupied) - 1).astype(dtype), codes)
    table = {
        column.name: dataclasses.replace(column, values=cell_values[occupied])
        for column, cell_values in zip(columns, values, strict=True)
    }
    return Grouping(table, codes.astype(dtype, copy=False), counts[occupied])


def _code(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes into sorted values, some of which may not occur. The codes may be `values` itself."""
    if values.dtype.kind in "iu":
        low, high = int(values.min()), int(values.max())
        if high - low < CHUNK_ROWS:
            distinct = np.arange(high - low + 1).astype(values.dtype) + values.dtype.type(low)
            dtype = code_type(len(distinct))
            if low == 0 and values.dtype == dtype:
                return values, distinct
            # The cast may overflow, but it does so alike for `low`, so the difference is exact.
            codes = values.astype(dtype)
            codes -= distinct[:1].astype(dtype)
            return codes, distinct
    elif values.dtype.itemsize < 4:
        values = values.astype(np.float32)
    # Sorting is faster if nearly all the values differ, and hashing otherwise.
    glimpse = values[:: len(values) // 4096 + 1]
    if len(pd.unique(glimpse)) > 0.9 * len(glimpse):
        distinct, codes = np.unique(values, return_inverse=True)
        return codes.astype(code_type(len(distinct))), distinct
    codes, distinct = pd.factorize(values)
    order = np.argsort(distinct)
    return look_up(np.argsort(order).astype(code_type(len(order))), codes), distinct[order]


def _tally(codes: np.ndarray, length: int, weights: np.ndarray | None = None) -> np.ndarray:
    """`np.bincount` in chunks, because it widens the codes to eight bytes each."""
    step = max(CHUNK_ROWS, 4 * length)
    total = np.zeros(length, dtype=np.int64 if weights is None else np.float64)
    for start in range(0, len(codes), step):
        part = slice(start, start + step)
        if weights is None and length <= 12:  # comparing is faster for so few groups
            total += [np.count_nonzero(codes[part] == code) for code in range(length)]
        else:
            total += np.bincount(codes[part], None if weights is None else weights[part], length)
    return total


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]` in chunks, because indexing widens the codes to eight bytes each."""
    found = np.empty(len(codes), dtype=table.dtype)
    for start in range(0, len(codes), CHUNK_ROWS):
        part = slice(start, start + CHUNK_ROWS)
        table.take(codes[part], out=found[part], mode="clip")
    return found
