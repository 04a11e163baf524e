"""How many rows serve as knots, and which."""

import math
from collections.abc import Sequence

import numpy as np

from .basis import Term
from .weighted_points import WeightedPoints

FEWEST_KNOTS = 30
# A larger sample is thinned to about this many rows before the knots are chosen among them.
_CANDIDATES = 20_000
# A term's factors need a knot per cell, or this many if each cell has a curve; up to a limit.
_PER_CURVE = 8
_MOST_FOR_CELLS = 300


def default_count(sample: WeightedPoints, terms: Sequence[Term]) -> int:
    """max(30, 10 n^(2/9)), and more where factors would leave some level without knots."""
    needed = max(sample.n_levels)
    for term in terms:
        levels = [sample.n_levels[v] for v in term]
        cells = math.prod(filter(None, levels)) * (1 if all(levels) else _PER_CURVE)
        needed = max(needed, min(cells, _MOST_FOR_CELLS))
    by_size = math.ceil(10 * min(sample.nobs, 1e7) ** (2 / 9))
    return max(FEWEST_KNOTS, by_size, needed)


def spread_knots(sample: WeightedPoints, count: int) -> np.ndarray:
    """Positions of `count` points that fill the space of the data, chosen without chance.

    Each new knot is the point furthest from the knots so far.
    """
    if len(sample.shares) <= count:
        return np.arange(len(sample.shares))
    extremes = [find(x) for x in sample.points.values() for find in (np.argmin, np.argmax)]
    rows = np.union1d(sample.thin(max(_CANDIDATES, 4 * count))[1], extremes)
    numeric = np.array(
        [np.interp(sample.points[v][rows], *sample.stretch(v)) for v in sample.numeric]
    ).reshape(-1, len(rows))
    factors = [sample.points[v][rows] for v, levels in enumerate(sample.n_levels) if levels]
    unseen = [np.ones(len(rows), dtype=bool) for _ in factors]

    def first_largest(values: np.ndarray) -> int:
        # Near-ties go to the first, so that rounding error in rescaled data changes nothing.
        return int(np.argmax(values >= values.max() * (1 - 1e-4)))

    # Start nearest the centre.
    chosen = [first_largest(1 / (1e-2 + ((numeric - 0.5) ** 2).sum(axis=0)))]
    nearest = np.full(len(rows), np.inf)
    while len(chosen) < min(count, len(rows)):
        distance = ((numeric - numeric[:, chosen[-1], None]) ** 2).sum(axis=0)
        for codes, waiting in zip(factors, unseen, strict=True):
            differs = codes != codes[chosen[-1]]
            distance += differs
            waiting &= differs
        nearest = np.minimum(nearest, distance)
        # The bonus outweighs any distance, so levels that have no knot yet come first.
        chosen.append(first_largest(nearest + len(sample.points) * sum(unseen)))
    return rows[chosen]
