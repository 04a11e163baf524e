"""The log-likelihood of the mixture and its derivatives.

With weights c, the posterior probabilities r of the components given a row, and its design
row z, the row's score is kron(r - c, z). Every curvature below is a sum over groups of
(banded + low rank) kron z z', so nothing of size rows by parameters is formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .sample import Block

Curvature = Literal["observed", "clipped", "complete", "outer"]


def softmax(logits: np.ndarray) -> np.ndarray:
    """Turn each row into weights that sum to one, overwriting `logits`."""
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=1, keepdims=True)
    return logits


def row_kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the Kronecker product of each pair of rows."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


@dataclass(frozen=True)
class _Posterior:
    """One block at one parameter value."""

    loglike: float
    mixture: np.ndarray  # c, (groups, K)
    exact: np.ndarray  # r on the band, (width, m)
    interval: np.ndarray  # r, (intervals, K)
    counts: np.ndarray  # the weighted sum of r, (groups, K)


class Likelihood:
    """The likelihood in coordinates where the logits are offset + directions @ theta @ z.

    Parameters
    ----------
    blocks : list of Block
    design : ndarray, (groups, p)
    directions : ndarray, (K, K - 1)
    offset : ndarray, (K,)

    Notes
    -----
    `theta` is flat: the (K - 1, p) matrix, row by row.
    """

    def __init__(
        self, blocks: list[Block], design: np.ndarray, directions: np.ndarray, offset: np.ndarray
    ) -> None:
        self.blocks, self.design, self.directions, self.offset = blocks, design, directions, offset
        self.shape = (len(offset), design.shape[1])
        self._latest: tuple[Block, np.ndarray, _Posterior] | None = None

    def _posterior(self, block: Block, theta: np.ndarray) -> _Posterior | None:
        """Return None where some row has probability zero."""
        latest = self._latest
        if latest is not None and latest[0] is block and np.array_equal(latest[1], theta):
            return latest[2]
        coefficients = self.directions @ theta.reshape(-1, self.shape[1])
        mixture = softmax(self.design[block.groups] @ coefficients.T + self.offset)
        exact = mixture.ravel()[block.cell] * block.values
        density = exact.sum(axis=0)
        if not (density > 0).all():
            return None
        exact /= density
        loglike = block.weights @ np.log(density)
        counts = _tally(block.cell, exact * block.weights, mixture.shape)
        interval = block.mass
        if len(interval):
            interval = mixture[block.interval_group] * block.mass
            probability = interval.sum(axis=1)
            if not (probability > 0).all():
                return None
            interval /= probability[:, None]
            loglike += block.interval_weights @ np.log(probability)
            cell = block.interval_group[:, None] * self.shape[0] + np.arange(self.shape[0])
            counts += _tally(cell, interval * block.interval_weights[:, None], mixture.shape)
        posterior = _Posterior(float(loglike), mixture, exact, interval, counts)
        self._latest = (block, theta.copy(), posterior)
        return posterior

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and the score; -inf and NaN where a row is impossible."""
        loglike, score = 0.0, np.zeros(self.shape)
        for block in self.blocks:
            posterior = self._posterior(block, theta)
            if posterior is None:
                return -np.inf, np.full(len(theta), np.nan)
            loglike += posterior.loglike
            residual = posterior.counts - block.totals[:, None] * posterior.mixture
            score += residual.T @ self.design[block.groups]
        return loglike, (self.directions.T @ score).ravel()

    def observed_information(self, theta: np.ndarray) -> np.ndarray:
        """Return minus the Hessian."""
        return self.curvature(theta, "observed")

    def outer_information(self, theta: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the outer products of the rows' scores."""
        return self.curvature(theta, "outer")

    def curvature(self, theta: np.ndarray, kind: Curvature) -> np.ndarray:
        """Return an information matrix.

        With u the sum of r and R the sum of r r' in a group of n rows, the group contributes

        - "observed": R + diag(n c - u) - n c c', which may be indefinite;
        - "clipped": the same without the negative entries of n c - u;
        - "complete": diag(max(n c, u)) - n c c', which is never indefinite;
        - "outer": R - u u' / n + (u - n c) (u - n c)' / n.
        """
        size, p = self.shape
        total = np.zeros((size * p, size * p))
        width = len(self.blocks[0].cell)
        bands = np.zeros((width, size, p * p))
        for block in self.blocks:
            posterior = self._posterior(block, theta)
            if posterior is None:
                return np.full((len(theta), len(theta)), np.nan)
            design = self.design[block.groups]
            expected = block.totals[:, None] * posterior.mixture
            products = row_kron(design, design)
            if kind == "complete":
                bands[0] += np.maximum(expected, posterior.counts).T @ products
            else:
                weighted = posterior.exact * block.weights
                for lag in range(width):
                    pairs = weighted[: width - lag] * posterior.exact[lag:]
                    band = _tally(block.cell[: width - lag], pairs, expected.shape)
                    if lag == 0 and kind != "outer":
                        shortfall = expected - posterior.counts
                        band += shortfall if kind == "observed" else np.maximum(shortfall, 0)
                    bands[lag] += band.T @ products
                if len(block.mass):
                    root = np.sqrt(block.interval_weights)[:, None]
                    total += _gram(posterior.interval * root, design[block.interval_group])
            scale = 1 / np.sqrt(np.maximum(block.totals, np.finfo(float).tiny))[:, None]
            if kind == "outer":
                total += _gram((posterior.counts - expected) * scale, design)
                total -= _gram(posterior.counts * scale, design)
            else:
                total -= _gram(expected * scale, design)
        _add_bands(total.reshape(size, p, size, p), bands.reshape(width, size, p, p))
        for _ in range(2):
            total = (self.directions.T @ total.reshape(size, -1)).reshape(len(theta), -1).T
        return total


def _tally(cell: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    sums = np.bincount(cell.ravel(), values.ravel(), shape[0] * shape[1])
    return sums.reshape(shape).astype(float, copy=False)


def _gram(vectors: np.ndarray, design: np.ndarray) -> np.ndarray:
    # Products of tiny weights are subnormal numbers, which slow BLAS down a hundredfold.
    rows = row_kron(np.where(np.abs(vectors) > 1e-100, vectors, 0.0), design)
    return rows.T @ rows


def _add_bands(matrix: np.ndarray, bands: np.ndarray) -> None:
    size = len(matrix)
    for lag, band in enumerate(bands[:size]):
        # einsum returns the diagonal as a view that can be written to.
        np.einsum("kikj->kij", matrix[: size - lag, :, lag:])[...] += band[: size - lag]
        if lag:
            np.einsum("kikj->kij", matrix[lag:, :, : size - lag])[...] += band[: size - lag]
