"""Densities, probabilities and moments of mixtures, a chunk at a time."""

from __future__ import annotations

import numpy as np

from .basis import Basis
from .quantiles import quantiles

_CHUNK = 2**14


def evaluate(basis: Basis, weights: np.ndarray, at: np.ndarray, which: str) -> np.ndarray:
    """Return pdf, logpdf, pmf, cdf, sf, ppf or isf at `at`, for `weights`, (G, K), as (m, G)."""
    if which in ("ppf", "quantile", "isf"):
        return quantiles(basis, weights, at, upper=which == "isf")
    if which == "logpdf":
        with np.errstate(divide="ignore"):
            return np.log(evaluate(basis, weights, at, "pdf"))
    result = np.empty((len(at), len(weights)))
    for start in range(0, len(at), _CHUNK):
        result[start : start + _CHUNK] = (
            getattr(basis, which)(at[start : start + _CHUNK]) @ weights.T
        )
    return result if which == "pdf" else np.minimum(result, 1)


def mean_and_variance(basis: Basis, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of the mixtures `weights`, (G, K), each as (G,)."""
    # Centring keeps the digits of a response that is far from zero.
    centre = basis.means[basis.size // 2]
    mean = weights @ (basis.means - centre)
    spread = (basis.means - centre - mean[:, None]) ** 2 + basis.variances
    return centre + mean, np.einsum("gk,gk->g", weights, spread)
