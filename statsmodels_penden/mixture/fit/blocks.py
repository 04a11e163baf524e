"""Rows as weighted values of the components: the form in which the likelihood reads them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._data.rows import Rows
from ..basis import Basis

# Bounds the groups-by-components arrays when a numeric covariate makes every row a group.
_BLOCK_GROUPS = 2048
_BLOCK_ENTRIES = 2**23
_BLOCK_ROWS = 2**19
# An interval this much narrower than its knot interval loses its mass to cancellation.
_NARROW = 1e-6


@dataclass(frozen=True)
class Block:
    """Rows of a run of consecutive groups.

    Exact rows touch a few neighbouring components, so they are stored as a band: `cell` is the
    flat position in a (groups, K) array and `values` the component densities, both (width, m).
    Interval rows may touch any component, so `mass` is (intervals, K).
    """

    groups: slice
    totals: np.ndarray
    cell: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    interval_group: np.ndarray
    mass: np.ndarray
    interval_weights: np.ndarray


def with_rounding(rows: Rows, rounding: float | None) -> Rows:
    """Turn each exact row into the interval that rounds to it."""
    if rounding is None:
        return rows
    upper = rows.y if rows.upper is None else rows.upper
    half = np.where(upper == rows.y, rounding / 2, 0.0)
    return Rows(rows.y - half, rows.group, rows.weights, upper + half)


def row_values(rows: Rows, basis: Basis) -> np.ndarray:
    """Return each component's density of an exact row or mass of an interval, (rows, K)."""
    if rows.upper is None:
        return basis.pdf(rows.y)
    exact = rows.upper == rows.y
    values = np.empty((len(rows), basis.size))
    values[exact] = basis.pdf(rows.y[exact])
    values[~exact] = _interval_mass(rows.y[~exact], rows.upper[~exact], basis)
    return values


def _interval_mass(lower: np.ndarray, upper: np.ndarray, basis: Basis) -> np.ndarray:
    mass = basis.mass(lower, upper)
    narrow = upper - lower < _NARROW * np.diff(basis.edges).min()
    width = (upper - lower)[narrow]
    mass[narrow] = basis.pdf(lower[narrow] + width / 2) * width[:, None]
    return mass


def make_blocks(rows: Rows, design_shape: tuple[int, ...], basis: Basis) -> list[Block]:
    """Evaluate the components on the rows, a run of groups at a time."""
    n_groups, p = design_shape
    run = min(_BLOCK_GROUPS, _BLOCK_ENTRIES // p**2)
    if n_groups <= run and len(rows) <= _BLOCK_ROWS:
        return [_block(rows, slice(0, n_groups), basis)]
    rows = rows[np.argsort(rows.group, kind="stable")]
    starts = np.searchsorted(rows.group, np.arange(0, int(rows.group[-1]) + 1, run))
    return [
        _block(chunk, slice(int(chunk.group[0]), int(chunk.group[-1]) + 1), basis)
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True)
        for chunk in rows[start:stop].chunks(_BLOCK_ROWS)
    ]


def _block(rows: Rows, groups: slice, basis: Basis) -> Block:
    group = rows.group.astype(np.intp) - groups.start
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    totals = np.bincount(group, weights, groups.stop - groups.start)
    exact = np.ones(len(rows), bool) if rows.upper is None else rows.upper == rows.y
    index, values = basis.local(rows.y[exact])
    mass = np.empty((0, basis.size)) if exact.all() else row_values(rows[~exact], basis)
    cell = index + group[exact] * basis.size
    return Block(groups, totals, cell, values, weights[exact], group[~exact], mass, weights[~exact])
