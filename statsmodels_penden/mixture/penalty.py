"""Coordinates in which every penalty is diagonal.

The logits' coefficients are beta = directions @ theta @ whitening.T. The first m - 1 directions
are the polynomial *trends* that m-th differences do not see; the coordinate of each other one is
one m-th difference. Solving in theta stays accurate however large the penalty is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

#: Keeps unpenalized trends finite when a group is constant; it is negligible otherwise.
RIDGE = 1e-7
#: The adaptive penalty is interpolated between this many values along the response.
N_ANCHORS = 5
BASELINE = "Intercept"


@dataclass(frozen=True)
class Penalty:
    """The penalty theta' diag(s) theta / 2, with log(s) = loadings @ log(lam).

    Attributes
    ----------
    directions : ndarray, (K, K - 1)
    whitening : ndarray, (p, p)
    n_trends : int
    column_terms : list of str
        The term of each whitened column.
    names : list of str
        The smoothing parameters.
    loadings : ndarray, ((K - 1) p, len(names))
        A row of zeros marks a coordinate without penalty.
    """

    directions: np.ndarray
    whitening: np.ndarray
    n_trends: int
    column_terms: list[str]
    names: list[str]
    loadings: np.ndarray

    @property
    def penalized(self) -> np.ndarray:
        """Which coordinates have a smoothing parameter."""
        return self.loadings.any(axis=1)

    @property
    def is_trend(self) -> np.ndarray:
        """Which smoothing parameters act on a term's trends."""
        return self.loadings[: self.n_trends * len(self.whitening)].any(axis=0)

    @property
    def is_anchor(self) -> np.ndarray:
        """Which smoothing parameters act on the baseline."""
        return self.loadings[:: len(self.whitening)].any(axis=0)

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Return the (K, p) matrix that turns a design row into logits."""
        return self.directions @ theta.reshape(-1, len(self.whitening)) @ self.whitening.T

    def diagonal(self, lam: np.ndarray) -> np.ndarray:
        """Return s. A zero in `lam` switches that penalty off."""
        scale = np.exp(self.loadings @ np.log(np.maximum(lam, RIDGE)))
        return np.where(self.penalized, scale, RIDGE)

    @property
    def to_params(self) -> np.ndarray:
        """The factor A of params = kron(A, whitening) @ theta: the reference component is zero."""
        reference = len(self.directions) // 2
        return np.delete(self.directions - self.directions[reference], reference, axis=0)

    def params(self, theta: np.ndarray) -> np.ndarray:
        """Turn coordinates into the published parameters."""
        return (self.to_params @ theta.reshape(-1, len(self.whitening)) @ self.whitening.T).ravel()

    def theta(self, params: np.ndarray) -> np.ndarray:
        """Turn the published parameters into coordinates."""
        rows = np.linalg.solve(self.to_params, params.reshape(-1, len(self.whitening)))
        return np.linalg.solve(self.whitening, rows.T).T.ravel()

    def to_state(self) -> dict[str, Any]:
        """Return the constructor's arguments, which are all plain values."""
        return dict(vars(self))


def difference_matrix(positions: np.ndarray, order: int) -> np.ndarray:
    """Return divided differences, scaled to be plain differences where the steps are one."""
    matrix, spans = np.eye(len(positions)), np.ones(len(positions))
    for level in range(1, order + 1):
        spans = (positions[level:] - positions[:-level]) / level
        matrix = np.diff(matrix, axis=0) / spans[:, None]
    return matrix * np.sqrt(spans)[:, None]


def smooth_directions(positions: np.ndarray, order: int, weights: np.ndarray) -> np.ndarray:
    """Return trends, orthonormal under `weights`, then the directions orthogonal to them."""
    root = np.sqrt(weights)[:, None]
    scaled = np.interp(positions, positions[[0, -1]], [-1, 1])
    polynomials = np.linalg.qr(root * np.polynomial.legendre.legvander(scaled, order - 1))[0]
    coordinates = np.vstack([(root * polynomials).T, difference_matrix(positions, order)])
    return np.linalg.inv(coordinates)[:, 1:]


def global_penalty(
    directions: np.ndarray, order: int, design: np.ndarray, shares: np.ndarray
) -> Penalty:
    """Return the published penalty lam * kron(L'L, Z'Z / n)."""
    p = design.shape[1]
    rough = np.repeat(np.arange(directions.shape[1]) >= order - 1, p)
    whitening = inverse_root(design, shares)
    return Penalty(directions, whitening, order - 1, [BASELINE] * p, ["lam"], 1.0 * rough[:, None])


def adaptive_penalty(
    directions: np.ndarray,
    order: int,
    weights: np.ndarray,
    whitening: np.ndarray,
    column_terms: list[str],
) -> Penalty:
    """Return a penalty that varies along the response, and in amount from term to term.

    The baseline's log penalty is linear between anchors. A term's roughness has the baseline's
    profile and its own level, taken where the data are; its trends have one more amount, so
    that the whole term can shrink away.
    """
    n_trends, n_rough = order - 1, directions.shape[1] - order + 1
    n_anchors = min(N_ANCHORS, max(n_rough // 4, 1))
    anchors = np.linspace(0, n_rough - 1, n_anchors)
    hats = np.column_stack([np.interp(np.arange(n_rough), anchors, e) for e in np.eye(n_anchors)])
    mass = np.convolve(weights, np.ones(order + 1), mode="valid")
    profile = hats - mass @ hats / mass.sum()

    names = [f"{BASELINE}[{anchor + 1}]" for anchor in range(n_anchors)]
    for term in dict.fromkeys(column_terms):
        if term != BASELINE:
            names += [term, trend_name(term)] if n_trends else [term]
    loadings = np.zeros((directions.shape[1], len(column_terms), len(names)))
    for column, term in enumerate(column_terms):
        loadings[n_trends:, column, :n_anchors] = hats if term == BASELINE else profile
        if term != BASELINE:
            loadings[n_trends:, column, names.index(term)] = 1
            if n_trends:
                loadings[:n_trends, column, names.index(trend_name(term))] = 1
    flat = loadings.reshape(-1, len(names))
    return Penalty(directions, whitening, n_trends, column_terms, names, flat)


def trend_name(term: str) -> str:
    """Name the smoothing parameter of a term's trends."""
    return f"{term} (trend)"


def inverse_root(columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return T such that columns @ T is orthonormal under the rows' `shares`."""
    root = np.linalg.qr(columns * np.sqrt(shares)[:, None], mode="r")
    return linalg.solve_triangular(root * np.sign(root.diagonal())[:, None], np.eye(len(root)))
