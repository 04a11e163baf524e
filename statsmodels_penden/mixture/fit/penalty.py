"""Coordinates in which every penalty is diagonal.

The logits' coefficients are beta = directions @ theta @ whitening.T. The first m - 1 directions
are the polynomial *trends* that m-th differences do not see; the coordinate of each other one is
one m-th difference, a first difference among isolated outliers, or the logit of a point mass.
Solving in theta stays accurate however large the penalty is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .. import tuning
from ..layout import Layout

#: Keeps unpenalized trends finite when a group is constant; it is negligible otherwise.
RIDGE = 1e-7
# A weak tie between neighbouring components out among isolated outliers.
_FAR_TIE = 0.02
# Keeps a point mass's logit finite in a group without such rows; it moves a fraction of a row.
_MASS_RIDGE = 0.1
BASELINE = "Intercept"


@dataclass(frozen=True)
class Penalty:
    """The penalty theta' diag(s) theta / 2, with s = exp(loadings @ log(lam)).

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
        A row of zeros marks a coordinate without a smoothing parameter.
    fixed : ndarray, ((K - 1) p,)
        The value of s at those coordinates.
    """

    directions: np.ndarray
    whitening: np.ndarray
    n_trends: int
    column_terms: list[str]
    names: list[str]
    loadings: np.ndarray
    fixed: np.ndarray

    @property
    def penalized(self) -> np.ndarray:
        """Which coordinates have a smoothing parameter."""
        return np.abs(self.loadings).sum(axis=1) > 0

    @property
    def is_trend(self) -> np.ndarray:
        """Which smoothing parameters act on a term's trends."""
        return self.loadings[: self.first_rough].sum(axis=0) > 0

    @property
    def is_anchor(self) -> np.ndarray:
        """Which smoothing parameters act on the baseline's roughness."""
        return self.loadings[:: len(self.whitening)].any(axis=0) & ~self.is_trend

    @property
    def first_rough(self) -> int:
        """The first coordinate that is no trend; it is the baseline's."""
        return self.n_trends * len(self.whitening)

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Return the (K, p) matrix that turns a design row into logits."""
        return self.directions @ theta.reshape(-1, len(self.whitening)) @ self.whitening.T

    def diagonal(self, lam: np.ndarray) -> np.ndarray:
        """Return s. A zero in `lam` switches that penalty off."""
        scale = np.exp(self.loadings @ np.log(np.maximum(lam, RIDGE)))
        return np.where(self.penalized, scale, self.fixed)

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
        """Return plain values."""
        return {
            "directions": self.directions,
            "whitening": self.whitening,
            "n_trends": self.n_trends,
            "column_terms": self.column_terms,
            "names": self.names,
            "loadings": self.loadings,
            "fixed": self.fixed,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Penalty:
        """Rebuild from `to_state`."""
        return cls(
            directions=state["directions"],
            whitening=state["whitening"],
            n_trends=state["n_trends"],
            column_terms=state["column_terms"],
            names=state["names"],
            loadings=state["loadings"],
            fixed=state["fixed"],
        )


def difference_matrix(positions: np.ndarray, order: int) -> np.ndarray:
    """Return divided differences, scaled to be plain differences where the steps are one."""
    matrix, spans = np.eye(len(positions)), np.ones(len(positions))
    for level in range(1, order + 1):
        spans = (positions[level:] - positions[:-level]) / level
        matrix = np.diff(matrix, axis=0) / spans[:, None]
    return matrix * np.sqrt(spans)[:, None]


def _bulk(layout: Layout) -> slice:
    return slice(layout.far[0], layout.basis.continuous.size - layout.far[1])


def _directions(layout: Layout, order: int, weights: np.ndarray) -> np.ndarray:
    """Return trends, orthonormal under `weights`, then the directions orthogonal to them."""
    size, bulk = layout.basis.continuous.size, _bulk(layout)
    weights = np.append(weights[:size] / weights[:size].sum(), np.zeros(len(weights) - size))
    root = np.sqrt(weights)[:, None]
    positions = layout.positions[bulk]
    scaled = np.interp(layout.positions, positions[[0, -1]], [-1, 1])
    polynomials = np.linalg.qr(root * np.polynomial.legendre.legvander(scaled, order - 1))[0]
    identity = np.eye(len(weights))
    steps = np.diff(identity, axis=0)
    coordinates = [
        (root * polynomials).T,
        difference_matrix(positions, order) @ identity[bulk],
        steps[: bulk.start],
        steps[bulk.stop - 1 : size - 1],
        identity[size:] - weights,
    ]
    return np.linalg.inv(np.vstack(coordinates))[:, 1:]


def _rough(layout: Layout, order: int) -> slice:
    """Return the directions whose coordinates are the bulk's differences."""
    return slice(order - 1, layout.basis.continuous.size - 1 - sum(layout.far))


