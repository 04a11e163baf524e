"""Kernels of a variable that may have several columns: thin-plate and spherical splines."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from .kernels import Kernel, SplineKernel


@dataclass(frozen=True)
class SpatialKernel(ABC):
    """A `Kernel` whose points are (n, columns), each scaled to [0, 1] between its `bounds`."""

    columns: tuple[int, ...]
    bounds: np.ndarray
    order: int

    @abstractmethod
    def unpenalized(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def penalized(self, x: np.ndarray, z: np.ndarray) -> np.ndarray: ...

    def of_column(self, column: int) -> Kernel:
        """A kernel for one of its columns alone."""
        return SplineKernel("cubic")


@dataclass(frozen=True)
class ThinPlate(SpatialKernel):
    """The thin-plate spline, which penalizes derivatives of one `order` alike in every direction.

    Distances are in the data's own units. Polynomials of lower degree are unpenalized, and the
    kernel is made orthogonal to them over the `mesh`: a row per point, with its share last.
    """

    mesh: np.ndarray

    def _centred(self, x: np.ndarray) -> np.ndarray:
        """Points about the mesh's mean, with the columns back in their true proportions."""
        widths = np.diff(self.bounds)[:, 0]
        return (x - self.mesh[:, -1] @ self.mesh[:, :-1]) * (widths / widths.max())

    def _monomials(self, x: np.ndarray) -> np.ndarray:
        powers = [p for p in product(range(self.order), repeat=x.shape[1]) if sum(p) < self.order]
        centred = self._centred(x)
        return np.column_stack([np.prod(centred ** np.array(each), axis=1) for each in powers])

    @cached_property
    def _rotation(self) -> np.ndarray:
        weighted = self._monomials(self.mesh[:, :-1]) * np.sqrt(self.mesh[:, -1:])
        return np.linalg.pinv(np.linalg.qr(weighted, mode="r"))

    def _polynomials(self, x: np.ndarray) -> np.ndarray:
        """Orthonormal over the mesh; the first is constant."""
        return self._monomials(x) @ self._rotation

    def _radial(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        squares, d = cdist(self._centred(x), self._centred(z), "sqeuclidean"), x.shape[1]
        values = squares ** (self.order - d // 2 - d % 2)
        values *= np.sqrt(squares) if d % 2 else np.log(np.maximum(squares, 1e-300)) / -2
        return values * (-1) ** (self.order + d // 2)

    def _projected(self, x: np.ndarray) -> np.ndarray:
        """The coefficients of each radial function on the polynomials."""
        nodes = self.mesh[:, :-1]
        return self._radial(x, nodes) @ (self._polynomials(nodes) * self.mesh[:, -1:])

    @cached_property
    def _twice_projected(self) -> np.ndarray:
        nodes = self.mesh[:, :-1]
        return (self._polynomials(nodes) * self.mesh[:, -1:]).T @ self._projected(nodes)

    def unpenalized(self, x: np.ndarray) -> np.ndarray:
        return self._polynomials(x)[:, 1:]

    def penalized(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        at_x, at_z = self._polynomials(x), self._polynomials(z)
        shared = (at_x @ self._twice_projected - self._projected(x)) @ at_z.T
        return self._radial(x, z) + shared - at_x @ self._projected(z).T


@dataclass(frozen=True)
class Sphere(SpatialKernel):
    """Wahba's (1981) pseudo-spline. The first column is scaled in the sine of the latitude."""

    def _vectors(self, x: np.ndarray) -> np.ndarray:
        """The points as unit vectors in three dimensions."""
        height = np.interp(x[:, 0], [0, 1], np.sin(np.radians(self.bounds[0])))
        angle = np.interp(x[:, 1], [0, 1], np.radians(self.bounds[1]))
        radius = np.sqrt(1 - height**2)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])

    def unpenalized(self, x: np.ndarray) -> np.ndarray:
        return np.empty((len(x), 0))

    def penalized(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        chord, k = np.maximum(cdist(self._vectors(x), self._vectors(z)), 1e-30), 2 * self.order - 2
        cosine = 1 - chord**2 / 2
        # The kernel integrates (1 - h) ** k / sqrt(1 - 2 h cosine + h ** 2) over [0, 1]. Expanded
        # in powers h ** j, each integral follows from the two before it.
        before = np.log1p(2 / chord)
        now = chord - 1 + cosine * before
        total = before - k * now
        for j in range(2, k + 1):
            before, now = now, (chord + (2 * j - 1) * cosine * now - (j - 1) * before) / j
            total += math.comb(k, j) * (-1) ** j * now
        return (total - 1 / (k + 1)) / (2 * np.pi * math.factorial(k))

    def of_column(self, column: int) -> Kernel:
        """A kernel for one of its columns alone."""
        is_circle = column == self.columns[1] and np.ptp(self.bounds[1]) == 360
        return SplineKernel("periodic" if is_circle else "cubic")


def marginal_kernel(kernel: Kernel, column: int) -> Kernel:
    """The kernel with which a column's own density is fitted."""
    return kernel.of_column(column) if isinstance(kernel, SpatialKernel) else kernel
