"""Warnings of data, or groups, that are narrower than the fit can be."""

from __future__ import annotations

import numpy as np

from ..._data import ModelData
from ..._data.parts import Part
from ..._warn import warn
from ...exceptions import ResolutionWarning
from ..fit.estimate import Estimate
from ..knots.group_spread import Spread
from ..knots.response import Response
from ..layout import Layout
from ..values import mean_and_variance

# The standard deviation of a quadratic B-spline or a Gaussian component, in knot intervals.
_COMPONENT_SD = 0.5


def warn_if_unresolved(data: ModelData, spread: Spread, response: Response, layout: Layout) -> None:
    """Warn where the bulk of the data, or a group, is narrower than the components."""
    pooled, options, basis = response.pooled, response.options, layout.basis.continuous
    if pooled.size < 20 or response.is_discrete:
        return
    remedy = "Use B-splines with knots='auto', and leave out n_basis."
    if options.knots_are_automatic:
        remedy = "Fit that part of the data on its own with subset=."
    first, median, third = pooled.quantile([0.25, 0.5, 0.75])
    # A single component's quartiles are 1.35 standard deviations apart.
    width = 1.35 * np.sqrt(np.interp(median, basis.means, basis.variances))
    if third - first < width and pooled.points[1].max() <= 0.1:
        problem = (
            f"The middle half of {data.response_name} spans {third - first:.3g}, less than one "
            f"component ({width:.3g}), so the density is too flat there."
        )
    elif spread.narrowest >= _COMPONENT_SD:
        return
    elif spread.group is not None:
        levels = _levels(spread.group)
        problem = (
            f"In the group {levels}, {data.response_name} is narrower than one component, so its "
            "density is too flat and its spread too large."
        )
    else:
        problem = (
            f"Given the covariates, {data.response_name} is narrower than one component, so its "
            "densities are too flat and their spread too large."
        )
        remedy = "Model its difference from a regression's prediction instead."
    warn(f"{problem} {remedy}", ResolutionWarning)


def warn_if_too_wide(data: ModelData, spread: Spread, estimate: Estimate) -> None:
    """Warn where a very narrow group has been given a tail from the others."""
    basis = estimate.layout.basis.continuous
    if spread.place is None or spread.group is None or spread.narrowest < _COMPONENT_SD:
        return
    own, typical = estimate.weights(spread.group.design)[0], estimate.typical_weights
    weights = np.array([own, typical])[:, : basis.size]
    fitted, usual = np.sqrt(mean_and_variance(basis, weights / weights.sum(axis=1)[:, None])[1])
    if (sd := spread.place[1]) < min(fitted / 2, usual / 10):
        warn(
            f"In the group {_levels(spread.group)}, {data.response_name} has a standard "
            f"deviation of {sd:.3g}, but its fitted density has {fitted:.3g}: it is much narrower "
            "than the others, and has been given a tail from them. Fit it on its own with subset=.",
            ResolutionWarning,
        )


def _levels(group: Part) -> str:
    return ", ".join(f"{name}={column.iloc[0]}" for name, column in group.frame.items())
