"""A formula's text as a response and terms, whose names are tied to columns or to the scope."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from statsmodels_penden._data.formula.binding import Binder
from statsmodels_penden._data.formula.expression import Expression, columns_of
from statsmodels_penden._data.formula.internals import kind_of
from statsmodels_penden._data.formula.levels import MAX_COLUMNS
from statsmodels_penden._data.formula.operators import checked_operators, too_many_terms
from statsmodels_penden._data.formula.smooth_terms import read_smooth
from statsmodels_penden._data.formula.spatial_terms import SpatialCall, read_spatial
from statsmodels_penden.exceptions import DataError

INTERCEPT = "Intercept"

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_DOT = re.compile(r"(?<![\w)\]'\"])\.(?![\w.])")


@dataclass
class ParsedFormula:
    """A formula whose names are resolved.

    Attributes
    ----------
    response : list of Expression
        Empty for a one-sided formula; the two ends for an interval.
    factors : dict
        The expressions on the right side, by label.
    terms : dict
        The labels of each term's factors; none for the intercept.
    dropped : list of str
        The design columns that the caller leaves out.
    spatial : list of SpatialCall
        The variables of several columns, which only a one-sided formula has.
    """

    text: str | None
    response_name: str
    response: list[Expression]
    factors: dict[str, Expression]
    terms: dict[str, tuple[str, ...]]
    dropped: list[str] = field(default_factory=list)
    spatial: list[SpatialCall] = field(default_factory=list)

    @property
    def expressions(self) -> list[Expression]:
        return [*self.response, *self.factors.values()]

    @property
    def covariates(self) -> list[str]:
        return columns_of(list(self.factors.values()))

    def copy(self) -> ParsedFormula:
        """A copy that can learn from data without changing this one."""
        response = [end.copy() for end in self.response]
        factors = {label: factor.copy() for label, factor in self.factors.items()}
        return replace(self, response=response, factors=factors)


def parse(formula: str, frame: pd.DataFrame, context: Mapping[str, Any] | None) -> ParsedFormula:
    """Parse `formula`. Arrays that it takes from `context` become columns of `frame`."""
    if not isinstance(formula, str):
        raise TypeError(
            f"The formula must be text such as 'y ~ C(g)', not {type(formula).__name__}."
        )
    # Quoted names are hidden from formulaic, which renames them with NumPy's global generator.
    quoted: dict[str, str] = {}

    def hide(name: str) -> str:
        return quoted.setdefault(name, f"_quoted{len(quoted)}_")

    # Names in backticks are replaced by identifiers of our own. formulaic would draw its
    # replacements from NumPy's global generator, and so disturb the caller's random numbers.
    text = _QUOTED.sub(lambda match: match[1] or hide(match[2]), formula)

    def split(dot: str) -> tuple[_Side | None, _Side]:
        try:
            return _split(checked_operators(text, dot))
        except (FormulaicError, SyntaxError) as error:
            cause = str(error).partition("\n")[0]
            hint = " Wrap a chain of methods in I(...)." if ")." in text else ""
            raise DataError(
                f"Cannot read the formula {formula!r}: {cause.rstrip('.')}.{hint}"
            ) from None

    def binder_of(frame: pd.DataFrame) -> Binder:
        return Binder(frame, context or {}, {alias: name for name, alias in quoted.items()})

    dot = "_dot"
    if _DOT.search(_QUOTED.sub("''", text)):
        # The dot stands for the columns that the response does not use, however it names them.
        responses = split("(_dot)")[0] or []
        binder = binder_of(frame.copy(deep=False))
        used = {
            name
            for term in responses
            for each in term
            for name in columns_of(binder.response(*each)[1])
        }
        names = [name for name in frame.columns if isinstance(name, str) and name not in used]
        names = [n if n.isidentifier() and n not in quoted else hide(n) for n in names]
        dot = f"({' + '.join(names) or 1})"
    (left, right), binder = split(dot), binder_of(frame)
    if left is not None and (len(left) != 1 or len(left[0]) != 1):
        raise DataError(
            f"The formula {formula!r} must have one response, but has {sum(map(len, left))}. Write "
            "I(a + b) for a sum, or use SSDensity for the joint density of several variables."
        )
    name, response = binder.response(*left[0][0]) if left else ("", [])
    written = [] if left else dict.fromkeys(factor for term in right for factor in term)
    spatial = {each: call for each in written if (call := read_spatial(binder, *each))}
    factors, terms = _bind_terms(binder, right, formula, spatial)
    return ParsedFormula(formula, name, response, factors, terms, spatial=list(spatial.values()))


def _bind_terms(
    binder: Binder, side: _Side, formula: str, spatial: dict[tuple[str, bool], SpatialCall]
) -> tuple[dict[str, Expression], dict[str, tuple[str, ...]]]:
    """Return the factors and the terms, as in `ParsedFormula`.

    `s(x, by=g)` becomes the product of `s(x)` and `g`, and adds the main effect of `g`.
    """
    written = list(dict.fromkeys(factor for term in side for factor in term))
    calls = {each: call for each in written if (call := read_smooth(binder, *each))}
    bound = {
        each: [binder.factor(*each)]
        for each in written
        if each not in calls and each not in spatial
    }
    names = {each: parts[0].label for each, parts in bound.items()}
    for each, place in spatial.items():
        bound[each], names[each] = place.columns, place.text
    known = {parts[0].column: parts[0] for parts in bound.values() if parts[0].column}
    main_effects: dict[str, tuple[str, ...]] = {}
    for each, call in calls.items():
        bound[each], names[each] = [call.smooth], call.text
        if call.by is not None:
            # If another term has the same column, as C(g) for by=g, share its coding.
            by = known.get(call.by.column or "", call.by)
            bound[each].append(by := call.by if call.by.marked and not by.marked else by)
            main_effects[by.label] = (by.label,)
    factors = {part.label: part for each in written for part in bound[each]}
    used = [part.name for each in written for part in bound[each]]
    for place in spatial.values():
        if twice := [each.name for each in place.columns if used.count(each.name) > 1]:
            raise DataError(
                f"{twice[0]!r} is a column of {place.text}, so it cannot be used again."
            )
    terms = {
        ":".join(names[each] for each in term) or INTERCEPT: tuple(
            dict.fromkeys(part.label for each in term for part in bound[each])
        )
        for term in side
    }
    if len(terms) < len(side):
        raise DataError(f"Two terms of {formula!r} have the same name. Rename the column.")
    for name, term in terms.items():
        if sum(factors[label].smooth is not None for label in term) > 1:
            raise DataError(f"{name} multiplies two smooths. For a surface, write s(x1, x2).")
    if main_effects:
        terms = dict(sorted((terms | main_effects).items(), key=lambda item: len(item[1])))
    return factors, terms


def parse_conditional(
    formula: str, frame: pd.DataFrame, context: Mapping[str, Any] | None, drop_cols: Any = None
) -> ParsedFormula:
    """As `parse`, for a formula that must have a response."""
    parsed = parse(formula, frame, context)
    if not parsed.response:
        raise DataError(
            f"The formula {formula!r} has no response. Write 'y ~ 1' or 'y ~ C(g)', "
            "or use SSDensity for a joint density."
        )
    if parsed.response_name in (each.name for each in parsed.factors.values() if not each.marked):
        raise DataError(f"{parsed.response_name!r} is both the response and a covariate.")
    parsed.dropped = [] if drop_cols is None else [str(name) for name in np.ravel(drop_cols)]
    return parsed


_Side = list[list[tuple[str, bool]]]


@functools.lru_cache(maxsize=256)
def _split(text: str) -> tuple[_Side | None, _Side]:
    """The terms of each side, as lists of (text, whether it is a bare name)."""
    formula: Any = Formula(text)

    def side(terms: Any) -> _Side:
        if isinstance(terms, tuple) or not hasattr(terms, "ordering"):
            raise SyntaxError("formulas in several parts are not supported.")
        if len(terms) > MAX_COLUMNS:
            raise too_many_terms(len(terms))
        factors = [[f for f in term.factors if f.expr != "1"] for term in terms]
        if any(kind_of(f) == "literal" for term in factors for f in term):
            raise SyntaxError("a constant cannot be a factor. Write I(2 * x) to scale a variable.")
        return [[(f.expr, kind_of(f) == "lookup") for f in term] for term in factors]

    if hasattr(formula, "lhs"):
        return side(formula.lhs), side(formula.rhs)
    return None, side(formula)
