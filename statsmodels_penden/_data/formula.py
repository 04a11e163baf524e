"""A formula's text as a response and terms, whose names are tied to columns or to the scope."""

from __future__ import annotations

import ast
import builtins
import copy
import functools
import inspect
import re
import types
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from statsmodels_penden._data.columns import missing_column
from statsmodels_penden._data.expression import Expression, columns_of
from statsmodels_penden._data.selection import align
from statsmodels_penden.exceptions import DataError

INTERCEPT = "Intercept"

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_DOT = re.compile(r"[~+(*:]\s*\.\s*($|[-+)*:])")


@dataclass
class Parsed:
    """A formula whose names are resolved.

    Attributes
    ----------
    response : list of Expression
        Empty for a one-sided formula; the two ends for an interval.
    factors : dict
        The expressions on the right side, by label.
    terms : dict
        The labels of each term's factors; none for the intercept.
    """

    text: str | None
    response_name: str
    response: list[Expression]
    factors: dict[str, Expression]
    terms: dict[str, tuple[str, ...]]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.response, *self.factors.values()]

    @property
    def covariates(self) -> list[str]:
        return columns_of(list(self.factors.values()))

    def copy(self) -> Parsed:
        """A copy that can learn from data without changing this one."""
        response = [end.copy() for end in self.response]
        factors = {label: factor.copy() for label, factor in self.factors.items()}
        return Parsed(self.text, self.response_name, response, factors, self.terms)


def parse(formula: str, frame: pd.DataFrame, context: Mapping[str, Any] | None) -> Parsed:
    """Parse `formula`. Arrays that it takes from `context` become columns of `frame`."""
    if not isinstance(formula, str):
        raise TypeError(
            f"The formula must be text such as 'y ~ C(g)', not {type(formula).__name__}."
        )
    # Quoted names are hidden from formulaic, which renames them with NumPy's global generator.
    quoted: dict[str, str] = {}

    def hide(name: str) -> str:
        return quoted.setdefault(name, f"_quoted{len(quoted)}_")

    text = _QUOTED.sub(lambda match: match[1] or hide(match[2]), formula)
    available = None
    if _DOT.search(text):
        names = [name for name in frame.columns if isinstance(name, str)]
        available = tuple(n if n.isidentifier() and n not in quoted else hide(n) for n in names)
    try:
        left, right = _split(text, available)
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"Cannot read the formula {formula!r}: {cause}") from None

    binder = _Binder(frame, context or {}, {alias: name for name, alias in quoted.items()})
    if left is not None and (len(left) != 1 or len(left[0]) != 1):
        raise DataError(
            f"The formula {formula!r} must have one response, but has {sum(map(len, left))}. Write "
            "I(a + b) for a sum, or use SSDensity for the joint density of several variables."
        )
    name, response = binder.response(*left[0][0]) if left else ("", [])
    bound = {factor: binder.factor(*factor) for term in right for factor in term}
    labels = [tuple(bound[factor].label for factor in term) for term in right]
    terms = {":".join(term) or INTERCEPT: term for term in labels}
    if len(terms) < len(labels):
        raise DataError(f"Two terms of {formula!r} have the same name. Rename the column.")
    return Parsed(formula, name, response, {e.label: e for e in bound.values()}, terms)


def parse_conditional(
    formula: str, frame: pd.DataFrame, context: Mapping[str, Any] | None
) -> Parsed:
    """As `parse`, for a formula that must have a response."""
    parsed = parse(formula, frame, context)
    if not parsed.response:
        raise DataError(
            f"The formula {formula!r} has no response. Write 'y ~ 1' or 'y ~ C(g)', "
            "or use SSDensity for a joint density."
        )
    if parsed.response_name in parsed.factors:
        raise DataError(f"{parsed.response_name!r} is both the response and a covariate.")
    return parsed


_Side = list[list[tuple[str, bool]]]


@functools.lru_cache(maxsize=256)
def _split(text: str, available: tuple[str, ...] | None) -> tuple[_Side | None, _Side]:
    """The terms of each side, as lists of (text, whether it is a bare name)."""
    context = None if available is None else {"__formulaic_variables_available__": available}
    formula: Any = Formula(text, _context=context)

    def side(terms: Any) -> _Side:
        if isinstance(terms, tuple) or not hasattr(terms, "ordering"):
            raise SyntaxError("formulas in several parts are not supported.")
        factors = [[f for f in term.factors if f.expr != "1"] for term in terms]
        if any(f.eval_method.value == "literal" for term in factors for f in term):
            raise SyntaxError("a constant cannot be a factor. Write I(2 * x) to scale a variable.")
        return [[(f.expr, f.eval_method.value == "lookup") for f in term] for term in factors]

    if hasattr(formula, "lhs"):
        return side(formula.lhs), side(formula.rhs)
    return None, side(formula)


