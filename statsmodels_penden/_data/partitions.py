"""Rows that stay in a Dask frame: workers reduce each partition, and only tables travel."""

from __future__ import annotations

import dataclasses
import functools
import operator
import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd

from statsmodels_penden._data.columns import Column, code_type, find_column
from statsmodels_penden._data.formula.design import Design
from statsmodels_penden._data.formula.expression import Columns, Expression
from statsmodels_penden._data.formula.levels import MAX_COLUMNS, is_factor, screen_factor
from statsmodels_penden._data.formula.parsing import ParsedFormula, parse_conditional
from statsmodels_penden._data.formula.response import Extent, Response, require_variation
from statsmodels_penden._data.grouping import Grouping, group_rows, look_up
from statsmodels_penden._data.inputs import is_dask
from statsmodels_penden._data.kept_rows import KeptRows, RowOptions, keep_rows, no_rows_left
from statsmodels_penden._data.model_data import ModelData, describe_groups
from statsmodels_penden._data.rows import Rows, Table, combine_any
from statsmodels_penden.exceptions import DataError, ModelSizeError

# The table of groups comes to the client, so it must stay far smaller than the rows.
MAX_GROUPS = 200_000

# How many tables one task merges.
FAN_IN = 8


def read_partitions(
    formula: str, data: Any, context: Mapping[str, Any] | None, options: RowOptions
) -> ModelData:
    """Read a formula from a Dask frame, in one pass that finds and counts the groups."""
    meta = getattr(data, "_meta", None)  # Dask's empty frame with the columns' types
    if not isinstance(meta, pd.DataFrame):
        raise DataError(f"The data must be a Dask DataFrame, not a Dask {type(data).__name__}.")
    parsed = parse_conditional(formula, meta.copy(), context)
    for expression in parsed.expressions:
        if expression.states:
            raise _not_by_row(expression)
    for expression in parsed.factors.values():
        column = expression.column
        if column and not expression.marked and find_column(meta, column).dtype.kind in "iuf":
            raise _not_a_factor(expression)
    if is_dask(options.subset):
        if options.subset.dtype.kind != "b":
            raise DataError(f"subset must hold True and False, not {options.subset.dtype}.")
        data = data[options.subset.fillna(False)]
        options = dataclasses.replace(options, subset=None)
    named = [name for name in (options.subset, options.weights) if name is not None]
    if not all(isinstance(name, str) for name in named):
        raise DataError(
            "With a Dask frame, give the weights as a column name, and subset as a column name "
            "or a boolean Dask Series."
        )
    names = list(dict.fromkeys([*(n for e in parsed.expressions for n in e.columns), *named]))
    for name in names:
        find_column(meta, name)
    partitions = _select(data, names)

    census = _reduce(partitions, functools.partial(_take_census, parsed, options), _merge_censuses)
    if census.groups is None:
        raise no_rows_left(census.n_given, census.lost)
    groups = census.groups
    require_variation(parsed.response_name, groups.extent)
    n_rows, size = int(groups.counts.sum()), len(groups.counts)
    n_observations = options.n_observations(n_rows, groups.totals)
    templates = {**groups.templates, **groups.columns}
    design, matrix = Design.learn(parsed, templates, groups.columns, size, n_observations)
    positions = {key: position for position, key in enumerate(_keys(groups.columns))}
    read = functools.partial(_read_rows, parsed, options, positions, groups.exact)
    return ModelData(
        response_name=parsed.response_name,
        rows=PartitionedRows(
            partitions,
            read,
            groups.extent[:2] if groups.exact else None,
            groups.squares,
            groups.checksums,
        ),
        n_rows=n_rows,
        n_dropped=census.n_dropped,
        weight_kind=options.weight_kind,
        groups=describe_groups(design, groups.columns, size),
        group_design=matrix,
        group_rows=groups.counts,
        group_weights=groups.totals,
        design=design,
        selection=None,
    )


def _select(data: Any, names: list[str]) -> Any:
    try:
        data[names].optimize()
    except ValueError:  # Dask cannot push a choice of columns through its own categorize()
        return data.map_partitions(operator.getitem, names, meta=data._meta[names])  # noqa: SLF001
    return data[names]


def _checksums(rows: Rows, size: int) -> np.ndarray:
    """Each group's rows, weight, and weighted sums of the finite ends and of their sizes."""
    values = rows.y
    if rows.upper is not None and rows.upper is not rows.y:
        values = np.nan_to_num([rows.y, rows.upper], posinf=0, neginf=0).mean(axis=0)
    values = values if rows.weights is None else values * rows.weights
    group = rows.group.astype(np.intp)
    return np.array(
        [np.bincount(group, terms, size) for terms in (None, rows.weights, values, np.abs(values))],
        dtype=float,
    )


