"""The contrasts of `C()`: formulaic's, a matrix, or patsy's in any of their spellings."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

_CONTR = TRANSFORMS["contr"]


@dataclass(frozen=True)
class Treatment:
    """patsy's treatment coding: the `reference` is a level, or else a position among them."""

    reference: Any = None


@dataclass(frozen=True)
class Sum:
    """patsy's sum-to-zero coding: `omit` is a level, or else a position among them."""

    omit: Any = None


def _position(level: Any, levels: list[Any]) -> int:
    if level in levels:
        return levels.index(level)
    if isinstance(level, numbers.Integral) and -len(levels) <= int(level) < len(levels):
        return int(level) % len(levels)
    raise ValueError(f"{level!r} is neither among the levels nor a position.")


def apply_contrasts(
    label: str, contrasts: Any, levels: list[Any]
) -> tuple[list[list[str]], list[np.ndarray]]:
    """The columns' names, and their values by level.

    Each list has the full coding and then, if that spans the intercept, the reduced one.
    """
    contrasts, order = contrasts() if isinstance(contrasts, type) else contrasts, levels
    if hasattr(contrasts, "code_without_intercept"):
        codings = contrasts.code_with_intercept(levels), contrasts.code_without_intercept(levels)
        names = [[label + suffix for suffix in each.column_suffixes] for each in codings]
        return names, [np.array(each.matrix, dtype=np.float64) for each in codings]
    if isinstance(contrasts, Treatment):
        reference = contrasts.reference
        contrasts = _CONTR.treatment(
            levels[0 if reference is None else _position(reference, levels)]
        )
    elif isinstance(contrasts, Sum):
        last = len(levels) - 1 if contrasts.omit is None else _position(contrasts.omit, levels)
        contrasts, order = _CONTR.sum(), [*levels[:last], *levels[last + 1 :], levels[last]]
    elif not hasattr(contrasts, "get_coding_matrix"):
        contrasts = _CONTR.custom(contrasts)
    names, matrices, rows = [], [], [order.index(level) for level in levels]
    for reduced in (False, True)[: 1 + contrasts.get_spans_intercept(order, reduced_rank=False)]:
        matrix = contrasts.get_coding_matrix(order, reduced_rank=reduced)
        pattern = contrasts.get_factor_format(order, reduced_rank=reduced)
        names.append([pattern.format(name=label, field=field) for field in matrix.columns])
        matrices.append(np.array(matrix, dtype=np.float64)[rows])
    return names, matrices
