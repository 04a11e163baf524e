"""What every part of the results shares: the estimate, and how covariate rows are read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.model_data import MAX_KEPT_VALUES
from ..exceptions import DataError
from .censoring import Censoring
from .fit.sampling import CovarianceSpec
from .fit.estimate import Estimate

if TYPE_CHECKING:
    from .model import PenDensity


@dataclass(frozen=True)
class Covariates:
    """Covariate rows: their raw values, their design rows, and a label for each."""

    frame: pd.DataFrame
    design: np.ndarray
    labels: pd.Index


class ResultsBase:
    """The state that the results' mixins read."""

    model: PenDensity
    _estimate: Estimate
    _spec: CovarianceSpec
    _lam_fixed: bool

    @cached_property
    def _censoring(self) -> Censoring:
        return Censoring.of(self.model._data)

    @property
    def _has_listable_groups(self) -> bool:
        groups, levels = self.model._data.groups, self.model._data.design.levels
        return groups is not None and (
            len(groups) <= MAX_KEPT_VALUES
            or all(name in levels or groups[name].nunique() <= MAX_KEPT_VALUES for name in groups)
        )

    def _covariates(self, exog: Any = None) -> Covariates:
        """Read `exog`, on the caller's index; by default the observed groups, by their levels."""
        data = self.model._data
        if exog is not None:
            frame = data.design.frame(exog)
            design = data.design.matrix(frame)
            names = [name for name in data.design.variables if name in frame]
            used = frame.copy() if names == list(frame.columns) else frame[names]
            return Covariates(used, design, frame.index)
        if not self._has_listable_groups:
            raise DataError(
                f"The covariates ({', '.join(map(str, data.design.variables))}) have too many "
                "distinct values to list. Pass exog, a frame of the covariate values you want."
            )
        return Covariates(data.groups.copy(), data.group_design, self._level_labels(data.groups))

    @staticmethod
    def _level_labels(frame: pd.DataFrame) -> pd.Index:
        if frame.shape[1] > 1:
            return pd.MultiIndex.from_frame(frame)
        return pd.Index(frame.iloc[:, 0]) if frame.shape[1] else frame.index

    def _one_row(self, exog: Any, name: str = "exog") -> Covariates:
        """Read exactly one complete covariate row."""
        covariates = self._covariates(exog)
        if len(covariates.design) != 1:
            raise DataError(
                f"{name} must be one row of covariate values, as a dict or a frame, but "
                f"{'the model' if exog is None else 'it'} has {len(covariates.design)}."
            )
        if np.isnan(covariates.design).any():
            raise DataError(f"{name} has a missing value.")
        return covariates
