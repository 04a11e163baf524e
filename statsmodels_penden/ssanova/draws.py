"""Draws from a fitted density, by rejection under an envelope that is flat on small cells."""

from functools import reduce

import numpy as np
from scipy.special import softmax

from ..exceptions import ModelSizeError
from .basis import Points, count, pairings, take
from .quadrature import Axes, Grid
from .surface import Surface

# The log density is evaluated at the cells' corners: about this many, and at most this many.
_USUAL_CORNERS, _MOST_CORNERS = 100_000, 12_000_000
# The envelope's first height above a cell's highest corner, in the log density.
_MARGIN = 0.05
_LARGEST_BATCH = 2**18


def draw(
    surface: Surface,
    axes: Axes,
    given: Points,
    size: int,
    rng: np.random.Generator | np.random.RandomState,
) -> Points:
    """Draw all the variables that are not given."""
    axes = {v: axis for v, axis in axes.items() if v not in given}
    numeric = [v for v, axis in axes.items() if not axis.is_factor]
    corners = np.prod([axis.n_panels + (v in numeric) for v, axis in axes.items()], dtype=float)
    if corners > _MOST_CORNERS:
        raise ModelSizeError("These are too many variables to draw at once. Give values for some.")
    pieces = int(np.clip((_USUAL_CORNERS / corners) ** (1 / max(len(numeric), 1)), 1, 16))
    axes = {v: axis.divide(pieces) for v, axis in axes.items()}
    nodes = {v: axis.breaks[: None if v in numeric else -1] for v, axis in axes.items()}
    grid = Grid.of({v: (x, np.ones(len(x))) for v, x in nodes.items()})
    tops = surface.cross(pairings(given, grid.left), grid.right).reshape(
        [*map(len, nodes.values())]
    )
    # From the values at the corners to the highest of each cell.
    for place in (list(axes).index(v) for v in numeric):
        tops = np.maximum(np.delete(tops, 0, place), np.delete(tops, -1, place))
    volumes = reduce(np.multiply.outer, [np.diff(axis.breaks) for axis in axes.values()])
    chances = np.cumsum(softmax(tops + np.log(volumes)))
    kept, margin = list[Points](), _MARGIN
    while (lacking := size - sum(map(count, kept))) > 0 or not kept:
        batch = min(3 * lacking + 64, _LARGEST_BATCH)
        cells = np.unravel_index(np.searchsorted(chances[:-1], rng.random(batch)), tops.shape)
        points = {v: axis.breaks[cell] for (v, axis), cell in zip(axes.items(), cells, strict=True)}
        for v in numeric:
            widths = np.diff(axes[v].breaks)[cells[list(axes).index(v)]]
            points[v] = points[v] + widths * rng.random(batch)
        excess = surface.at(pairings(given, points)) - tops[cells]
        if excess.max() > margin:
            # The envelope was too low, so the earlier draws do not count.
            kept, margin = [], excess.max() + _MARGIN
        kept.append(take(points, rng.random(batch) < np.exp(excess - margin)))
    return {v: np.concatenate([each[v] for each in kept])[:size] for v in axes}
