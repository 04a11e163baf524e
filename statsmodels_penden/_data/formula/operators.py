"""A formula's operators, checked before formulaic expands them, which can take for ever."""

from __future__ import annotations

import ast
import math
import re

from statsmodels_penden._data.formula.levels import MAX_COLUMNS
from statsmodels_penden.exceptions import ModelSizeError

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|\*\*|%in%|[\w.]+|\S""")
_OPERATORS = {"+", "-", "*", "**", "^", ":", "/", "%in%", "~", "|", "(", ")"}
_AS_PYTHON = {"^": "**", ":": "@", "%in%": "/", "~": "+", "|": "+"}
# `_most_terms` counts some terms twice, so a formula is refused here only far above the limit.
_MOST_TERMS = 10 * MAX_COLUMNS
# To expand a power, formulaic forms every product of its terms, at about 100,000 a second. Above
# the first count we write the power as repeated `*`, which is quick; above the second we refuse it.
_QUICK_PRODUCTS, _MOST_PRODUCTS = 10**4, 10**7


def too_many_terms(count: float) -> ModelSizeError:
    """The error for a formula that expands into so many."""
    return ModelSizeError(
        f"The formula is too large: it expands into up to {count:,.0f} terms, and the limit is "
        f"{MAX_COLUMNS} columns. Keep only the interactions that matter, as in (a + b + c)**2."
    )


def checked_operators(text: str, dot: str) -> str:
    """Refuse a formula of too many terms, and return it in a form that expands quickly.

    A lone `.` is replaced by the text `dot`, and a large power by repeated products.
    """
    tokens = [part for each in _tokens(text) for part in (_tokens(dot) if each == "." else [each])]
    powers = [place for place, each in enumerate(tokens[:-1]) if each in ("**", "^") and place]
    if any(tokens[place - 1] not in _OPERATORS for place in powers):
        raise SyntaxError("a power of one variable must be wrapped, as in I(x**2).")
    if (count := _most_terms(tokens)) > _MOST_TERMS:
        raise too_many_terms(count)
    for place in reversed(powers):
        if tokens[place - 1] == ")" and tokens[place + 1].isdigit():
            start, power = _opening(tokens, place - 1), int(tokens[place + 1])
            products = max(_most_terms(tokens[start:place]), 2) ** min(power, 50)
            if products > _MOST_PRODUCTS:
                raise too_many_terms(products)
            if products > _QUICK_PRODUCTS:
                rest = ["*", *tokens[start:place]] * (power - 1)
                tokens[start], tokens[place : place + 2] = "((", [" ".join(rest), ")"]
    return " ".join(tokens)


def _tokens(text: str) -> list[str]:
    """Split into operators and factors; a call or a braced expression is one factor."""
    tokens: list[str] = []
    depth = start = end = 0
    for match in _TOKEN.finditer(text):
        is_attached = bool(tokens) and tokens[-1] not in _OPERATORS
        is_attached &= match[0] in ("(", "[") or (
            match.start() == end and match[0] not in _OPERATORS
        )
        if depth or is_attached or match[0] == "{":
            if not (depth or is_attached):
                start, tokens = match.start(), [*tokens, ""]
            depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
            tokens[-1] = text[start : match.end()]
        else:
            start = match.start()
            tokens.append(match[0])
        end = match.end()
    return tokens


def _opening(tokens: list[str], closing: int) -> int:
    depth = 0
    for place in range(closing, -1, -1):
        if (depth := depth + (tokens[place] == ")") - (tokens[place] == "(")) == 0:
            return place
    raise SyntaxError("a parenthesis is closed that was not opened.")


def _most_terms(tokens: list[str]) -> float:
    """An upper bound on the number of terms; zero for text that formulaic will refuse anyway."""
    # Spelled as Python arithmetic, the formula can be parsed by `ast`.
    words = [_AS_PYTHON.get(t, t) if t in _OPERATORS or t.isdigit() else "x" for t in tokens]
    # With k distinct factors there are at most 2**k terms, however they are combined.
    distinct = {each for each, word in zip(tokens, words, strict=True) if word == "x"}
    try:
        tree = ast.parse(" ".join(words), mode="eval").body
        return min(_bound(tree), 2.0 ** min(len(distinct), 99))
    except (SyntaxError, RecursionError, MemoryError):
        return 0.0


def _bound(node: ast.expr) -> float:
    if not isinstance(node, ast.BinOp):
        return _bound(node.operand) if isinstance(node, ast.UnaryOp) else 1.0
    left, right = _bound(node.left), _bound(node.right)
    if isinstance(node.op, ast.Pow):
        power = min(int(getattr(node.right, "value", 1)), 99)
        return min(sum(math.comb(int(left), k + 1) for k in range(power)), 10**30)
    products = left * right * isinstance(node.op, ast.Mult | ast.MatMult)
    return min(products + (left + right) * (not isinstance(node.op, ast.MatMult)), 1e30)
