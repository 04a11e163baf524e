"""The variables' domains and kernels, and the map from the user's units to the unit cube."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data import Variables
from ..exceptions import DataError
from .basis import Points, Term
from .kernels import Kernel, build_kernel


@dataclass(frozen=True)
class Space:
    """Where a density lives. The numerics know a variable by its position in `names`."""

    variables: Variables
    domain: dict[str, tuple[float, float]]
    kernel_choices: dict[str, str | Kernel]

    @property
    def names(self) -> list[str]:
        return self.variables.names

    @property
    def n_levels(self) -> list[int]:
        return [len(self.variables.levels.get(name, ())) for name in self.names]

    @cached_property
    def kernels(self) -> list[Kernel]:
        pairs = zip(self.names, self.n_levels, strict=True)
        return [build_kernel(self.kernel_choices[name], levels) for name, levels in pairs]

    @cached_property
    def terms(self) -> dict[str, Term]:
        return {
            label: tuple(sorted(map(self.names.index, names)))
            for label, names in self.variables.terms.items()
        }

    def numeric(self, which: Iterable[int]) -> list[int]:
        return [v for v in which if self.names[v] in self.domain]

    def listing(self, which: Iterable[int]) -> str:
        return ", ".join(self.names[v] for v in which)

    def log_volume(self, which: Iterable[int]) -> float:
        bounds = (self.domain[self.names[v]] for v in self.numeric(which))
        return sum(math.log(upper - lower) for lower, upper in bounds)

    def encode(self, frame: pd.DataFrame) -> Points:
        """Unit coordinates of a frame of variables. Missing values are NaN, or -1 in a factor."""
        points = {}
        for name, column in frame.items():
            if name in self.domain:
                lower, upper = self.domain[name]
                with np.errstate(over="ignore"):
                    values = (column.to_numpy(dtype=float) - lower) / (upper - lower)
            else:
                values = column.cat.codes.to_numpy(dtype=np.intp)
            points[self.names.index(name)] = values
        return points

    def decode(self, points: Points) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for v, values in sorted(points.items()):
            name = self.names[v]
            if name in self.domain:
                lower, upper = self.domain[name]
                columns[name] = np.where(values == 1, upper, lower + values * (upper - lower))
            else:
                levels = pd.Index(self.variables.levels[name], tupleize_cols=False)
                ordered = name in self.variables.ordered
                columns[name] = pd.Categorical.from_codes(values, levels, ordered=ordered)
        return pd.DataFrame(columns)

    def require_inside(self, frame: pd.DataFrame, what: str, remedy: str) -> None:
        """Raise unless every row of a frame of variables is complete and within the domain."""
        for name, column in frame.items():
            if column.isna().any():
                raise DataError(f"{name!r} has missing values in {what}.")
            if name in self.domain:
                lower, upper = self.domain[name]
                if len(outside := column[(column < lower) | (column > upper)]):
                    raise DataError(
                        f"{name!r} is outside its domain [{lower:.12g}, {upper:.12g}] in "
                        f"{len(outside):,} row(s) of {what}, such as {outside.iloc[0]:.12g}. "
                        + remedy
                    )

    def to_state(self) -> dict[str, Any]:
        return {
            "variables": self.variables.to_state(),
            "domain": self.domain,
            "kernels": self.kernel_choices,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Space":
        return cls(Variables.from_state(state["variables"]), state["domain"], state["kernels"])


def variable_name(variables: Variables, key: Any, what: str) -> str:
    """The variable that `key` means: "trt" or "C(trt)", with any spacing."""
    if key in variables.names:
        return key
    for name, expression in variables.expressions.items():
        if str(key).replace(" ", "") in (name.replace(" ", ""), expression.label.replace(" ", "")):
            return name
    raise DataError(f"{what} names {key!r}, but the formula's variables are {variables.names}.")


def by_variable(variables: Variables, option: Any, what: str) -> dict[str, Any]:
    """An option given per variable, with its keys checked."""
    if option is None:
        return {}
    if not isinstance(option, Mapping | pd.DataFrame):
        raise TypeError(
            f"{what} must be a dict by variable, such as {{{variables.names[0]!r}: {option!r}}}."
        )
    return {variable_name(variables, key, what): value for key, value in option.items()}
