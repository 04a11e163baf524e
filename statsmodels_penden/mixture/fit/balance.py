"""Let each group count by its own effective rows, whatever its weights are beside the others'.

A factor on the weights that depends on the covariates alone leaves every conditional density as it
is. It changes only how much the penalty counts beside each group.
"""

from __future__ import annotations

import numpy as np

from ..._data import ModelData
from ..._data.rows import Rows, RowSource, Scaled
from .terms import Terms, free_whitening


def choose_tilt(data: ModelData) -> np.ndarray | None:
    """Return t, for the factors exp(design @ t) on sampling weights; None if they gain nothing.

    With a column per group, each one's weights then sum to its own effective size. Otherwise the
    factors are log-linear, so that groups of a row or two keep their weights' information.
    """
    design, counts = data.group_design, data.group_rows
    totals, squares = data.group_weights, data.group_squares
    wanted = np.log(totals) - np.log(np.maximum(squares, np.finfo(float).tiny))
    whitening = free_whitening(design, counts / counts.sum(), Terms.of(data.design))
    tilt = whitening @ ((counts / counts.sum() * wanted) @ design @ whitening)
    factors = np.exp(design @ tilt)
    before, after = totals.sum() ** 2 / squares.sum(), (factors @ totals) ** 2
    return tilt if after / (factors * squares @ factors) > before * (1 + 1e-9) else None


def tilted(source: RowSource, factors: np.ndarray | None) -> RowSource:
    """Return the rows with their groups' `factors` on their weights."""
    if factors is None:
        return source
    return source.scaled(factors) if isinstance(source, Rows) else Scaled(source, factors)
