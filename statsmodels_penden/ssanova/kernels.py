"""The function space of one variable: unpenalized functions and a reproducing kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

NUMERIC_KERNELS = ("cubic", "linear", "periodic", "linear_periodic", "trigonometric", "thin_plate")
PERIODIC_KERNELS = ("periodic", "linear_periodic", "trigonometric")
FACTOR_KERNELS = ("nominal", "ordinal")


@runtime_checkable
class Kernel(Protocol):
    """What `SSDensity` asks of an object passed in ``kernels=``.

    A numeric variable arrives scaled to [0, 1] on its domain, and a factor as the integer codes
    of its levels. For an interaction to hold nothing of its main effects, every function must
    average to zero over that range. To save a fit, the object must pickle.

    See Also
    --------
    SSDensity

    References
    ----------
    Gu, C. (2013). Smoothing Spline ANOVA Models, 2nd edition. Springer.

    Examples
    --------
    With one free wave and damped harmonics, the density is the same at both ends of the domain.

    >>> import numpy as np
    >>> from statsmodels_penden import SSDensity
    >>> class Seasonal:
    ...     def unpenalized(self, x):
    ...         return np.column_stack([np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)])
    ...
    ...     def penalized(self, x, z):
    ...         angle = 2 * np.pi * np.subtract.outer(x, z)
    ...         return sum(np.cos(k * angle) / k**4 for k in range(2, 12))
    >>> data = {"hour": np.random.default_rng(0).normal(23, 3, 300) % 24}
    >>> model = SSDensity("~ hour", data, kernels={"hour": Seasonal()}, domain={"hour": (0, 24)})
    >>> np.allclose(*model.fit().pdf([0, 24]))
    True
    """

    def unpenalized(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the functions that carry no penalty, without the constant.

        Parameters
        ----------
        x : ndarray, (n,)

        Returns
        -------
        ndarray, (n, m)
            A column for each function; m may be 0.
        """

    def penalized(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Evaluate the symmetric, positive semidefinite kernel R(x, z).

        Parameters
        ----------
        x : ndarray, (n,)
        z : ndarray, (k,)

        Returns
        -------
        ndarray, (n, k)
        """


def _k2(t: np.ndarray) -> np.ndarray:
    """The second Bernoulli polynomial over 2!; docs/method-ssanova.md has the kernels' formulas."""
    return (t * (t - 1) + 1 / 6) / 2


def _minus_k4(t: np.ndarray) -> np.ndarray:
    """Minus the fourth Bernoulli polynomial over 4!, in place because the arrays are large."""
    values = t * (t - 1)
    values *= values
    values -= 1 / 30
    values /= -24
    return values


# Each kernel is f(x) f(z) + g(|x - z|). These are its f, if it has one, and its g.
_SPLINES: dict[str, tuple[Callable | None, Callable]] = {
    "cubic": (_k2, _minus_k4),
    "linear": (lambda x: x - 0.5, _k2),
    "periodic": (None, _minus_k4),
    "linear_periodic": (None, _k2),
}


@dataclass(frozen=True)
class SplineKernel:
    """A spline kernel on [0, 1]: on each side of z, a polynomial in x of degree at most four."""

    name: str

    def unpenalized(self, x: np.ndarray) -> np.ndarray:
        return (x - 0.5)[:, None] if self.name == "cubic" else np.empty((len(x), 0))

    def penalized(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        separable, stationary = _SPLINES[self.name]
        values = stationary(np.abs(x[:, None] - z))
        if separable is not None:
            values += np.outer(separable(x), separable(z))
        return values


@dataclass(frozen=True)
class TrigonometricKernel:
    """The periodic cubic kernel, with its slowest wave left free."""

    name: str = "trigonometric"

    def unpenalized(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(2) * np.column_stack([np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)])

    def penalized(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        slowest = self.unpenalized(x) @ self.unpenalized(z).T / (2 * np.pi) ** 4
        return _minus_k4(np.abs(x[:, None] - z)) - slowest


@dataclass(frozen=True)
class FactorKernel:
    """Shrinks the levels to their mean, or neighbours to each other. Two levels are left free."""

    name: str
    n_levels: int

    @cached_property
    def _table(self) -> np.ndarray:
        identity = np.eye(self.n_levels)
        if self.n_levels <= 2:
            return 0 * identity
        centre = identity - 1 / self.n_levels
        if self.name == "nominal":
            return centre
        # The pseudo-inverse of the first-difference penalty is a centred random walk's covariance.
        steps = np.arange(self.n_levels)
        return centre @ np.minimum.outer(steps, steps) @ centre

    def unpenalized(self, x: np.ndarray) -> np.ndarray:
        return (x - 0.5)[:, None] if self.n_levels == 2 else np.empty((len(x), 0))

    def penalized(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._table[np.ix_(x, z)]


def build_kernel(kernel: str | Kernel, n_levels: int) -> Kernel:
    """The kernel of that name, or the user's own; `n_levels` is 0 for a numeric variable."""
    if not isinstance(kernel, str):
        return kernel
    if kernel == "trigonometric":
        return TrigonometricKernel()
    return FactorKernel(kernel, n_levels) if n_levels else SplineKernel(kernel)
