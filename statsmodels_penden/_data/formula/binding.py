"""What each name in a formula is: a column, a transform, or a variable of the caller's."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
import re
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from statsmodels_penden._data.columns import missing_column
from statsmodels_penden._data.formula.expression import Expression, has_rows, is_data
from statsmodels_penden._data.formula.internals import takes_state
from statsmodels_penden._data.formula.levels import MAX_COLUMNS
from statsmodels_penden._data.formula.response import ends_of
from statsmodels_penden._data.selection import align
from statsmodels_penden.exceptions import DataError, ModelSizeError

_BASES = ("bs", "cr", "cs", "cc", "poly")


class Binder(ast.NodeTransformer):
    """Decides once, when the model is built, what each name in an expression stands for.

    `context` holds the caller's variables, and `quoted` the names in backticks by the identifiers
    that replaced them. A factor's text is `bare` if it is a plain name and not Python code.
    """

    def __init__(
        self, frame: pd.DataFrame, context: Mapping[str, Any], quoted: dict[str, str]
    ) -> None:
        self.frame, self.context, self.quoted = frame, context, quoted
        self.local_names: set[str] = set()
        # In an option such as knots=, an array is a constant even if it is as long as the data.
        self.in_option = False

    def response(self, text: str, bare: bool) -> tuple[str, list[Expression]]:
        """The response's label, and its expression or those of an interval's two ends."""
        call = None if bare else call_to("Interval", text)
        if call is None:
            expression = self.factor(text, bare)
            if expression.marked:
                raise DataError(f"The response {expression.label!r} must be numeric, not a factor.")
            return expression.label, ends_of(expression, self.frame)
        ends = dict(zip(("lower", "upper"), call.args, strict=False))
        ends.update({str(keyword.arg): keyword.value for keyword in call.keywords})
        if set(ends) != {"lower", "upper"} or len(call.args) + len(call.keywords) != 2:
            raise DataError("Interval takes two ends: write Interval(lower, upper) ~ ...")
        return self.label(text), [self._bind(ends["lower"]), self._bind(ends["upper"])]

    def factor(self, text: str, bare: bool) -> Expression:
        """One factor, with any `C(...)` around it taken off and recorded."""
        if bare:
            name = self.quoted.get(text, text)
            if self._is_column(name):
                return Expression.of_column(name)
            root, dot, _ = text.partition(".")
            if not dot or not (root in self.frame.columns or root in self.context):
                raise missing_column(name, self.frame.columns)
        call = call_to("C", text)
        if call is None:
            return self._bind(ast.parse(text, mode="eval").body)
        if not call.args:
            raise DataError(f"{self.label(text)} names no column.")
        expression = self._bind(call.args[0])
        options = ast.Call(ast.Name("_options", ast.Load()), call.args[1:], call.keywords)
        expression.label, expression.marked = self.label(text), True
        if options.args or options.keywords:
            self.in_option = True
            expression.options = self._bind(options)
            expression.options.label = expression.label
            self.in_option = False
        return expression

    def label(self, text: str) -> str:
        """The text as the user wrote it, with the names in backticks put back."""
        return re.sub(r"_quoted\d+_", lambda m: f"`{self.quoted.get(m[0], m[0])}`", text)

    def is_callers_function(self, name: str) -> bool:
        """Whether the caller has a function of this name, which then hides ours."""
        return callable(self.context.get(name))

    def option_value(self, node: ast.expr | None) -> Any:
        """The value of an option such as `k=`, given as a literal or as the caller's variable."""
        if isinstance(node, ast.Name):
            return self.context.get(node.id)
        return node.value if isinstance(node, ast.Constant) else None

    def _bind(self, tree: ast.expr) -> Expression:
        label = self.label(ast.unparse(tree))
        self.expression = Expression(label, label, "")
        nodes = list(ast.walk(tree))
        self.local_names = {"_options"} | {n.arg for n in nodes if isinstance(n, ast.arg)}
        self.local_names |= {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self.expression.code = ast.unparse(self.visit(tree))
        self.expression.name = self.expression.column or label
        if (
            isinstance(tree, ast.Name)
            and tree.id not in self.context
            and not self.expression.columns
        ):
            raise missing_column(label, self.frame.columns)  # a builtin, such as id or type
        self.expression.drop_unused()
        for name, value in self.expression.constants.items():
            if (
                getattr(value, "ndim", 1) == 2
                and has_rows(value, len(self.frame))
                and not self.in_option
            ):
                raise DataError(f"{label} uses the table {name!r}. Add its columns to the data.")
        return self.expression

    def _is_column(self, name: str) -> bool:
        """Whether `name` is a column, or an array in scope that can be made one."""
        return name in self.frame.columns or self._adopt(name, self.context.get(name))

    def _adopt(self, name: str, value: Any) -> bool:
        """Make `value` a column if it has one entry per row, so that it follows the rows."""
        if self.in_option or not has_rows(value, len(self.frame)) or np.ndim(value) != 1:
            return False
        self.frame[name] = align(value, self.frame.index, None, repr(name))
        return True

    def _outside(self, name: str, *, called: bool = False) -> ast.expr:
        """Bind a name that is no column: a variable of the caller's, a transform or a builtin."""
        is_ours = name in ("C", "Interval") or (name == "s" and not self.is_callers_function(name))
        if is_ours and called:
            place = "the whole left side" if name == "Interval" else "a whole factor on the right"
            raise DataError(f"{name}(...) must be {place}, but is in {self.expression.label}.")
        value = self.context.get(name)
        # statsmodels users import patsy's Treatment and bs, which mean the same as formulaic's.
        from_patsy = name in TRANSFORMS and str(getattr(value, "__module__", "")).startswith(
            "patsy"
        )
        if name in self.context and (callable(value) or not called) and not from_patsy:
            mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
            if value is not TRANSFORMS.get(name, self):
                self.expression.constants[name] = copy.copy(value) if mutable else value
        elif name not in TRANSFORMS and not hasattr(builtins, name):
            if called:
                raise DataError(f"The function {name!r} in {self.expression.label} is not defined.")
            raise missing_column(name, self.frame.columns)
        return ast.Name(name, ast.Load())

    def _value_in_scope(self, node: ast.AST) -> Any:
        """The value of code such as `other.x.mean()`, which reads only the caller's variables."""
        parts = [n for n in ast.walk(node) if isinstance(n, ast.Name | ast.Attribute)]
        names = {ast.unparse(part) for part in parts}
        if any(n in self.frame.columns or n in self.quoted or n in self.local_names for n in names):
            return None
        scope = {name: self.context[name] for name in names if name in self.context}
        if all(callable(value) or inspect.ismodule(value) for value in scope.values()):
            return None
        try:
            with np.errstate(all="ignore"):
                return eval(ast.unparse(node), {**TRANSFORMS, **scope})
        except Exception:  # reported with its cause when the whole expression is evaluated
            return None

    def visit(self, node: ast.AST) -> Any:
        """Evaluate now what reads only the caller's variables; keep it as a constant or column."""
        if not isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
            return super().visit(node)
        text, value = ast.unparse(node), self._value_in_scope(node)
        if is_data(value) and (self.in_option or not has_rows(value, len(self.frame))):
            return self.expression.keep("constant", copy.copy(value))
        node = super().visit(node)
        if not self.expression.part(node).columns and self._adopt(text, value):
            return self.expression.slot(text)
        return node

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

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(f"In {self.expression.label}, ^ is not a power. Write ** instead.")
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
        if any(function is TRANSFORMS.get(name, self) for name in _BASES):
            self._require_narrow(node, function)
        if takes_state(function):
            node.keywords.append(self.expression.new_state())
        return node

    def _require_narrow(self, call: ast.Call, function: Any) -> None:
        """Refuse a basis of too many columns before it is built."""
        given = dict(zip(inspect.signature(function).parameters, call.args, strict=False))
        for name, node in (given | {str(each.arg): each.value for each in call.keywords}).items():
            part = self.expression.part(node)
            if name in ("df", "degree", "knots") and not part.columns:
                size = np.size(part.run({})) if name == "knots" else part.run({})
                if isinstance(size, int | float | np.number) and size > MAX_COLUMNS:
                    raise ModelSizeError(
                        f"{self.expression.label} asks for {size:,} columns or more; the limit is "
                        f"{MAX_COLUMNS}. Lower {name}, or use s(), which chooses for itself."
                    )


def call_to(function: str, text: str) -> ast.Call | None:
    """The parsed call, if the whole text is a call to `function`."""
    node = ast.parse(text, mode="eval").body
    matches = isinstance(node, ast.Call) and ast.unparse(node.func) == function
    return node if isinstance(node, ast.Call) and matches else None
