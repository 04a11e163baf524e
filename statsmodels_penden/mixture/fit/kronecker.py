"""Products of a vector over the components or cells with a design row, and their matrices."""

from __future__ import annotations

import numpy as np


def row_kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the Kronecker product of each pair of rows."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def kron_congruence(matrix: np.ndarray, left: np.ndarray, right: np.ndarray | None) -> np.ndarray:
    """Return A @ matrix @ A.T for a symmetric matrix and A = kron(left, right or the identity)."""
    p = len(matrix) // left.shape[1]
    rows = (left @ matrix.reshape(left.shape[1], -1)).reshape(len(left), p, -1)
    if right is not None:
        rows = right @ rows
    size = len(left) * rows.shape[1]
    both = (left @ rows.reshape(size, -1, p)).reshape(-1, p)
    return (both if right is None else both @ right.T).reshape(size, size)


def by_column_pairs(matrix: np.ndarray, p: int) -> np.ndarray:
    """Rearrange a matrix over the coordinates into (column pairs, direction pairs)."""
    size = len(matrix) // p
    return matrix.reshape(size, p, size, p).transpose(1, 3, 0, 2).reshape(p * p, size * size)
