"""The summary of a fitted SSDensity."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.columns import count_rows
from .._report import Summary, format_number
from .basis import Basis
from .estimate import roughness, sum_by_term
from .space import Space

if TYPE_CHECKING:
    from .results import SSDensityResults


def block_labels(space: Space, basis: Basis) -> list[str]:
    return [
        ":".join(
            f"s({space.names[v]})" if smooth else space.names[v] for v, smooth in parts.items()
        )
        for _, parts in basis.blocks
    ]


def summarize(results: SSDensityResults) -> Summary:
    model, space, estimate = results.model, results._space, results._estimate
    facts: dict[str, Any] = {
        "Formula": model.formula,
        "Method": "penalized likelihood" if results.normalized else "pseudo-likelihood",
        "No. Observations": f"{results.nobs:.12g}",
        "Knots": estimate.surface.basis.n_knots,
        "Converged": "yes" if results.converged else "NO",
        "Log-Likelihood": results.llf,
        "CV score": results.cv_score,
        "alpha": f"{results.alpha:g}",
        "lam": results.lam,
        "Effective df": results.edf,
    }
    if not results.normalized:
        del facts["Log-Likelihood"]
    notes = {
        f"Left out for missing values: {count_rows(model._n_dropped)}.": model._n_dropped,
        "The pdf is not normalized, and is unreliable in the tails. Conditional densities "
        "are normalized.": not results.normalized,
        "The density is that of the population, corrected for sampling bias.": results._settings[
            "biased"
        ],
        "The pdf integrates to one over the given quadrature, not over the domain.": results._grid,
        "The quadrature was too coarse, so the fit may be too smooth.": estimate.unresolved,
        "drop1() and project() show which terms matter.": len(space.terms) > 1,
    }
    tables = {"Variables": _variables(space), "Terms": _terms(results)}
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


def _terms(results: SSDensityResults) -> pd.DataFrame:
    surface, labels = results._estimate.surface, list(results._space.terms)
    basis = surface.basis
    by_block = roughness(surface, basis.penalties())
    columns = {
        "unpenalized": np.bincount(basis.column_terms, minlength=len(labels)),
        "kernels": np.bincount(basis.block_terms, minlength=len(labels)),
        "edf": results._estimate.term_edf,
        "roughness": sum_by_term(basis, np.zeros(len(basis.columns)), by_block),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="term"))
