"""How narrow the conditional distributions are beside the knots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._data.rows import Rows
from ..fit.binning import concatenate
from ..fit.blocks import Reading
from ..fit.sample import Sample
from ..layout import Layout

# The spread of fewer rows is too uncertain to act on.
_FEWEST_ROWS = 20
_RIDGE = 0.1


@dataclass(frozen=True)
class Spread:
    """The least standard deviation in knots: of any group, or of a regression's residuals.

    Attributes
    ----------
    group : int or None
        The narrowest group, unless the residuals are clearly narrower.
    place : (float, float) or None
        Its mean and standard deviation, in the response's units.
    """

    narrowest: float
    group: int | None
    place: tuple[float, float] | None

    @classmethod
    def of(cls, sample: Sample, layout: Layout) -> Spread:
        """Measure the continuous part of the rows. A group with only one value has no spread."""
        design, unknown = sample.design, cls(np.inf, None, None)
        if design.shape[1] == 1 or sample.count < _FEWEST_ROWS + design.shape[1]:
            return unknown
        rows = sample.reduced(layout)
        if len(rows := rows[~rows.at(layout.basis.masses)]) == 0:
            return unknown
        varies = _varies(rows, len(design))
        rows = concatenate(Reading(layout, sample.rounding).intervals(rows))
        assert rows.upper is not None and rows.weights is not None
        edges = layout.basis.edges
        ends = np.clip([rows.y, rows.upper], edges[0], edges[-1])
        in_knots = np.interp(ends, edges, np.arange(len(edges)))
        totals, centres, variances = _moments(rows, in_knots, len(design))
        _, means, own_variances = _moments(rows, ends, len(design))
        # A covariate may move the response evenly along the knots, or evenly in its own units.
        along_knots = variances + _residuals(centres, sample, totals) ** 2
        in_units = own_variances + _residuals(means, sample, totals) ** 2
        in_units /= layout.spacing(means) ** 2
        residual = min(totals @ along_knots, totals @ in_units) / totals.sum()
        variances = np.where((totals >= _FEWEST_ROWS) & varies, variances, np.inf)
        group = int(variances.argmin())
        if variances[group] > 2 * residual:
            return cls(float(np.sqrt(max(residual, 1e-12))), None, None)
        mean, variance = means[group], own_variances[group]
        # Binning merges a group that is far narrower than a bin; the next round finds its spread.
        sd = max(np.sqrt(variance), 1e-5 * layout.spacing(mean))
        return cls(float(np.sqrt(max(variances[group], 1e-12))), group, (float(mean), float(sd)))


def _residuals(values: np.ndarray, sample: Sample, weights: np.ndarray) -> np.ndarray:
    """Return those of a regression, in which the columns of an `s()` are held back a little."""
    design, terms = sample.design, sample.terms
    coded = [terms.columns[term][0] for term, kind in terms.kinds.items() if kind == "codes"]
    ridge = np.zeros(design.shape[1]) if terms.roughness is None else _RIDGE * terms.roughness
    standard = np.delete(design - weights @ design / weights.sum(), coded, axis=1)
    values, weighted = values - weights @ values / weights.sum(), standard.T * weights
    gram = weighted @ standard + np.diag(np.delete(ridge, coded))
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    slopes = np.linalg.lstsq(gram / np.outer(sizes, sizes), weighted @ values / sizes, rcond=1e-13)[
        0
    ]
    residuals = values - standard @ (slopes / sizes)
    for level in design[:, coded].T.astype(np.intp):
        totals = np.bincount(level, weights)
        residuals -= np.bincount(level, weights * residuals)[level] / np.maximum(
            totals[level], 1e-300
        )
        residuals /= np.sqrt(max(1 - np.count_nonzero(totals) / sample.count, 0.05))
    return residuals


def _varies(rows: Rows, n_groups: int) -> np.ndarray:
    example = np.zeros(n_groups)
    example[rows.group] = rows.y
    return np.bincount(rows.group, rows.y != example[rows.group], n_groups) > 0


def _moments(
    rows: Rows, ends: np.ndarray, n_groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each group's weight, mean and variance, for rows uniform between their `ends`."""
    assert rows.weights is not None
    middle, blur = ends.mean(axis=0), np.diff(ends, axis=0)[0] ** 2 / 12
    totals = np.bincount(rows.group, rows.weights, n_groups)
    shares = rows.weights / totals[rows.group]
    means = np.bincount(rows.group, shares * middle, n_groups)
    squares = (middle - means[rows.group]) ** 2 + blur
    return totals, means, np.bincount(rows.group, shares * squares, n_groups)
