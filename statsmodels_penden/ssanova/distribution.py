"""The joint, marginal and conditional distributions of a fit."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._arguments import probability, random_source, whole_number
from .._data import response_array
from .._data.inputs import as_new_frame, is_table
from .._peaks import densest_region, highest_point
from ..exceptions import DataError
from .basis import Points, take
from .draws import draw
from .space import Space, variable_name
from .unit_density import UnitDensity

Values: TypeAlias = float | np.ndarray | pd.Series


class Distribution:
    """The distribution of some of a fit's variables, given or averaged over the others.

    `SSDensityResults.conditional` and `SSDensityResults.marginal` return it. Its methods give a
    Series on the caller's index for a table or a Series, an array for an array, and a number for
    a number. `cdf`, `ppf`, `mode` and `highest_density_region` raise a ValueError unless it is
    of a single numeric variable.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_penden import SSDensity
    >>> res = SSDensity("~ x", {"x": np.random.default_rng(0).normal(size=1000)}).fit()
    >>> fitted = res.marginal("x")
    >>> round(fitted.cdf(0), 1), round(fitted.ppf(0.975)), round(fitted.mode())
    (0.5, 2, 0)
    """

    def __init__(self, density: UnitDensity) -> None:
        self._density, self._space = density, density.space
        self._free, self._given = density.free, density.given

    def _read(self, points: Any) -> tuple[Points, pd.Index]:
        """Return the caller's points as the fit codes them, with the index for the result."""
        names = [self._space.names[v] for v in self._free]
        if len(names) > 1 and not is_table(points) and not isinstance(points, pd.Series | list):
            raise DataError(f"points must be a frame or a dict with the variables {names}.")
        if isinstance(points, pd.Series) and len(names) == 1:
            _require_unambiguous(
                points, self._space.variables.expressions[names[0]].columns, names[0]
            )
        if is_table(points):
            points = as_new_frame(points)
            self._require_same_given(points)
            for name in self._space.domain.keys() & set(points.columns):
                points[name] = _finite(points[name], name)
        elif names[0] in self._space.domain and len(names) == 1:
            if not isinstance(points, pd.Series):
                points = _finite(points, names[0])
            elif points.dtype.kind == "f":
                points = pd.Series(_finite(points, names[0]), points.index)
        frame = self._space.variables.evaluate(points, names)
        return self._space.encode(frame), frame.index

    def _require_same_given(self, frame: pd.DataFrame) -> None:
        for v, value in self._given.items():
            if (name := self._space.names[v]) in frame.columns:
                other = self._space.encode(self._space.variables.evaluate(frame, [name]))[v]
                if not np.allclose(other, value, rtol=0, atol=1e-9):
                    raise DataError(
                        f"This distribution is for one value of {name!r}, but the points have "
                        "others. Leave that column out."
                    )

    def logpdf(self, points: Any) -> Values:
        """Return the log of `pdf` at `points`: minus infinity outside the domain."""
        coordinates, index = self._read(points)
        missing, inside = np.zeros(len(index), dtype=bool), np.ones(len(index), dtype=bool)
        for v, x in coordinates.items():
            is_factor = self._density.axes[v].is_factor
            missing |= x < 0 if is_factor else np.isnan(x)
            inside &= x >= 0 if is_factor else (x >= 0) & (x <= 1)
        values = np.where(missing, np.nan, -np.inf)
        if inside.any():
            coordinates = take(coordinates, inside)
            values[inside] = self._density.logpdf(coordinates) + self._space.log_scale(coordinates)
        return _like(points, values, index)

    def pdf(self, points: Any) -> Values:
        """The density: zero outside the domain, and NaN where a value is missing.

        Parameters
        ----------
        points : DataFrame or dict
            With one variable, also its values as an array or a number. For a factor the density
            is the probability of the level.

        Returns
        -------
        Series, ndarray or float
        """
        with np.errstate(over="ignore", under="ignore"):
            values = np.exp(self.logpdf(points))
        return float(values) if np.ndim(values) == 0 else values

    def cdf(self, points: Any) -> Values:
        """Return the distribution function at `points`, which are as in `pdf`."""
        curve = self._density.cumulative
        coordinates, index = self._read(points)
        x = np.clip(coordinates[self._free[0]], 0, 1)
        return _like(points, np.where(x == 1, 1.0, np.clip(curve(x), 0, 1)), index)

    def ppf(self, q: Any) -> Values:
        """Return the quantiles at the probabilities `q`; 0 and 1 give the ends of the domain."""
        curve, wanted = self._density.cumulative, response_array(q, "q")
        if len(outside := wanted[(wanted < 0) | (wanted > 1)]):
            raise ValueError(f"q must be between 0 and 1, not {outside[0]:g}.")
        cell = np.searchsorted(curve.c[-1][1:], wanted)
        lower, upper = curve.x[cell], curve.x[cell + 1]
        for _ in range(45):
            middle = (lower + upper) / 2
            below = curve(middle) < wanted
            lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
        x = np.where((wanted > 0) & (wanted < 1), upper, wanted)
        values = self._space.decode({self._free[0]: x}).iloc[:, 0].to_numpy(copy=True)
        return _like(q, values, q.index if isinstance(q, pd.Series | pd.DataFrame) else None)

    def rvs(self, size: int, rng: Any = None) -> pd.DataFrame | np.ndarray:
        """Draw rows.

        Parameters
        ----------
        size : int
        rng : int or Generator, optional
            Without it, every call draws afresh.

        Returns
        -------
        DataFrame or ndarray
            A column for each variable, or an array if there is only one.
        """
        density, size = self._density, whole_number("size", size, 0)
        points = draw(density.surface, density.axes, self._given, size, random_source(rng))
        frame = self._space.decode({v: points[v] for v in self._free})
        return frame if len(self._free) > 1 else np.asarray(frame.iloc[:, 0].tolist())

    def _grid(self) -> np.ndarray:
        """Points close enough together to show every peak of a single numeric variable."""
        return self._space.decode({self._free[0]: self._density.cumulative.x}).iloc[:, 0].to_numpy()

    def mode(self) -> float:
        """Return the value with the highest density."""
        return highest_point(self.pdf, self._grid())  # type: ignore[arg-type]

    def highest_density_region(self, confidence: float = 0.95) -> list[tuple[float, float]]:
        """Return the shortest set that holds a given probability.

        Parameters
        ----------
        confidence : float
            The probability, strictly between 0 and 1.

        Returns
        -------
        list of (lower, upper)
            Sorted and disjoint.

        References
        ----------
        Hyndman, R. J. (1996). Computing and graphing highest density regions. The American
        Statistician 50.
        """
        wanted = probability("confidence", confidence)
        region = densest_region(self.pdf, self.cdf, self._grid(), wanted)  # type: ignore[arg-type]
        return [(low, high) for low, high in region.tolist()]

    def __repr__(self) -> str:
        text = f"Distribution of {self._space.listing(self._free)}"
        return (
            f"<{text} given {describe(self._space, self._given)}>" if self._given else f"<{text}>"
        )


