"""The likelihood in the published parameters: a vector for each component but the middle one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .fit.coordinates import Coordinates
from .fit.likelihood import Likelihood
from .specification import Specification


def read_params(spec: Specification, params: Any, name: str = "params") -> np.ndarray:
    """Check parameters, and return them as a flat array in the model's order."""
    names = spec.param_names
    if hasattr(params, "loc") and set(params.index) == set(names):
        params = params.loc[names]
    values = np.asarray(params, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must be {len(names)} finite numbers ({spec.layout.basis.size - 1} components "
            f"times {len(spec.data.design.column_names)} columns), but has shape {values.shape} "
            f"and {np.count_nonzero(~np.isfinite(values))} that are not finite."
        )
    return values


def _coordinates(spec: Specification) -> Coordinates:
    """Return those that are the published parameters."""
    if coded := [term for term, kind in spec.data.design.kinds.items() if kind == "codes"]:
        raise NotImplementedError(
            f"params leave out the many effects of {coded[0]}, so they do not give the "
            "likelihood. Use the results' llf, and predict(which='logpdf') for each row."
        )
    size, p = spec.layout.basis.size, len(spec.data.design.column_names)
    direction, column = np.divmod(spec.param_places, p)
    return Coordinates(
        np.delete(np.eye(size), size // 2, axis=1), np.eye(p), direction, column, None
    )


def published_likelihood(spec: Specification) -> Likelihood:
    """Return the likelihood whose coordinates are the published parameters."""
    return spec.unsketched.problem.likelihood_in(_coordinates(spec))


def row_loglikes(spec: Specification, params: Any) -> np.ndarray:
    """Return each row's weighted log-likelihood."""
    return np.concatenate([loglike for loglike, _ in _by_row(spec, params)])


def row_scores(spec: Specification, params: Any) -> np.ndarray:
    """Return each row's weighted score, (n, parameters)."""
    return np.vstack([scores for _, scores in _by_row(spec, params)])


def _by_row(spec: Specification, params: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return spec.unsketched.problem.by_row(_coordinates(spec), read_params(spec, params), spec.rows)
