"""Make expressions act row by row, so that distinct rows and new rows get the right values.

A summary such as `x.mean()` becomes a constant, a stateful transform such as `bs(x)` learns its
state, and any other part that looks at neighbouring rows, such as `x.shift()`, becomes a column.
"""

from __future__ import annotations

import ast
from collections.abc import Callable

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from statsmodels_penden._data.columns import Column, are_whole, complete_rows
from statsmodels_penden._data.formula.expression import Columns, Expression, has_rows, is_data
from statsmodels_penden.exceptions import DataError

# Frequency weights that add up to more rows than this are scaled down for learning.
MAX_REPEATED_ROWS = 10**7

_BY_ROW = (np.where, np.clip, np.round, TRANSFORMS["I"])
# Functions that read missing values, and so must run before incomplete rows are dropped.
_SEE_MISSING = {
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmin", "fmax"),
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
}
_SCOPES = (ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp)


def isolate(expression: Expression, columns: dict[str, Column], *, repeated: bool) -> None:
    """Add to `columns` the parts of an expression that cannot be evaluated row by row.

    Under frequency weights (`repeated`) a row has no definite neighbours, so such a part raises.
    """

    def visit(node: ast.expr, part: Expression) -> ast.expr:
        part = part.copy()
        name, inputs = part.readable(), {name: columns[name] for name in part.columns}
        size = len(columns[part.columns[0]])
        if (complete := complete_rows(list(inputs.values()))) is not None:
            inputs = _take(inputs, complete)
        if len(inputs[part.columns[0]]):
            freeze(part, inputs)
        if not _sees_missing(node):
            if not part.columns or _acts_by_row(part, inputs):
                return node
            if repeated:
                raise DataError(
                    f"{name} depends on the other rows, which is ambiguous with freq_weights. "
                    "Compute it as a column first."
                )
        part.name = name
        value = part.shape(part.run(columns), size)
        if not isinstance(value, Column):
            raise DataError(f"{name} depends on the other rows. Compute its columns first.")
        columns[name] = value
        expression.computed.append(name)
        return expression.slot(name)

    _rewrite(expression, visit)


def freeze(expression: Expression, columns: Columns, counts: np.ndarray | None = None) -> None:
    """Fix an expression's summaries and states on complete rows, each repeated `counts` times."""
    if expression.column is not None:
        return
    rows: dict[str, Column] = {}

    def all_rows() -> Columns:
        if not rows:
            inputs = {name: columns[name] for name in expression.columns}
            rows.update(inputs if counts is None else _take(inputs, _repeats(counts)))
        return rows

    def visit(node: ast.expr, part: Expression) -> ast.expr:
        value = part.run(all_rows())
        size = len(next(iter(rows.values())))
        if not is_data(value) or (part.columns and has_rows(value, size)):
            return node
        return expression.keep("summary", value)

    _rewrite(expression, visit)
    expression.drop_unused()
    if expression.states:
        for column in all_rows().values():
            column.require_finite()
        expression.run(rows)


def _rewrite(expression: Expression, visit: Callable[[ast.expr, Expression], ast.expr]) -> None:
    """Replace, from the inside out, each part that is not known to act row by row."""
    if expression.column is not None:
        return

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if not isinstance(node, _SCOPES):
                self.generic_visit(node)
            if not isinstance(node, ast.expr) or not _is_opaque(node, expression):
                return node
            part = expression.part(node)
            return visit(node, part) if part.columns or part.has_summaries else node

    expression.code = ast.unparse(Rewriter().visit(ast.parse(expression.code, mode="eval")))


def _is_opaque(node: ast.expr, expression: Expression) -> bool:
    """Whether a part of the code might look at other rows, so that it must be run to find out."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Attribute | ast.Subscript | ast.ListComp)
    function = expression.function(node)
    by_row = isinstance(function, np.ufunc) or any(function is known for known in _BY_ROW)
    stateful = any(keyword.arg == "_state" for keyword in node.keywords)
    return _sees_missing(node) or not (by_row or stateful)


def _sees_missing(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _SEE_MISSING


def _acts_by_row(part: Expression, inputs: Columns) -> bool:
    """Whether rows keep their values when evaluated alone, and among other neighbours."""
    size = len(inputs[part.columns[0]])
    if size == 0 or not has_rows(whole := part.run(inputs), size):
        return True
    whole = np.asarray(whole)
    # Try the first, middle and last rows and those with extreme values, each by itself.
    alone = {0, size // 2, size - 1}
    for values in (whole, *(column.values for column in inputs.values())):
        if values.ndim == 1 and values.dtype.kind in "biuf":
            alone |= {int(values.argmin()), int(values.argmax())}
    spread = np.arange(size)[:: -(size // 1000 + 2)]
    for probe in (spread, *(np.array([row]) for row in alone)):
        try:
            values = np.asarray(part.run(_take(inputs, probe)))
        except DataError:
            return False
        if not _agree(values, whole[probe]):
            return False
    return True


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
        return np.allclose(first, second, rtol=1e-13, atol=0, equal_nan=True)
    known = ~pd.isna(first)
    return np.array_equal(known, ~pd.isna(second)) and np.array_equal(first[known], second[known])


def _take(columns: Columns, rows: np.ndarray) -> dict[str, Column]:
    return {name: column[rows] for name, column in columns.items()}


def _repeats(counts: np.ndarray) -> np.ndarray:
    """Row positions, repeated exactly for whole counts and in proportion otherwise."""
    total = counts.sum()
    if total > MAX_REPEATED_ROWS or not are_whole(counts):
        target = min(total if are_whole(counts) else 100 * len(counts), MAX_REPEATED_ROWS)
        counts = np.maximum(np.rint(counts * (target / total)), 1)
    return np.repeat(np.arange(len(counts)), counts.astype(np.intp))
