"""The likelihood in the published parameters: a vector for each component but the middle one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data import Rows
from .fit.likelihood import Likelihood, row_kron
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


def published_likelihood(spec: Specification) -> Likelihood:
    """Return the likelihood whose coordinates are the published parameters."""
    design = spec.sample.design
    unchanged = np.eye(design.shape[1])
    return Likelihood(spec.problem.blocks, design, unchanged, _free(spec), spec.layout.offset)


def row_loglikes(spec: Specification, params: Any) -> np.ndarray:
    """Return each row's weighted log-likelihood."""
    return np.concatenate([loglike for _, loglike, _ in _by_row(spec, params)])


def row_scores(spec: Specification, params: Any) -> np.ndarray:
    """Return each row's weighted score, (n, parameters)."""
    free, design, chunks = _free(spec), spec.sample.design, _by_row(spec, params)
    return np.vstack([row_kron(scores @ free, design[rows.group]) for rows, _, scores in chunks])


def _free(spec: Specification) -> np.ndarray:
    size = spec.layout.basis.size
    return np.delete(np.eye(size), size // 2, axis=1)


def _by_row(spec: Specification, params: Any) -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
    free = _free(spec)
    coefficients = free @ read_params(spec, params).reshape(free.shape[1], -1)
    return spec.problem.by_row(coefficients, spec.rows)
