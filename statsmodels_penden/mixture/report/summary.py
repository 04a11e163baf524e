"""The summary of a fit: its facts, its tables and what the reader must be told."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..._data.columns import count_rows, listing
from ..._report import Summary
from ..inference import InferenceMixin
from .tables import coefficient_table, count_text, group_table, weight_table

if TYPE_CHECKING:
    from ..results import PenDensityResults

_TITLE = "Penalized Mixture Density"
# A smoothing parameter above this has left nothing for its penalty to remove.
_INFINITE_LAM = 1e15


class SummaryMixin(InferenceMixin):
    """The summary, which is also how a notebook shows the results."""

    def summary(
        self, *, coefficients: bool = False, weights: bool = False, title: str | None = None
    ) -> Summary:
        """Report the model, a test of each term, and each group's size and quantiles.

        Of more than 20 groups the 10 largest are shown; `describe` has them all.

        Parameters
        ----------
        coefficients : bool
            Add `params`, with their standard errors and smoothing bias.
        weights : bool
            Add the mixture weights of the groups shown.
        title : str, optional

        Returns
        -------
        Summary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.
        """
        results = cast("PenDensityResults", self)
        tables: dict[str, pd.DataFrame] = {}
        notes = _notes(results)
        if len(self.model.exog_names) > 1:
            tables["Does the term change the density?"] = self.wald_test_terms().summary_frame()
        if self._has_listable_groups:
            heading, tables[heading] = group_table(results)
        elif weights:
            self._covariates()
        else:
            notes.append(
                "The covariates have too many values to list. For the mean and the quantiles at "
                "chosen values, use describe(exog)."
            )
        if coefficients:
            tables["Coefficients"] = coefficient_table(results)
        if weights:
            tables["Mixture weights"] = weight_table(results)
        return Summary(_TITLE if title is None else str(title), _facts(results), tables, notes)

    def __repr__(self) -> str:
        model, results = self.model, cast("PenDensityResults", self)
        state = "" if results.converged else ", not converged"
        return (
            f"<{type(self).__name__}: {model.formula or model.endog_names}, "
            f"{count_text(model.nobs)} observations, edf {results.edf:.2f}{state}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _facts(results: PenDensityResults) -> dict[str, Any]:
    model, estimate = results.model, results._estimate
    data, options = model._data, model._options
    facts: dict[str, Any] = {"Dep. Variable": model.endog_names}
    if model.formula is not None:
        facts = {"Formula": model.formula}
    facts |= {
        "Basis": str(estimate.layout.basis),
        "Knots": estimate.layout.description,
        "Smoothing": f"{options.smoothing}, {'fixed' if results._lam_fixed else 'estimated'}",
        "lam": _lam_text(results.lam.to_numpy()),
        "Penalty": f"differences of order {options.penalty_order}",
    }
    if np.isfinite(options.support).any():
        facts["Support"] = "({:.10g}, {:.10g})".format(*options.support)
    if options.rounding is not None:
        facts["Rounding"] = f"{options.rounding:.10g}"
    if data.weight_kind is not None:
        facts["Weights"] = data.weight_kind
    facts["Covariance"] = estimate.cov_type
    if estimate.n_clusters is not None:
        facts["Clusters"] = count_text(estimate.n_clusters)
    facts["No. Observations"] = count_text(results.nobs)
    if data.weight_kind == "frequency":
        facts["Rows"] = count_text(data.n_rows)
    elif data.weight_kind == "sampling":
        facts["Effective size"] = f"{estimate.size:.1f}"
    figures = {
        "Effective df": results.edf,
        "Log-Likelihood": results.llf,
        "Penalized LL": results.llf_penalized,
        "Marginal LL": results.llf_marginal,
        "AIC": results.aic,
        "BIC": results.bic,
    }
    facts |= {name: f"{value:.2f}" for name, value in figures.items()}
    return facts | {"Converged": "yes" if results.converged else "NO"}


def _lam_text(lam: np.ndarray) -> str:
    low, high = ("inf" if end >= _INFINITE_LAM else f"{end:.4g}" for end in (lam.min(), lam.max()))
    return low if low == high else f"{low} to {high}"


def _notes(results: PenDensityResults) -> list[str]:
    data, notes = results.model._data, []
    if not results.converged:
        notes.append(
            "The fit did not converge, so these figures may be far from the estimate's. Raise "
            "maxiter, or hold the smoothing fixed with lam=."
        )
    if data.n_dropped:
        notes.append(f"Left out for missing values: {count_rows(data.n_dropped)}.")
    if data.design.aliased:
        notes.append(f"Left out as aliased with other columns: {listing(data.design.aliased, 5)}.")
    if data.weight_kind == "sampling":
        notes.append(
            "The likelihoods use the sampling weights, scaled to sum to the effective size; n "
            "counts rows."
        )
    if sides := _censored_sides(results):
        notes.append(
            f"The response is censored {' and '.join(sides)}. The data do not determine the "
            "quantiles there, nor the mean or the standard deviation."
        )
    elif len(data.design.ends) == 2:
        notes.append("A row that is an interval counts by its probability.")
    return notes


def _censored_sides(results: PenDensityResults) -> list[str]:
    codes = np.vstack([[-np.inf, np.inf], *(table["codes"] for table in results._censoring.tables)])
    sides = []
    for side, column in zip(("below", "above"), codes.T, strict=True):
        if len(found := np.unique(column[np.isfinite(column)])) == 1:
            sides.append(f"{side} {found[0]:.6g}")
        elif len(found):
            sides.append(f"{side} {found[0]:.6g} to {found[-1]:.6g}, by group")
    return sides