@dataclass(frozen=True)
class PartitionedRows:
    """A `RowSource` whose every reduction reads the partitions again, on the workers."""

    partitions: Any
    read: Callable[[pd.DataFrame], Rows | None]
    known_range: tuple[float, float] | None
    group_squares: np.ndarray
    checksums: np.ndarray

    def __deepcopy__(self, memo: dict[int, Any]) -> PartitionedRows:
        """Nothing here changes, and copying a graph would copy any data that it holds."""
        return self

    def reduce(
        self, tabulate: Callable[[Rows], Table], combine: Callable[[Table, Table], Table]
    ) -> Table:
        """Apply `tabulate` to every non-empty chunk, and merge the tables with `combine`."""
        read, expected = self.read, self.checksums

        def checked(rows: Rows) -> tuple[Table, np.ndarray]:
            return tabulate(rows), _checksums(rows, expected.shape[1])

        def combine_checked(first: Any, second: Any) -> tuple[Table, np.ndarray]:
            return combine(first[0], second[0]), first[1] + second[1]

        # Lists of one table or none, because a partition may have no rows.
        def tabulate_partition(frame: pd.DataFrame) -> list[tuple[Table, np.ndarray]]:
            rows = read(frame)
            return [] if rows is None else [rows.reduce(checked, combine_checked)]

        merge = functools.partial(combine_any, combine_checked)
        found = _reduce(self.partitions, tabulate_partition, merge)
        # The sums differ by their order, and between machines in the last digit of a transform.
        if not found or (np.abs(found[0][1] - expected) > 1e-10 * expected[[0, 1, 3, 3]]).any():
            raise _changed()
        return found[0][0]


class _Task:
    """A function that Dask neither looks into nor mistakes for another."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.token = function, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, *arguments: Any) -> pd.Series:
        """The result as a partition of bytes: Dask may turn a column of objects into text."""
        content = pickle.dumps(self.function(*arguments), pickle.HIGHEST_PROTOCOL)
        return pd.Series(np.frombuffer(content, np.uint8))


def _unbox(box: pd.Series) -> Any:
    return pickle.loads(box.to_numpy().tobytes())


def _reduce(
    partitions: Any,
    tabulate: Callable[[pd.DataFrame], Table],
    combine: Callable[[Table, Table], Table],
) -> Table:
    """Merge the partitions' tables in a tree, in their order."""
    # Dask fuses map_partitions with reading, so partitions do not pile up in a worker's memory.
    meta = pd.Series(dtype=np.uint8)
    boxes = partitions.map_partitions(_Task(tabulate), meta=meta, enforce_metadata=False)
    tables = boxes.to_delayed()
    task = _Task(lambda *boxes: functools.reduce(combine, map(_unbox, boxes)))
    merge = dask.delayed(task, pure=False)
    while len(tables) > 1:
        tables = [merge(*tables[start : start + FAN_IN]) for start in range(0, len(tables), FAN_IN)]
    return _unbox(tables[0].compute())


@dataclass
class _Groups:
    """What some partitions' kept rows add up to."""

    columns: dict[str, Column]
    counts: np.ndarray
    totals: np.ndarray
    squares: np.ndarray
    checksums: np.ndarray
    extent: Extent
    exact: bool
    templates: dict[str, Column]


@dataclass
class _Census:
    n_given: int
    n_dropped: int
    lost: Counter[str]
    groups: _Groups | None


def _keep(parsed: ParsedFormula, options: RowOptions, frame: pd.DataFrame) -> KeptRows:
    """A partition's kept rows, provided that no expression had to learn from them."""
    own = parsed.copy()
    kept = keep_rows(own, frame, options)
    for expression in own.expressions:
        if expression.computed or expression.has_summaries:
            raise _not_by_row(expression)
    return kept


def _group(parsed: ParsedFormula, kept: KeptRows) -> Grouping:
    return group_rows([kept.columns[name] for name in parsed.covariates], len(kept))


