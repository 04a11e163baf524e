"""A quasi-Newton descent in short steps.

The cross-validation score has deep false minima far from any sensible start, and the long trial
steps of SciPy's minimizers fall into them.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

State = TypeVar("State")

_LONGEST_STEP = 2.0
_MOST_STEPS = 80


def descend(
    evaluate: Callable[[np.ndarray], tuple[float, State]],
    differentiate: Callable[[State], np.ndarray],
    size: int,
    bounds: tuple[float, float],
    tolerance: float,
) -> Iterator[State]:
    """BFGS from zero. Yields each step's state, until the gains are below `tolerance`."""
    x = np.zeros(size)
    value, state = evaluate(x)
    gradient = differentiate(state)
    hessian = np.eye(size) * max(np.abs(gradient).max(), 0.1)
    small_gains = 0
    for _ in range(_MOST_STEPS):
        free = np.where(gradient > 0, x > bounds[0], x < bounds[1])
        if np.abs(gradient[free]).max(initial=0) < tolerance or small_gains == 2:
            return
        direction = np.zeros(size)
        direction[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        direction /= max(1, np.abs(direction).max() / _LONGEST_STEP)
        for length in 0.3 ** np.arange(4):
            step = np.clip(x + length * direction, *bounds) - x
            lower, state = evaluate(x + step)
            if lower < value + 1e-4 * min(gradient @ step, 0):
                break
        else:
            return
        yield state
        small_gains = small_gains + 1 if value - lower < tolerance else 0
        change = differentiate(state) - gradient
        x, value, gradient = x + step, lower, gradient + change
        # Powell's damping keeps the matrix positive definite where the score is not convex.
        expected = hessian @ step
        curvature = step @ expected
        if step @ change < 0.2 * curvature:
            share = 0.8 * curvature / (curvature - step @ change)
            change = share * change + (1 - share) * expected
        hessian += (
            np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
        )