class _Binder(ast.NodeTransformer):
    """Decides once, when the model is built, what each name in an expression stands for."""

    def __init__(
        self, frame: pd.DataFrame, context: Mapping[str, Any], quoted: dict[str, str]
    ) -> None:
        self.frame, self.context, self.quoted = frame, context, quoted
        self.local_names: set[str] = set()
        self.in_option = False

    def response(self, text: str, bare: bool) -> tuple[str, list[Expression]]:
        call = None if bare else _call_to("Interval", text)
        if call is None:
            expression = self.factor(text, bare)
            if expression.marked:
                raise DataError(f"The response {expression.label!r} must be numeric, not a factor.")
            return expression.label, [expression]
        ends = dict(zip(("lower", "upper"), call.args, strict=False))
        ends.update({str(keyword.arg): keyword.value for keyword in call.keywords})
        if set(ends) != {"lower", "upper"} or len(call.args) + len(call.keywords) != 2:
            raise DataError("Interval takes two ends: write Interval(lower, upper) ~ ...")
        return self._label(text), [self._bind(ends["lower"]), self._bind(ends["upper"])]

    def factor(self, text: str, bare: bool) -> Expression:
        if bare:
            name = self.quoted.get(text, text)
            if not self._is_column(name):
                raise missing_column(name, self.frame.columns)
            return Expression.of_column(name)
        call = _call_to("C", text)
        if call is None:
            return self._bind(ast.parse(text, mode="eval").body)
        if not call.args:
            raise DataError(f"{self._label(text)} names no column.")
        expression = self._bind(call.args[0])
        options = ast.Call(ast.Name("_options", ast.Load()), call.args[1:], call.keywords)
        expression.label, expression.marked = self._label(text), True
        if options.args or options.keywords:
            self.in_option = True
            expression.options = self._bind(options)
            expression.options.label = expression.label
            self.in_option = False
        return expression

    def _label(self, text: str) -> str:
        return re.sub(r"_quoted\d+_", lambda m: f"`{self.quoted.get(m[0], m[0])}`", text)

    def _bind(self, tree: ast.expr) -> Expression:
        label = self._label(ast.unparse(tree))
        self.expression = Expression(label, label, "")
        nodes = list(ast.walk(tree))
        self.local_names = {"_options"} | {n.arg for n in nodes if isinstance(n, ast.arg)}
        self.local_names |= {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self.expression.code = ast.unparse(self.visit(tree))
        self.expression.name = self.expression.column or label
        return self.expression

    def _is_column(self, name: str) -> bool:
        """Whether `name` is a column, or an array in scope that can be made one."""
        if name in self.frame.columns:
            return True
        value = self.context.get(name)
        vector = isinstance(value, np.ndarray | list | pd.Series | pd.Categorical | pd.Index)
        if self.in_option or not vector or np.shape(value) != (len(self.frame),):  # type: ignore[arg-type]
            return False
        self.frame[name] = align(value, self.frame.index, None, repr(name))
        return True

    def _outside(self, name: str, *, called: bool = False) -> ast.expr:
        if name in ("C", "Interval") and called:
            place = "a whole factor" if name == "C" else "the whole left side"
            raise DataError(f"{name}(...) must be {place}, but is in {self.expression.label}.")
        value = self.context.get(name)
        if name in self.context and (callable(value) or not called):
            mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
            if value is not TRANSFORMS.get(name, self):
                self.expression.constants[name] = copy.copy(value) if mutable else value
        elif name not in TRANSFORMS and not hasattr(builtins, name):
            if called:
                raise DataError(f"The function {name!r} in {self.expression.label} is not defined.")
            raise missing_column(name, self.frame.columns)
        return ast.Name(name, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = self.quoted.get(node.id, node.id)
        if name in self.local_names:
            return node
        return self.expression.slot(name) if self._is_column(name) else self._outside(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := ast.unparse(node)) in self.frame.columns:
            return self.expression.slot(dotted)
        if isinstance(node.value, ast.Name):
            root = node.value.id
            if isinstance(self.context.get(root, TRANSFORMS.get(root)), types.ModuleType) and (
                root not in self.frame.columns or not hasattr(pd.Series, node.attr)
            ):
                return ast.Attribute(self._outside(root), node.attr, ast.Load())
        return self.generic_visit(node)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        outer, self.in_option = self.in_option, self.in_option or node.arg in ("knots", "bins")
        self.generic_visit(node)
        self.in_option = outer
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif node.func.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            if (name := node.args[0].value) not in self.frame.columns:
                raise missing_column(name, self.frame.columns)
            return self.expression.slot(name)  # type: ignore[arg-type]
        elif node.func.id not in self.local_names:
            node.func = self._outside(node.func.id, called=True)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        function = self.expression.function(node)
        stateful = getattr(function, "__is_stateful_transform__", False)
        if stateful and "_state" in inspect.signature(function).parameters:
            node.keywords.append(self.expression.new_state())
        return node


def _call_to(function: str, text: str) -> ast.Call | None:
    node = ast.parse(text, mode="eval").body
    matches = isinstance(node, ast.Call) and ast.unparse(node.func) == function
    return node if isinstance(node, ast.Call) and matches else None
