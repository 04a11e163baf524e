"""The options of SSDensity, checked and turned into what the numerics use."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import positive_number, whole_number
from .._data import JointData, Variables, response_array
from ..exceptions import DataError, ModelSizeError
from .fit.solver import Control
from .kernels import FACTOR_KERNELS, NUMERIC_KERNELS, PERIODIC_KERNELS, Kernel
from .knots import default_count, spread_knots
from .quadrature import Grid
from .space import Space, by_variable
from .weighted_points import WeightedPoints

# A default domain reaches this share of the range beyond the data, at each end.
_MARGIN = 0.05
_MOST_KNOTS = 2000
_MESH_POINTS = 100

# Answers to keywords that belong to `fit`, to PenDensity or to R's ssden.
HINTS = {
    **dict.fromkeys(("alpha", "method", "skip_iter", "maxiter", "tol"), "Pass it to fit()."),
    "sampling_weights": (
        "Use sampling_bias if the chance of being sampled is a known function of the variables, "
        "freq_weights for counts, or PenDensity for survey weights."
    ),
    "weights": "Use freq_weights for counts of rows.",
    "support": "Use domain, a dict of (lower, upper) by variable.",
    "type": "Use kernels, a dict by variable.",
    "id_basis": "Use basis_rows, which counts from zero.",
    "seed": "Use rng.",
    "quad": "Use quadrature.",
    "bias": "Use sampling_bias.",
}


def read_control(alpha: Any, skip_iter: Any, maxiter: Any, tol: Any) -> Control:
    alpha, tol = positive_number("alpha", alpha), positive_number("tol", tol)
    if skip_iter not in (True, False):
        raise ValueError(f"skip_iter must be True or False, not {skip_iter!r}.")
    return Control(alpha, bool(skip_iter), whole_number("maxiter", maxiter, 1), tol)


def read_space(data: JointData, kernels: Any, domain: Any, nodes: pd.DataFrame | None) -> Space:
    """Kernels and domains, with defaults; a default domain also covers the user's `nodes`."""
    variables = data.variables
    chosen = by_variable(variables, kernels, "kernels")
    given = by_variable(variables, domain, "domain")
    choices = {name: _read_kernel(variables, name, chosen.get(name)) for name in variables.names}
    spatial = [own | {"label": label} for label, own in variables.spatial.items()]
    for own in spatial:
        if named := [name for name in own["columns"] if name in chosen]:
            raise DataError(f"{named[0]!r} is a column of {own['label']}, so it takes no kernel.")
        choices |= dict.fromkeys(own["columns"], own["kernel"])
        if own["kernel"] == "sphere":
            given |= _sphere_domain(own, given, data.frame)
    plates = [name for name, kernel in chosen.items() if kernel == "thin_plate"]
    spatial += [
        {"label": name, "kernel": "thin_plate", "order": 2, "columns": [name]} for name in plates
    ]
    bounds = {}
    for name, kernel in choices.items():
        if name in variables.levels:
            if name in given:
                raise DataError(f"{name!r} is a factor, so it takes no domain.")
            continue
        lower, upper = _read_bounds(name, given.get(name, (None, None)))
        if isinstance(kernel, str) and kernel in PERIODIC_KERNELS and None in (lower, upper):
            raise DataError(
                f"{name!r} is periodic, so its domain must be given as one period, "
                f"such as domain={{{name!r}: (0, 24)}}."
            )
        least, most = float(data.frame[name].min()), float(data.frame[name].max())
        least, most = least - _MARGIN * (most - least), most + _MARGIN * (most - least)
        if nodes is not None:
            least, most = min(least, nodes[name].min()), max(most, nodes[name].max())
        bounds[name] = (
            float(least if lower is None else lower),
            float(most if upper is None else upper),
        )
        if not math.isfinite(bounds[name][1] - bounds[name][0]):
            raise DataError(f"The range of {name!r} is too wide to compute with. Rescale it.")
    space = Space(variables, bounds, choices, spatial)
    space.require_inside(
        data.frame, "the data", "Widen the domain, or leave them out with subset=."
    )
    return replace(space, spatial=[own | {"mesh": _mesh(space, own, data)} for own in spatial])


