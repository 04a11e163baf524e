"""The model's options, checked."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._arguments import one_of, positive_number, whole_number

CLASSIC_SIZE = 41
# Higher differences of a few dozen coefficients are lost to rounding error.
_MAX_ORDER = 8


@dataclass(frozen=True)
class Options:
    """See `PenDensity` for the meaning of each."""

    basis: str
    n_basis: int | None
    order: int
    penalty_order: int
    border: int
    knots: str | np.ndarray
    smoothing: str
    support: tuple[float, float]
    rounding: float | None
    binning: bool

    @property
    def min_size(self) -> int:
        """The fewest components that leave one interval on the data and one difference."""
        spline_order = self.order if self.basis == "bspline" else 2
        return max(spline_order + 2 * self.border, self.penalty_order + 1)


def read_options(given: dict[str, Any]) -> Options:
    """Fill in the defaults, and raise on anything unknown or out of range."""
    known = [field.name for field in fields(Options)]
    for name in given.keys() - set(known):
        names = [*known, "freq_weights", "sampling_weights", "missing"]
        close = difflib.get_close_matches(name, names, n=2)
        hint = f"Did you mean {' or '.join(close)}?" if close else f"Known: {', '.join(names)}."
        if name in ("lam", "lam_start", "cov_type", "cov_kwds", "maxiter", "tol", "disp"):
            hint = "It is an option of fit()."
        raise TypeError(f"PenDensity has no option {name!r}. {hint}")

    order = whole_number("order", given.get("order", 3), 1, _MAX_ORDER)
    penalty_order, n_basis, rounding = map(given.get, ("penalty_order", "n_basis", "rounding"))
    if not isinstance(given.get("binning", True), bool | np.bool_):
        raise TypeError(f"binning must be True or False, not {given['binning']!r}.")
    options = Options(
        basis=one_of("basis", given.get("basis", "bspline"), ("bspline", "gaussian")),
        n_basis=None if n_basis is None else whole_number("n_basis", n_basis, 2),
        order=order,
        penalty_order=order
        if penalty_order is None
        else whole_number("penalty_order", penalty_order, 1, _MAX_ORDER),
        border=whole_number("border", given.get("border", 0), 0),
        knots=_knots(given.get("knots", "auto")),
        smoothing=one_of("smoothing", given.get("smoothing", "adaptive"), ("adaptive", "global")),
        support=_support(given.get("support")),
        rounding=None if rounding is None else positive_number("rounding", rounding),
        binning=bool(given.get("binning", True)),
    )
    _check_together(options)
    return options


def _check_together(options: Options) -> None:
    knots, size = options.knots, options.n_basis
    if options.basis == "gaussian":
        if not isinstance(knots, str) or knots == "sinh":
            raise ValueError("basis='gaussian' needs equal knots; use B-splines for other knots.")
        if np.isfinite(options.support).any():
            raise ValueError("basis='gaussian' has mass everywhere; use B-splines with support=.")
    if not isinstance(knots, str):
        implied = len(knots) + options.order - 2
        if options.border or size not in (None, implied):
            raise ValueError(
                f"An array of {len(knots)} knots fixes the basis at {implied} components. "
                "Leave out n_basis and border."
            )
        if knots[0] < options.support[0] or knots[-1] > options.support[1]:
            raise ValueError(
                f"The knots run from {knots[0]:g} to {knots[-1]:g}, beyond "
                f"support={options.support}."
            )
        size = implied
    elif size is None and knots == "equal":
        size = CLASSIC_SIZE
    if size is not None and size < options.min_size:
        raise ValueError(
            f"{size} components are too few for order={options.order}, penalty_order="
            f"{options.penalty_order} and border={options.border}. Raise n_basis, or the number "
            f"of knots, to give at least {options.min_size}."
        )


def _knots(value: Any) -> str | np.ndarray:
    if isinstance(value, str):
        return one_of("knots", value, ("auto", "equal", "sinh"))
    try:
        knots = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"knots must be 'auto', 'equal', 'sinh' or numbers: {value!r}.") from None
    if knots.ndim != 1 or len(knots) < 2:
        raise ValueError(
            "knots must be 'auto', 'equal', 'sinh' or an array of at least two positions. "
            "To set their number, use n_basis."
        )
    if not np.isfinite(knots).all() or (np.diff(knots) <= 0).any():
        raise ValueError("knots must be finite and strictly increasing; np.unique drops repeats.")
    return knots


def _support(value: Any) -> tuple[float, float]:
    if value is None:
        return -np.inf, np.inf
    try:
        lower, upper = value
        bounds = (
            float(-np.inf if lower is None else lower),
            float(np.inf if upper is None else upper),
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"support must be (lower, upper), each a number or None, not {value!r}."
        ) from None
    if not bounds[0] < bounds[1]:
        raise ValueError(f"The lower end of support must be below the upper end: {value!r}.")
    return bounds
