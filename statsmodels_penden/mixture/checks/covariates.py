"""Warnings of covariates that the formula takes for something that they are not."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from ..._data import ModelData, Rows
from ..._warn import warn
from ...exceptions import DensityWarning

_FEWEST_LABELS = 30


def warn_if_labels_are_smoothed(data: ModelData) -> None:
    """Warn of whole numbers in `s()` that look like labels, such as the numbers of schools.

    The response then differs between neighbouring values by more than chance, and by about as much
    as between any two.
    """
    if not isinstance(rows := data.rows, Rows):
        return
    for coding in data.design.codings.values():
        name = coding.expression.column
        if coding.smooth is None or name is None or (data.groups[name] % 1).any():
            continue
        codes = pd.factorize(data.groups[name], sort=True)[0][rows.group]
        counts = np.bincount(codes)
        if len(counts) < _FEWEST_LABELS or len(rows) < 1.5 * len(counts):
            continue
        ranks = stats.rankdata(rows.y) - (len(rows) + 1) / 2
        means = np.bincount(codes, ranks) / counts
        within = np.sum((ranks - means[codes]) ** 2) / (len(rows) - len(counts))
        steps, noise = np.diff(means) ** 2, within * (1 / counts[1:] + 1 / counts[:-1])
        is_ragged = (
            np.median(steps - stats.chi2(1).median() * (1 + 12 / len(counts) ** 0.5) * noise) > 0
        )
        if is_ragged and steps.mean() > 1.4 * means.var():
            warn(
                f"{coding.expression.label} is a smooth curve in {name}, whose values differ from "
                f"their neighbours as labels would. For a random effect, write s(C({name})).",
                DensityWarning,
            )