def _sphere_domain(
    sphere: dict[str, Any], given: dict[str, Any], frame: pd.DataFrame
) -> dict[str, Any]:
    """The bounds of latitude and longitude. The default is the whole sphere.

    Its longitudes run from 0 to 360 if any in the data is above 180, and otherwise from -180.
    """
    lat, lon = sphere["columns"]
    if (largest := frame[lat].abs().max()) > 90:
        raise DataError(
            f"In {sphere['label']}, the latitude comes first and is within 90 degrees, but "
            f"{lat!r} reaches {largest:g}."
        )
    found = {}
    for name, whole in (
        (lat, (-90, 90)),
        (lon, (0, 360) if frame[lon].max() > 180 else (-180, 180)),
    ):
        ends = _read_bounds(name, given.get(name, whole))
        found[name] = [
            usual if end is None else end for end, usual in zip(ends, whole, strict=True)
        ]
    if np.abs(found[lat]).max() > 90 or np.ptp(found[lon]) > 360:
        raise DataError(f"The domain of {sphere['label']} is more than the sphere: {found}.")
    return found


def _mesh(space: Space, own: dict[str, Any], data: JointData) -> np.ndarray | None:
    """A few weighted points that stand for the data in `ThinPlate`; None for a sphere."""
    if own["kernel"] != "thin_plate":
        return None
    columns = dict(enumerate(space.encode(data.frame[own["columns"]]).values()))
    weights = np.ones(len(data.frame)) if data.weights is None else data.weights
    mesh = WeightedPoints.collapse(columns, weights, [0] * len(columns))[0].thin(_MESH_POINTS)[0]
    return np.column_stack([*mesh.points.values(), mesh.shares])


def _read_bounds(name: str, bounds: Any) -> tuple[float | None, float | None]:
    pair = list(bounds) if pd.api.types.is_list_like(bounds) else []
    numbers = [end for end in pair if end is not None]
    finite = all(isinstance(end, Real) and math.isfinite(end) for end in numbers)
    if len(pair) != 2 or not finite or (len(numbers) == 2 and not pair[0] < pair[1]):
        raise DataError(
            f"The domain of {name!r} must be (lower, upper), finite and in order, not {bounds!r}. "
            "None at either end gives the default there."
        )
    return pair[0], pair[1]


def _read_kernel(variables: Variables, name: str, kernel: Any) -> str | Kernel:
    n_levels = len(variables.levels.get(name, ()))
    if n_levels == 1:
        level = variables.levels[name][0]
        raise DataError(f"{name!r} is constant: its only level is {level!r}. Leave it out.")
    if kernel is None:
        return "cubic" if not n_levels else "ordinal" if name in variables.ordered else "nominal"
    if not isinstance(kernel, str):
        _check_own_kernel(name, kernel, np.arange(n_levels) if n_levels else np.linspace(0, 1, 17))
        return kernel
    allowed = FACTOR_KERNELS if n_levels else NUMERIC_KERNELS
    if kernel not in allowed:
        hint = f" To make it a factor, write C({name})." if kernel in FACTOR_KERNELS else ""
        raise DataError(
            f"{name!r} is {'a factor' if n_levels else 'numeric'}, so its kernel must be one of "
            f"{allowed} or a kernel object, not {kernel!r}.{hint}"
        )
    return kernel


