"""The sample under a change of one covariate: to each level, or by a small step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data import ModelData
from ..._data.model_data import MAX_KEPT_VALUES
from ...exceptions import DataError
from .populations import Population, require_groups

PER_UNIT = "per unit"
# In standard deviations. A covariate of whole numbers moves by at least one.
_STEP = 0.01


def label_of(variable: str, level: Any, pattern: str = "{}[{}]") -> str:
    """Return the name of an effect; one per unit goes by its covariate alone."""
    return (
        variable
        if isinstance(level, str) and level == PER_UNIT
        else pattern.format(variable, level)
    )


@dataclass(frozen=True)
class Change:
    """A covariate's `values` for all rows: the reference, then each of its other `levels`.

    A numeric covariate has two arrays, which are `step` apart.
    """

    variable: str
    levels: list[Any]
    values: list[Any]
    step: float | None

    @property
    def signs(self) -> np.ndarray:
        """Each level less the reference."""
        return np.column_stack([-np.ones(len(self.levels)), np.eye(len(self.levels))])

    def populations(self, data: ModelData) -> list[Population]:
        """Return the sample under each of the values."""
        frames = (data.groups.assign(**{self.variable: value}) for value in self.values)
        cells = np.arange(len(data.groups))
        return [
            Population(each, data.design.matrix(each), data.group_weights, "groups", cells)
            for each in frames
        ]


def list_changes(data: ModelData) -> list[Change]:
    """Return a change for each covariate that varies."""
    groups = require_groups(data)
    return [_change(data, name) for name in data.design.variables if groups[name].nunique() > 1]


def _change(data: ModelData, name: str) -> Change:
    column = data.groups[name]
    is_numeric = name not in data.design.levels and column.dtype.kind in "iuf"
    if is_numeric and not column.isin([0, 1]).all():
        x, shares = column.to_numpy(float), data.group_weights / data.group_weights.sum()
        step = _STEP * np.sqrt(shares @ (x - shares @ x) ** 2)
        step = min(max(step, float((x == np.round(x)).all()), 1e-6 * np.ptp(x)), np.ptp(x))
        # A spline is undefined beyond the data, so the rows at the ends step inwards.
        low = np.maximum(np.minimum(x - step / 2, x.max() - step), x.min())
        return Change(name, [PER_UNIT], [low, np.minimum(low + step, x.max())], step)
    if name not in data.design.levels and column.nunique() > MAX_KEPT_VALUES:
        raise DataError(
            f"{name!r} is neither a number nor a factor, so it has no effect per unit or level. "
            "Make it a numeric column."
        )
    levels = column.drop_duplicates().sort_values().tolist()
    order = data.design.levels.get(name, levels)
    levels.sort(key=lambda level: order.index(level) if level in order else 0)
    reference = _reference(data, name, levels)
    others = [level for level in levels if level != reference]
    return Change(name, others, [reference, *others], None)


def _reference(data: ModelData, name: str, levels: list[Any]) -> Any:
    """Return the level that the formula codes as zero, or else the first."""
    design = data.design
    columns = [
        c
        for term, used in design.term_variables.items()
        if used == {name}
        for c in design.terms[term]
    ]
    zero = data.groups[name][~data.group_design[:, columns].any(axis=1)]
    return levels[levels.index(zero.iloc[0])] if zero.nunique() == 1 else levels[0]
