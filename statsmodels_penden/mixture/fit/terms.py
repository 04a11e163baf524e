"""Split the design into a baseline and terms that do not depend on the coding of the factors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .penalty import BASELINE, inverse_root


@dataclass(frozen=True)
class Terms:
    """The design columns of each term of the formula, and the factors it is a product of."""

    columns: dict[str, list[int]]
    factors: dict[str, frozenset[str]]

    def beside(
        self, constant: np.ndarray, design: np.ndarray
    ) -> Iterator[tuple[str, list[int], list[int]]]:
        """Yield each term with its columns and those of the terms it contains.

        The constant takes the place of the first column that is part of it.
        """
        replaced = np.argmax(np.abs(constant) * np.abs(design).max(axis=0) > 1e-6)
        kept = {name: [c for c in own if c != replaced] for name, own in self.columns.items()}
        for name, columns in kept.items():
            if columns:
                inside = [other for other in kept if self.factors[other] < self.factors[name]]
                yield name, columns, [c for other in inside for c in kept[other]]


def constant_combination(design: np.ndarray) -> np.ndarray | None:
    """Return a with design @ a = 1, or None where the columns do not span a constant."""
    constant = np.flatnonzero((design == design[0]).all(axis=0))
    if len(constant):
        return np.eye(design.shape[1])[constant[0]] / design[0, constant[0]]
    combination = _regress(np.ones((len(design), 1)), design, np.ones(len(design)))[:, 0]
    return combination if np.allclose(design @ combination, 1, rtol=0, atol=1e-9) else None


def separate_terms(
    design: np.ndarray, shares: np.ndarray, terms: Terms
) -> tuple[np.ndarray, list[str]]:
    """Return T, and the term of each column of design @ T.

    Each term is made orthogonal to the constant and to the terms it contains, so the baseline is
    the sample's average. It is then scaled to unit variance over its *distinct* values: every
    level has the same prior, and a small group borrows more from the others than a large one.
    """
    constant = constant_combination(design)
    assert constant is not None
    identity = np.eye(design.shape[1])
    parts, column_terms = [constant[:, None]], [BASELINE]
    for name, columns, inner in terms.beside(constant, design):
        lower = np.column_stack([constant, identity[:, inner]])
        own, contained = design[:, columns], design @ lower
        residual = identity[:, columns] - lower @ _regress(own, contained, shares)
        distinct = np.unique(_row_keys(design[:, columns + inner]), return_index=True)[1]
        own, contained = own[distinct], contained[distinct]
        equal = np.full(len(distinct), 1 / len(distinct))
        parts.append(
            residual @ inverse_root(own - contained @ _regress(own, contained, equal), equal)
        )
        column_terms += [name] * len(columns)
    return np.hstack(parts), column_terms


def factor_cells(design: np.ndarray, terms: Terms) -> Iterator[np.ndarray]:
    """For each term that gives every cell its own density, yield each group's cell."""
    constant = constant_combination(design)
    assert constant is not None
    if 1 < len(design) == design.shape[1]:
        yield np.arange(len(design))
        return
    for _, columns, inner in terms.beside(constant, design):
        keys, cells = np.unique(_row_keys(design[:, columns + inner]), return_inverse=True)
        if len(keys) == 1 + len(columns) + len(inner):
            yield cells


def _regress(targets: np.ndarray, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    whitening = inverse_root(columns, shares)
    return whitening @ ((columns @ whitening * shares[:, None]).T @ targets)


def _row_keys(columns: np.ndarray) -> np.ndarray:
    # Sorting one generic combination of the columns is much faster than sorting rows.
    key = np.zeros(len(columns))
    for number, column in enumerate(columns.T):
        key += column * (np.sin(number + 1.0) / np.abs(column).max())
    return key