def _require_unambiguous(points: pd.Series, columns: list[str], name: str) -> None:
    """Refuse a Series that may hold either a column or the formula's transform of it.

    Both data["x"] and np.log(data["x"]) are named "x", so the name does not tell them apart.
    """
    if points.name != name and points.name in columns:
        raise DataError(
            f"A Series named {points.name!r} may hold that column or {name}. For the column, pass "
            f"a frame, as in data[[{points.name!r}]]; for {name}, pass an array."
        )


def _finite(values: Any, name: str) -> np.ndarray:
    """Replace infinities by the largest floats, so that they count as outside the domain."""
    return np.clip(response_array(values, name), -np.finfo(float).max, np.finfo(float).max)


def _like(argument: Any, values: np.ndarray, index: pd.Index | None) -> Values:
    """Return `values` in the form of the caller's `argument`: a Series, an array or a number."""
    if is_table(argument) or isinstance(argument, pd.Series):
        return pd.Series(values, index=index)
    return float(values[0]) if np.ndim(argument) == 0 else values


def describe(space: Space, point: Points) -> str:
    """One point as text."""
    row = space.decode(point).to_dict("records")[0]
    shown = {name: f"{v:.12g}" if name in space.domain else v for name, v in row.items()}
    return ", ".join(f"{name} = {value}" for name, value in shown.items())


def read_given(space: Space, given: Any) -> Points:
    """The values to condition on: one row, of variables or of the columns they are made from."""
    expressions = space.variables.expressions
    if isinstance(given, Mapping):
        columns = {column for expression in expressions.values() for column in expression.columns}
        given = {
            key if key in columns else variable_name(space.variables, key, "given"): value
            for key, value in given.items()
        }
    frame = as_new_frame(given)
    names = [
        name
        for name, expression in expressions.items()
        if name in frame.columns or set(expression.columns) <= set(frame.columns)
    ]
    if not 0 < len(names) < len(expressions):
        raise DataError(
            f"given must have values for some, but not all, of the variables {space.names}; "
            f"it has them for {names}."
        )
    if len(frame) != 1:
        raise DataError(f"given must be one row, not {len(frame)}.")
    values = space.variables.evaluate(frame, names)
    space.require_inside(values, "given", "The density is zero there, so it has no conditional.")
    return space.encode(values)