def _check_own_kernel(name: str, kernel: Any, x: np.ndarray) -> None:
    if isinstance(kernel, type) or not isinstance(kernel, Kernel):
        raise TypeError(
            f"The kernel of {name!r} must be a name, or an object with the methods "
            f"unpenalized(x) and penalized(x, z), not {kernel!r}."
        )
    free = np.asarray(kernel.unpenalized(x), dtype=float)
    matrix = np.asarray(kernel.penalized(x, x), dtype=float)
    fault = None
    if free.ndim != 2 or len(free) != len(x):
        fault = f"unpenalized(x) has shape {free.shape}, not (len(x), m)"
    elif (
        matrix.shape != (len(x), len(x)) or np.shape(kernel.penalized(x[1:], x)) != matrix[1:].shape
    ):
        fault = "penalized(x, z) does not have shape (len(x), len(z))"
    elif not (np.isfinite(free).all() and np.isfinite(matrix).all()):
        fault = "it gives NaN or infinite values"
    elif not free.size and not matrix.any():
        fault = "it is zero and has no unpenalized function"
    elif (np.ptp(free, axis=0) == 0).any():
        fault = "an unpenalized function is constant"
    elif np.abs(matrix - matrix.T).max() > (slack := 1e-8 * np.abs(matrix).max()):
        fault = "penalized(x, x) is not symmetric"
    elif np.linalg.eigvalsh(matrix)[0] < -slack:
        fault = "penalized(x, x) is not positive semidefinite"
    if fault:
        raise ValueError(f"The kernel of {name!r} cannot be used: {fault}.")


def read_nodes(variables: Variables, quadrature: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The points and weights of the user's quadrature, without those of weight zero."""
    if not isinstance(quadrature, tuple | list) or len(quadrature) != 2:
        raise TypeError("quadrature must be a pair: (a frame of points, their weights).")
    nodes = variables.evaluate(quadrature[0])
    weights = response_array(quadrature[1], "The quadrature's weights")
    if len(weights) != len(nodes):
        raise DataError(f"The quadrature has {len(nodes):,} points but {len(weights):,} weights.")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise DataError("The quadrature's weights must be finite, not negative and not all zero.")
    return nodes[weights > 0], weights[weights > 0]


def user_grid(space: Space, nodes: pd.DataFrame, weights: np.ndarray, data: pd.DataFrame) -> Grid:
    """The user's quadrature on the unit cube, after checking that it covers the data."""
    space.require_inside(nodes, "the quadrature", "Widen the domain, or leave those points out.")
    for name in space.names:
        if name in space.domain:
            if not nodes[name].min() < data[name].mean() < nodes[name].max():
                raise DataError(f"The quadrature's points do not cover the data of {name!r}.")
        elif absent := set(data[name].unique()) - set(nodes[name].unique()):
            raise DataError(f"The quadrature has no point where {name!r} is {absent.pop()!r}.")
    volume = math.exp(space.log_volume(range(len(space.names))))
    return Grid(space.encode(nodes), {}, weights / volume)


def read_basis_rows(basis_rows: Any, n_rows: int) -> np.ndarray:
    rows = np.array(basis_rows)
    if (
        rows.ndim != 1
        or not len(rows)
        or rows.dtype.kind not in "iuf"
        or (rows != rows.round()).any()
    ):
        raise DataError("basis_rows must be a list of whole numbers: positions of rows.")
    if len(outside := rows[(rows < 0) | (rows >= n_rows)]):
        raise DataError(
            f"basis_rows has {outside[0]}, but the positions of the rows used run from 0 to "
            f"{n_rows - 1}. They are zero-based, and counted after subset and missing rows are out."
        )
    _check_knot_count(len(rows))
    return rows.astype(np.intp)


def choose_knots(space: Space, sample: WeightedPoints, n_basis: Any, rng: Any) -> np.ndarray:
    """The knots' positions in the sample, ordered so that the first few are a good choice too."""
    if n_basis is None:
        n_basis = default_count(sample, list(space.terms.values()))
    size = min(whole_number("n_basis", n_basis, 1), len(sample.shares))
    _check_knot_count(size)
    if rng is None:
        return spread_knots(sample, size)
    return np.random.default_rng(rng).choice(len(sample.shares), size, False, sample.shares)


def _check_knot_count(size: int) -> None:
    if size > _MOST_KNOTS:
        raise ModelSizeError(
            f"{size:,} knots are too many: the limit is {_MOST_KNOTS:,}, and a few hundred are "
            "enough for a million rows. Reduce n_basis or basis_rows."
        )
