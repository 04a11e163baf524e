"""The curves of a plot: their covariate rows, their labels and their panels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data import ModelData
from ...exceptions import DataError
from ..covariates import Covariates

MOST_CURVES = 60
# More curves than this cannot be matched with a legend.
MOST_OVERLAID = 8


@dataclass(frozen=True)
class Panel:
    """The title of one panel, and the positions of the curves in it."""

    title: str
    curves: list[int]


@dataclass(frozen=True)
class Selection:
    """Covariate rows, split into panels.

    Attributes
    ----------
    keys : DataFrame
        The covariates that tell the curves of one panel apart.
    """

    panels: list[Panel]
    keys: pd.DataFrame

    @property
    def labels(self) -> list[str]:
        """Each curve's entry in the legend."""
        return [", ".join(row) for row in _cells(self.keys)]


def select(covariates: Covariates, panels: Any) -> Selection:
    """Check that the rows can be drawn, and give each a panel."""
    frame = covariates.frame.reset_index(drop=True)
    count = len(covariates.design)
    if not 0 < count <= MOST_CURVES:
        raise DataError(
            f"There are {count:,} covariate rows to draw; a plot holds from 1 to {MOST_CURVES}. "
            "Pass exog, a frame of the covariate values you want."
        )
    if np.isnan(covariates.design).any():
        raise DataError("exog has a missing value, so there is no density to draw for that row.")
    by = list(panels) if isinstance(panels, list | tuple) else [panels]
    if isinstance(panels, bool | np.bool_):
        by = list(frame) if panels else []
    elif not all(isinstance(name, str) and name in frame for name in by):
        raise ValueError(
            f"panels must be True, False or among the covariates {list(frame)}, not {panels!r}."
        )
    # What is the same in every row goes in the title, to keep the legend short.
    fixed = [name for name in frame if frame[name].nunique() == 1]
    titled = [name for name in frame if name in by or name in fixed]
    members: dict[str, list[int]] = {}
    for position, title in enumerate(describe_rows(frame[titled])):
        members.setdefault(title, []).append(position)
    return Selection([Panel(*item) for item in members.items()], frame.drop(columns=titled))


def default_panels(frame: pd.DataFrame, factors: list[str]) -> list[str]:
    """Return all covariates but the one with most values that colour alone can tell apart."""
    sizes = frame.nunique()
    # A numeric covariate gets a colour bar, and so may have any number of values.
    fits = [name not in factors or size <= MOST_OVERLAID for name, size in sizes.items()]
    overlaid = sizes[fits][::-1].idxmax() if any(fits) else None
    return [name for name in frame if name != overlaid]


def describe_rows(frame: pd.DataFrame) -> list[str]:
    """Return "year = 85, sex = f" for each row."""
    return [
        ", ".join(f"{name} = {cell}" for name, cell in zip(frame, row, strict=True))
        for row in _cells(frame)
    ]


def _cells(frame: pd.DataFrame) -> list[list[str]]:
    columns = [level_texts(column) for _, column in frame.items()]
    return [[column[row] for column in columns] for row in range(len(frame))]


def level_texts(column: pd.Series) -> list[str]:
    """Return the values as text; numbers get as many digits as it takes to tell them apart."""
    if column.dtype.kind != "f":
        return [str(text) for text in column.astype(str)]
    for digits in range(6, 18):
        texts = [f"{value:.{digits}g}" for value in column]
        if len(set(texts)) == column.nunique():
            break
    return texts


def match_groups(
    data: ModelData, covariates: Covariates, exog: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sample of each observed group (-1 for none), and the sample of each curve.

    A row of `exog` is given the rows of the data that have its design, and so its density.
    """
    if exog is None:
        return np.arange(len(covariates.design)), np.arange(len(covariates.design))
    if data.sketch is not None:
        raise DataError(
            "The groups of this Dask frame are too many to draw their data beside a curve. Turn "
            "off histogram, rug, kde and empirical."
        )
    design = data.group_design
    tolerance = 1e-12 * np.ptp(design, axis=0)
    sample_of_group, sample_of_curve = np.full(len(design), -1, np.int8), []
    for row, name in zip(covariates.design, describe_rows(covariates.frame), strict=True):
        groups = np.flatnonzero(np.abs(design[:, -1] - row[-1]) <= tolerance[-1])
        groups = groups[(np.abs(design[groups] - row) <= tolerance).all(axis=1)]
        if len(groups) == 0:
            raise DataError(
                f"No row of the data has {name}, so there are no data to draw beside that curve. "
                "Leave the row out of exog, or turn off histogram, rug, kde and empirical."
            )
        if sample_of_group[groups[0]] < 0:
            sample_of_group[groups] = sample_of_group.max() + 1
        sample_of_curve.append(sample_of_group[groups[0]])
    return sample_of_group, np.array(sample_of_curve)