def _take_census(parsed: ParsedFormula, options: RowOptions, frame: pd.DataFrame) -> _Census:
    kept = _keep(parsed, options, frame)
    census = _Census(len(frame), kept.n_dropped, Counter(kept.lost), None)
    if len(kept):
        response = Response.evaluate(parsed.response, kept.columns, len(kept))
        grouping = _group(parsed, kept)
        for expression in parsed.factors.values():
            value = expression.evaluate(grouping.columns, len(grouping.counts))
            if not isinstance(value, Column) or not is_factor(expression, value):
                raise _not_a_factor(expression)
            screen_factor(expression, value)
        _require_few(grouping)
        census.groups = _Groups(
            grouping.columns,
            grouping.counts,
            grouping.totals(kept.weights),
            grouping.totals(None if kept.weights is None else kept.weights**2),
            _checksums(
                Rows(response.lower.values, grouping.codes, kept.weights, response.upper.values),
                len(grouping.counts),
            ),
            response.extent,
            response.is_exact,
            {name: column.template() for name, column in kept.columns.items()},
        )
    return census


def _merge_censuses(first: _Census, second: _Census) -> _Census:
    groups = first.groups or second.groups
    if first.groups and second.groups:
        groups = _merge_groups(first.groups, second.groups)
    counts = first.n_given + second.n_given, first.n_dropped + second.n_dropped
    return _Census(*counts, first.lost + second.lost, groups)


def _merge_groups(first: _Groups, second: _Groups) -> _Groups:
    counts = np.concatenate([first.counts, second.counts])
    columns = [_stack(column, second.columns[name]) for name, column in first.columns.items()]
    grouping = group_rows(columns, len(counts))
    _require_few(grouping)
    a, b = first.extent, second.extent
    return _Groups(
        grouping.columns,
        grouping.totals(counts).astype(np.int64),
        grouping.totals(np.concatenate([first.totals, second.totals])),
        grouping.totals(np.concatenate([first.squares, second.squares])),
        np.array(
            [grouping.totals(each) for each in np.hstack([first.checksums, second.checksums])]
        ),
        (min(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), max(a[3], b[3])),
        first.exact and second.exact,
        first.templates,
    )


def _stack(first: Column, second: Column) -> Column:
    """One column below the other. Partitions may each know only their own categories."""
    if first.kind != second.kind:
        raise DataError(
            f"{first.name!r} is of the type {first.kind} in one partition and {second.kind} in "
            "another. Convert it with astype."
        )
    if first.levels is None or second.levels is None:
        return dataclasses.replace(first, values=np.concatenate([first.values, second.values]))
    levels = first.levels.append(second.levels).unique()
    if first.levels.is_monotonic_increasing and second.levels.is_monotonic_increasing:
        levels = levels.sort_values()
    codes = [levels.get_indexer(part.levels)[part.values] for part in (first, second)]
    return dataclasses.replace(first, values=np.concatenate(codes), levels=levels)


def _keys(groups: Columns) -> list[tuple[Any, ...]]:
    return list(zip(*(column.series().tolist() for column in groups.values()), strict=True)) or [()]


def _read_rows(
    parsed: ParsedFormula,
    options: RowOptions,
    positions: dict[tuple[Any, ...], int],
    exact: bool,
    frame: pd.DataFrame,
) -> Rows | None:
    kept = _keep(parsed, options, frame)
    if len(kept) == 0:
        return None
    response = Response.evaluate(parsed.response, kept.columns, len(kept))
    grouping = _group(parsed, kept)
    try:
        table = [positions[key] for key in _keys(grouping.columns)]
    except KeyError:
        raise _changed() from None
    group = look_up(np.array(table, dtype=code_type(len(positions))), grouping.codes)
    upper = None if exact else response.upper.values
    return Rows(response.lower.values, group, kept.weights, upper)


def _require_few(grouping: Grouping) -> None:
    for name, column in grouping.columns.items():
        if len(pd.unique(column.values)) > MAX_COLUMNS:
            raise ModelSizeError(
                f"{name!r} has more than {MAX_COLUMNS} distinct values, the limit for a covariate "
                "in a Dask frame. Add the factor to the frame as a column, and use that."
            )
    if len(grouping.counts) > MAX_GROUPS:
        raise ModelSizeError(
            f"The factors form more than {MAX_GROUPS:,} groups, the limit for a Dask frame. "
            "Drop factors or merge levels."
        )


def _not_by_row(expression: Expression) -> DataError:
    return DataError(
        f"{expression.label} depends on the other rows or on which values are missing, which is "
        "not supported for a Dask frame. Add it to the frame as a column first."
    )


def _not_a_factor(expression: Expression) -> DataError:
    return DataError(
        f"{expression.label} is numeric, but the covariates of a Dask frame must be factors. "
        f"Write C({expression.label}) if it has few values, bin it, or call .compute() first."
    )


def _changed() -> DataError:
    return DataError(
        "The Dask frame has changed since the model was built. Build the model again, "
        "after .persist() if the frame is random."
    )