def _penalty(
    layout: Layout,
    order: int,
    weights: np.ndarray,
    whitening: np.ndarray,
    column_terms: list[str],
    loadings: dict[str, np.ndarray],
) -> Penalty:
    """Assemble a penalty from each smoothing parameter's (K - 1, p) loadings."""
    fixed = np.full((len(weights) - 1, len(whitening)), RIDGE)
    fixed[_rough(layout, order).stop :] = _FAR_TIE
    fixed[layout.basis.continuous.size - 1 :] = _MASS_RIDGE
    fixed[layout.basis.continuous.size - 1 :, 0] = RIDGE
    flat = np.column_stack([loading.ravel() for loading in loadings.values()])
    directions = _directions(layout, order, weights)
    return Penalty(
        directions, whitening, order - 1, column_terms, list(loadings), flat, fixed.ravel()
    )


def global_penalty(
    layout: Layout, order: int, weights: np.ndarray, whitening: np.ndarray
) -> Penalty:
    """Return the published penalty lam * kron(L'L, Z'Z / n), given a whitening of Z.

    `weights` are the components' rough shares of the sample, here and in `adaptive_penalty`.
    """
    loading = np.zeros((len(weights) - 1, len(whitening)))
    loading[_rough(layout, order)] = 1
    return _penalty(
        layout, order, weights, whitening, [BASELINE] * len(whitening), {"lam": loading}
    )


def adaptive_penalty(
    layout: Layout,
    order: int,
    weights: np.ndarray,
    whitening: np.ndarray,
    column_terms: list[str],
) -> Penalty:
    """Return a penalty that varies along the response, and in amount from term to term.

    The baseline's log penalty is linear between anchors. A term's roughness has the baseline's
    profile and its own level, taken where the data are; its trends have one more amount, so
    that the whole term can shrink away. Between two sharp ends the baseline's trends have one
    too, since a flat density is plausible there.
    """
    rough, direction = _rough(layout, order), np.arange(len(weights) - 1)
    is_rough = (direction >= rough.start) & (direction < rough.stop)
    n_anchors = min(tuning.N_ANCHORS, max((rough.stop - rough.start) // 4, 1))
    anchors = np.linspace(rough.start, rough.stop - 1, n_anchors)
    mass = np.convolve(weights[_bulk(layout)], np.ones(order + 1), mode="valid")
    terms = np.array(column_terms)

    loadings = {}
    for number, peak in enumerate(np.eye(n_anchors), start=1):
        hat = np.interp(direction, anchors, peak)
        average = mass @ hat[rough] / mass.sum()
        profile = hat[:, None] - average * (terms != BASELINE)
        loadings[f"{BASELINE}[{number}]"] = profile * is_rough[:, None]
    for term in dict.fromkeys(column_terms):
        if term != BASELINE:
            loadings[term] = 1.0 * np.outer(is_rough, terms == term)
        if order > 1 and (term != BASELINE or (layout.boxed and tuning.SHRINK_TO_FLAT)):
            loadings[f"{term} (trend)"] = 1.0 * np.outer(direction < rough.start, terms == term)
    return _penalty(layout, order, weights, whitening, column_terms, loadings)


def inverse_root(columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return T such that columns @ T is orthonormal under the rows' `shares`."""
    root = np.asarray(np.linalg.qr(columns * np.sqrt(shares)[:, None], mode="r"))
    return linalg.solve_triangular(root * np.sign(root.diagonal())[:, None], np.eye(len(root)))
