"""The summary of a fitted SSDensity."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._data.columns import count_rows
from ..._report import Summary, format_number
from ..basis import Basis
from ..fit.estimate import roughness, sum_by_term
from ..record import FitRecord
from ..space import Space


def block_labels(space: Space, basis: Basis) -> list[str]:
    """A label for each kernel, in which s(x) marks the penalized part of a variable."""
    return [
        ":".join(
            f"s({space.label(v)})" if smooth else space.label(v) for v, smooth in parts.items()
        )
        for _, parts in basis.blocks
    ]


def summarize(record: FitRecord) -> Summary:
    spec, space, estimate = record.spec, record.space, record.estimate
    facts: dict[str, Any] = {
        "Formula": space.variables.formula,
        "Method": "pseudo-likelihood" if record.is_pseudo else "penalized likelihood",
        "No. Observations": f"{record.nobs:.12g}",
        "Knots": estimate.surface.basis.n_knots,
        "Converged": "yes" if estimate.converged else "NO",
        "Log-Likelihood": record.llf,
        "CV score": record.cv_score,
        "alpha": f"{record.alpha:g}",
        "lam": record.lam,
        "Effective df": record.edf,
    }
    if not record.normalized:
        del facts["Log-Likelihood"]
    notes = {
        f"Left out for missing values: {count_rows(spec.n_dropped)}.": spec.n_dropped,
        "The pdf is not normalized, and is unreliable in the tails. Conditional densities "
        "are normalized.": not record.normalized,
        "The density is that of the population, corrected for sampling bias.": record.biased,
        "The pdf integrates to one over the given quadrature, not over the domain.": spec.user_grid,
        "The quadrature was too coarse, so the fit may be too smooth.": estimate.unresolved,
        "drop1() and project() show which terms matter.": len(space.terms) > 1,
    }
    tables = {"Variables": _variables(space), "Terms": _terms(record)}
    title = "Smoothing Spline ANOVA Density"
    return Summary(title, facts, tables, [note for note, applies in notes.items() if applies])


def _variables(space: Space) -> pd.DataFrame:
    rows = []
    for name, kernel in space.kernel_choices.items():
        if bounds := space.domain.get(name):
            extent = " to ".join(format_number(end, beside=bounds) for end in bounds)
        else:
            levels = space.variables.levels[name]
            extent = ", ".join(map(str, levels[:6]))
            extent += f", ... ({len(levels)} levels)" if len(levels) > 6 else ""
        rows.append((kernel if isinstance(kernel, str) else type(kernel).__name__, extent))
    return pd.DataFrame(rows, pd.Index(space.names, name="variable"), ["kernel", "domain"])


def _terms(record: FitRecord) -> pd.DataFrame:
    surface, labels = record.estimate.surface, list(record.space.terms)
    basis = surface.basis
    by_block = roughness(surface, basis.penalties())
    columns = {
        "unpenalized": np.bincount(basis.column_terms, minlength=len(labels)),
        "kernels": np.bincount(basis.block_terms, minlength=len(labels)),
        "edf": record.estimate.term_edf,
        "roughness": sum_by_term(basis, np.zeros(len(basis.columns)), by_block),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="term"))
