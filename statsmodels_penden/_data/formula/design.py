"""The recipe that turns covariate rows into rows of the design matrix, kept apart from the data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_penden._data.columns import Column, count_rows, listing
from statsmodels_penden._data.formula.aliasing import Aliasing, find_aliasing
from statsmodels_penden._data.formula.coding import (
    Coding,
    Product,
    build_matrix,
    expand_terms,
    product_names,
    product_width,
)
from statsmodels_penden._data.formula.expression import (
    Columns,
    Expression,
    columns_of,
    read_new_rows,
)
from statsmodels_penden._data.formula.levels import MAX_COLUMNS
from statsmodels_penden._data.formula.parsing import INTERCEPT, ParsedFormula
from statsmodels_penden._data.formula.response import Response
from statsmodels_penden._data.inputs import as_new_frame, is_table
from statsmodels_penden._warn import warn
from statsmodels_penden.exceptions import AliasedColumnsWarning, DataError, ModelSizeError

# The design of the distinct rows is held in memory: 2 GB of it.
MAX_CELLS = 250_000_000


@dataclass
class Design:
    """A formula with all that it has learnt from the data.

    Attributes
    ----------
    formula : str or None
        None for a model built from arrays.
    ends : list of Expression
        The response, or the two ends of an interval.
    products : dict
        The products of factors that make each term's columns, aliased ones included.
    templates : dict of Column
        The type that each raw column had.
    """

    formula: str | None
    ends: list[Expression]
    codings: dict[str, Coding]
    products: dict[str, list[Product]]
    templates: dict[str, Column]
    aliasing: Aliasing | None = None

    @classmethod
    def learn(
        cls,
        parsed: ParsedFormula,
        templates: Columns,
        groups: Columns,
        size: int,
        n_observations: float,
    ) -> tuple[Design, np.ndarray]:
        """The design of `size` distinct covariate rows, and its matrix."""
        values = {label: e.evaluate(groups, size) for label, e in parsed.factors.items()}
        codings = {
            label: Coding.learn(parsed.factors[label], value, n_observations)
            for label, value in values.items()
        }
        products = expand_terms(parsed.terms, codings)
        types = {name: column.template() for name, column in templates.items()}
        design = cls(parsed.text, parsed.response, codings, products, types)
        design._require_small(size)
        matrix = build_matrix(design._all_products, codings, values, size)
        terms = design._all_terms
        intercept = terms.index(INTERCEPT) if INTERCEPT in terms else None
        design.aliasing = find_aliasing(matrix, intercept)
        if design.aliasing is not None:
            if not design.aliasing.kept.any():
                raise DataError(f"Every column of the design is zero: {listing(design.aliased)}.")
            matrix = np.ascontiguousarray(matrix[:, design.aliasing.kept])
        design._warn_of_aliasing()
        return design, matrix

    @property
    def column_names(self) -> list[str]:
        return [name for name, kept in zip(self._all_names, self._kept, strict=True) if kept]

    @property
    def aliased(self) -> list[str]:
        return [name for name, kept in zip(self._all_names, self._kept, strict=True) if not kept]

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term. A term that has none left is absent."""
        terms: dict[str, list[int]] = {}
        for column, position in enumerate(np.flatnonzero(self._kept)):
            terms.setdefault(self._all_terms[position], []).append(column)
        return terms

    @property
    def term_factors(self) -> dict[str, frozenset[str]]:
        return {
            term: frozenset(
                f for product in self.products[term] for f, _ in product if term != INTERCEPT
            )
            for term in self.terms
        }

    @property
    def term_variables(self) -> dict[str, set[str]]:
        """The data's columns that each term is made of."""
        return {
            term: set(columns_of([self.codings[factor].expression for factor in factors]))
            for term, factors in self.term_factors.items()
        }

    @property
    def variables(self) -> list[str]:
        return columns_of(self._expressions)

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {
            coding.expression.column: list(coding.levels)
            for coding in self.codings.values()
            if coding.levels is not None and coding.expression.column is not None
        }

    def frame(self, exog: Any) -> pd.DataFrame:
        """New rows in any accepted container, as a pandas frame on the caller's index."""
        names = self.variables
        column = isinstance(exog, pd.Series) and len(names) == 1 and names[0] not in exog.index
        if column and (exog.name == names[0] or self.formula is None):
            return exog.to_frame(names[0])
        if self.formula is None and exog is not None and not is_table(exog):
            if isinstance(exog, pd.Series) and all(name in exog.index for name in names):
                return as_new_frame(exog)
            return self._frame_of_array(exog)
        frame = as_new_frame(exog)
        return frame if self.formula is not None else frame.rename(columns=str)

    def matrix(self, exog: Any) -> np.ndarray:
        """The design of new rows, with NaN in those that have missing values."""
        frame = self.frame(exog)
        columns, complete = read_new_rows(frame, self._expressions, self.templates)
        size = int(complete.sum())
        matrix = np.full((len(frame), int(self._kept.sum())), np.nan)
        if size == 0:
            return matrix
        values = {
            k: coding.expression.evaluate(columns, size) for k, coding in self.codings.items()
        }
        full = build_matrix(self._all_products, self.codings, values, size)
        if self.aliasing is not None and (rows := self.aliasing.undetermined(full)).any():
            first = np.flatnonzero(rows)[:1]
            where = ", ".join(f"{n} = {c[first].used_levels()[0]!r}" for n, c in columns.items())
            raise DataError(
                f"The data do not determine the density for {count_rows(rows.sum())}, such as "
                f"{where}: no such combination was observed, and the columns "
                f"{listing(self.aliased)} are aliased. Leave those rows out, or simplify the model."
            )
        matrix[complete] = full if self.aliasing is None else full[:, self._kept]
        return matrix

    def response(self, exog: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The response of new rows, and its upper ends if it is an interval; NaN where missing."""
        frame = self.frame(exog)
        columns, complete = read_new_rows(frame, self.ends, self.templates)
        ends = np.full((len(self.ends), len(frame)), np.nan)
        if complete.any():
            found = Response.evaluate(self.ends, columns, int(complete.sum()))
            ends[:, complete] = [found.lower.values, found.upper.values][: len(ends)]
        return ends[0], ends[1] if len(ends) == 2 else None

    def to_state(self) -> dict[str, Any]:
        return {
            "formula": self.formula,
            "products": self.products,
            "ends": [end.to_state() for end in self.ends],
            "codings": {label: coding.to_state() for label, coding in self.codings.items()},
            "templates": {name: column.to_state() for name, column in self.templates.items()},
            "aliasing": None if self.aliasing is None else self.aliasing.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Design:
        return cls(
            formula=state["formula"],
            products=state["products"],
            ends=[Expression.from_state(end) for end in state["ends"]],
            codings={
                label: Coding.from_state(coding) for label, coding in state["codings"].items()
            },
            templates={
                name: Column.from_state(column) for name, column in state["templates"].items()
            },
            aliasing=None if state["aliasing"] is None else Aliasing.from_state(state["aliasing"]),
        )

    @property
    def _expressions(self) -> list[Expression]:
        return [coding.expression for coding in self.codings.values()]

    @property
    def _all_products(self) -> list[Product]:
        return [product for products in self.products.values() for product in products]

    @cached_property
    def _all_names(self) -> list[str]:
        return [name for p in self._all_products for name in product_names(p, self.codings)]

    @cached_property
    def _all_terms(self) -> list[str]:
        return [term for term, width in self._widths.items() for _ in range(width)]

    @cached_property
    def _widths(self) -> dict[str, int]:
        return {
            term: sum(product_width(product, self.codings) for product in products)
            for term, products in self.products.items()
        }

    @property
    def _kept(self) -> np.ndarray:
        return np.ones(len(self._all_names), bool) if self.aliasing is None else self.aliasing.kept

    def _frame_of_array(self, exog: Any) -> pd.DataFrame:
        names, array = self.variables, np.asarray(exog)
        if not names:
            return pd.DataFrame(index=pd.RangeIndex(len(np.atleast_1d(array))))
        if array.ndim < 2:
            array = array.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != len(names):
            raise DataError(
                f"exog has shape {np.shape(exog)}, but the model has {len(names)} columns: "
                f"{listing(names)}."
            )
        return pd.DataFrame(array, columns=names)

    def _require_small(self, size: int) -> None:
        width = sum(self._widths.values())
        if width == 0:
            raise DataError(
                f"The formula {self.formula!r} has no terms and no intercept. "
                "Write 'y ~ 1' for one density of all the rows."
            )
        if width > MAX_COLUMNS or size * width > MAX_CELLS:
            widest = max(self._widths, key=self._widths.__getitem__)
            excess = f"the limit is {MAX_COLUMNS}"
            if width <= MAX_COLUMNS:
                excess = f"with {size:,} distinct rows it needs {size * width / 1.25e8:.1f} GB"
            raise ModelSizeError(
                f"The design is too large: it has {width:,} columns, and {excess}. The widest term "
                f"is {widest}, with {self._widths[widest]:,}. Reduce it: drop interactions, merge "
                "levels, or round numeric covariates."
            )

    def _warn_of_aliasing(self) -> None:
        if self.aliased:
            warn(
                f"The columns {listing(self.aliased)} are aliased: they repeat other columns, "
                "because of an empty cell or collinear terms, and were left out. Predictions that "
                "would need them are refused. Remove the terms, or merge levels.",
                AliasedColumnsWarning,
            )
        if empty := [term for term, width in self._widths.items() if width == 0]:
            warn(
                f"The terms {listing(empty)} add nothing to the others, as when a factor has only "
                "one level, and were left out. Remove them from the formula.",
                AliasedColumnsWarning,
            )
