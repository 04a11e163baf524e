"""One mixture as a distribution, in the manner of scipy's frozen distributions."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

from .._arguments import one_of
from .._data import response_array
from .basis import Basis
from .censoring import Limits
from .values import evaluate, mean_and_variance


class MixtureDistribution:
    """A fitted density. Its methods take a number or an array, and return the same shape.

    The density ends a few knots beyond the data, so it says nothing about values more extreme
    than those observed.
    """

    def __init__(self, basis: Basis, weights: np.ndarray, limits: Limits) -> None:
        self._basis, self._weights, self._limits = basis, weights, limits

    def _evaluate(self, at: Any, which: str) -> Any:
        points = response_array(np.ravel(at) if np.ndim(at) > 1 else at, "The points")
        values = evaluate(self._basis, self._weights[None], points, which)
        self._limits.check_values(which, points, values)
        return _shaped(values, at)

    def pdf(self, y: Any) -> Any:
        """Return the density; with point masses, that of the continuous part."""
        return self._evaluate(y, "pdf")

    def logpdf(self, y: Any) -> Any:
        """Return the logarithm of the density."""
        return self._evaluate(y, "logpdf")

    def pmf(self, y: Any) -> Any:
        """Return the probability of exactly `y`, which is zero except at a point mass."""
        return self._evaluate(y, "pmf")

    def cdf(self, y: Any) -> Any:
        """Return the probability of `y` or less."""
        return self._evaluate(y, "cdf")

    def sf(self, y: Any) -> Any:
        """Return the probability above `y`."""
        return self._evaluate(y, "sf")

    def ppf(self, q: Any) -> Any:
        """Return the quantile; for returns, the value at risk."""
        return self._evaluate(q, "ppf")

    def isf(self, q: Any) -> Any:
        """Return the value with probability `q` above it."""
        return self._evaluate(q, "isf")

    def rvs(self, size: Any = None, random_state: Any = None, *, rng: Any = None) -> Any:
        """Draw values. Without `rng` (or scipy's `random_state`) every call draws afresh."""
        if rng is not None and random_state is not None:
            raise TypeError("Pass rng or random_state, not both.")
        seed = random_state if rng is None else rng
        if not isinstance(seed, np.random.RandomState):
            seed = np.random.default_rng(seed)
        return self.ppf(seed.random(size))

    def _moments(self) -> tuple[float, float]:
        self._limits.check_range("the mean or the variance")
        mean, variance = mean_and_variance(self._basis, self._weights[None])
        return float(mean[0]), float(variance[0])

    def mean(self) -> float:
        """Return the mean."""
        return self._moments()[0]

    def var(self) -> float:
        """Return the variance."""
        return self._moments()[1]

    def std(self) -> float:
        """Return the standard deviation."""
        return self.var() ** 0.5

    def median(self) -> float:
        """Return the median."""
        return self.ppf(0.5)

    def interval(self, confidence: float) -> tuple[Any, Any]:
        """Return the central range that holds this probability."""
        if not np.all((np.asarray(confidence) >= 0) & (np.asarray(confidence) <= 1)):
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
        tail = (1 - np.asarray(confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[float, float]:
        """Return the range outside which the density is zero."""
        return self._basis.support

    def expect(
        self,
        func: Callable[[float], float] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """Integrate `func` (by default y itself) times the density from `lb` to `ub`.

        Point masses in that range count, its ends included. With `conditional`, divide by the
        probability of that range.
        """
        lb, ub = -np.inf if lb is None else lb, np.inf if ub is None else ub
        if not lb <= ub:
            raise ValueError(f"lb={lb} must not exceed ub={ub}.")
        self._limits.check_range("this expectation", lb, ub)

        def integrand(y: float) -> float:
            density = self._basis.pdf(np.array([y]))[0] @ self._weights
            return (y if func is None else func(y)) * density

        # Adaptive, because the caller's function may jump or bend between the knots.
        edges = np.unique(np.clip(self._basis.edges, lb, ub))
        total = sum(
            integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-10, full_output=1)[0]
            for a, b in itertools.pairwise(edges)
        )
        masses = self._basis.masses[(self._basis.masses >= lb) & (self._basis.masses <= ub)]
        chances = self._basis.pmf(masses) @ self._weights
        total += chances @ np.array([y if func is None else func(y) for y in masses], float)
        if not conditional:
            return float(total)
        smooth = self._basis.continuous
        spread = smooth.mass(np.array([lb], float), np.array([ub], float))[0]
        probability = spread @ self._weights[: smooth.size] + chances.sum()
        if probability == 0:
            raise ValueError(f"The range from {lb} to {ub} has probability zero.")
        return float(total / probability)

    def expected_shortfall(self, q: Any, *, tail: str = "lower") -> Any:
        """Return the mean of the values below ``ppf(q)``; with ``tail="upper"``, above it.

        For returns, ``expected_shortfall(0.05)`` is the mean of the worst 5%: a negative number.
        """
        lower = one_of("tail", tail, ("lower", "upper")) == "lower"
        levels = response_array(np.ravel(q), "q")
        cuts = evaluate(self._basis, self._weights[None], levels, "ppf")
        ends = (-np.inf, cuts) if lower else (cuts, np.inf)
        self._limits.check_range("this expected shortfall", *ends)
        means = cuts[:, 0].copy()
        for position, cut in enumerate(means):
            nodes, steps = self._basis.quadrature(*((-np.inf, cut) if lower else (cut, np.inf)))
            mass = steps * (self._basis.pdf(nodes) @ self._weights)
            if len(masses := self._basis.masses):
                # A point mass at the cut gives only what the tail still lacks.
                beyond = masses[masses < cut if lower else masses > cut]
                mass = np.append(mass, self._basis.pmf(beyond) @ self._weights)
                lacking = (levels[position] if lower else 1 - levels[position]) - mass.sum()
                nodes = np.concatenate([nodes, beyond, [cut]])
                mass = np.append(mass, max(lacking, 0) * (cut in masses))
            if mass.sum() > 0:
                means[position] = mass @ nodes / mass.sum()
        return _shaped(means, q)

    def __repr__(self) -> str:
        low, high = self.support()
        return f"<{type(self).__name__}: {self._basis} on [{low:.6g}, {high:.6g}]>"


def _shaped(values: np.ndarray, like: Any) -> Any:
    return values.reshape(np.shape(like)) if np.ndim(like) else float(values.item())
