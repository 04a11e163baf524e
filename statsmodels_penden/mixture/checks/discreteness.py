"""Warnings of repeated values that the options take for a density's peaks."""

from __future__ import annotations

import operator

import numpy as np

from ..._combs import false_peaks
from ..._data import ModelData, Rows
from ..._warn import warn
from ...exceptions import DiscreteDataWarning
from .. import tuning
from ..fit.estimate import Estimate
from ..knots.point_masses import find_point_masses
from ..knots.pooled import Pooled
from ..knots.response import Response
from ..layout import Layout

# In a smaller group, most rows may share a value by chance.
_JUDGED_ROWS = 30


def warn_if_discrete(name: str, response: Response, layout: Layout) -> None:
    """Warn of point masses and coarse grids that the options take for a density's peaks."""
    pooled, options, tally = response.pooled, response.options, response.pooled.tally
    if response.is_discrete:
        if isinstance(options.point_masses, str):
            warn(
                f"{name} takes only {len(tally.values)} values, which are all point masses: "
                "probabilities, quantiles and moments are as usual, but pdf is zero. If the values "
                "are rounded and you want the density behind them, pass point_masses=None.",
                DiscreteDataWarning,
            )
        return
    if options.rounding is not None or not tally.is_tie.any():
        return
    if len(pooled.rows) == 2 and len(response.masses) == 0:
        warn(
            f"{name} takes only two values, which give their shares but no shape. Model the "
            "shares instead, for example with statsmodels' Logit.",
            DiscreteDataWarning,
        )
        return
    messages, share = [], tally.tied.max() / pooled.size
    is_missed = share >= 0.1 and not isinstance(options.point_masses, str)
    if is_missed and len(found := find_point_masses(pooled, response.source)):
        value = found[np.abs(found - tally.values[tally.tied.argmax()]).argmin()]
        share = tally.tied[np.abs(tally.values - value).argmin()] / pooled.size
        rows = f"the other rows of {name}" if len(response.masses) else name
        messages.append(
            f"{share:.0%} of {rows} equals {value:.10g}, so the height of the density's peak there "
            f"is arbitrary. Pass point_masses={np.union1d(found, response.masses).tolist()}, or "
            "mark censored rows with Interval(lower, upper)."
        )
    if options.ties == "exact" and (step := _coarse_step(pooled, layout)):
        gaps = np.diff(tally.values)
        remedy = "Use ties='auto' with smoothing='adaptive'"
        if np.allclose(gaps / step, np.maximum(np.rint(gaps / step), 1), rtol=0, atol=1e-3):
            remedy += f", or pass rounding={step:.6g}"
        messages.append(
            f"{name} takes {len(tally.values)} distinct values, about {step:.4g} apart, which is "
            f"coarser than the knots, so the density may be a comb of spikes. {remedy}."
        )
    if messages:
        warn(" ".join(messages), DiscreteDataWarning)


def warn_if_comb(data: ModelData, pooled: Pooled, estimate: Estimate) -> None:
    """Warn where the published estimator has drawn peaks on heaps."""
    tally, basis = pooled.tally, estimate.layout.basis
    rest = ~np.isin(tally.values, basis.masses)
    if tally.repeats < tuning.FEWEST_REPEATS or np.count_nonzero(rest) < 3:
        return
    if _coarse_step(pooled, estimate.layout):
        return  # said when the model was built
    grid = basis.continuous.quadrature()[0]
    density = basis.pdf(grid) @ estimate.typical_weights
    values = tally.values[rest]
    peaks = false_peaks(values, tally.weights[rest], grid, density, tally.variances[rest])
    if len(peaks) > 1:
        warn(
            f"The density of {data.response_name} has {len(peaks)} peaks that repeated values "
            f"have made, such as that at {values[peaks[0]]:.6g}. The default, "
            "smoothing='adaptive', estimates the density behind them.",
            DiscreteDataWarning,
        )


def warn_if_counts_are_traced(data: ModelData, estimate: Estimate) -> bool:
    """Warn, and return True, where large frequency weights do not behave as counts of rows.

    They are then likely to be sampling weights.
    """
    average = data.group_weights.sum() / data.n_rows
    if data.weight_kind != "frequency" or average <= 20:
        return False
    edf, noise = estimate.column_edf[0], estimate.dispersion.of_baseline(estimate.penalty)
    ties = estimate.layout.ties
    if edf > estimate.layout.basis.size / 2 and ties.repeats == 1:
        seen = f"the density follows single rows (edf {edf:.0f})"
    elif noise > ties.repeats / 2 and ties.least_noise == 1:
        seen = "the rows vary as single observations would, so standard errors are far too small"
    else:
        return False
    warn(
        f"Each row counts {average:.3g} times on average, but {seen}. If the weights are "
        "population sizes, pass them as sampling_weights.",
        DiscreteDataWarning,
    )
    return True


def warn_if_rounded_before_transform(data: ModelData, rounding: float | None) -> None:
    """Warn where `rounding` seems meant for the column, but applies to a transform of it."""
    if rounding is None or len(data.design.ends) > 1 or data.design.ends[0].column is not None:
        return

    def is_off_grid(rows: Rows) -> bool:
        steps = (rows.y - rows.y[0]) / rounding
        return bool((np.abs(steps - np.rint(steps)) > 0.1).any())

    assert data.rows is not None
    if data.rows.reduce(is_off_grid, operator.or_):
        warn(
            f"rounding={rounding:g} applies to {data.response_name}, whose values are not in steps "
            "of that width. If the column was rounded before the transform, transform the ends "
            "instead, as in Interval(np.log(y - 0.5), np.log(y + 0.5)).",
            DiscreteDataWarning,
        )


def warn_if_piled_at_an_end(
    data: ModelData, pooled: Pooled, rounding: float | None, masses: np.ndarray
) -> None:
    """Warn where most of a group is rounded to the lowest or the highest value.

    The data then do not say where in that value's cell those rows lie.
    """
    if rounding is None:
        return
    assert data.rows is not None
    count, ends = len(data.group_design), (pooled.low, pooled.high)
    is_judged = (data.group_rows >= _JUDGED_ROWS) & (data.sketch is None)

    def at_ends(rows: Rows) -> np.ndarray:
        weights = rows.each_weight * (rows.is_exact & ~rows.at(masses))
        return np.array([np.bincount(rows.group, weights * (rows.y == end), count) for end in ends])

    piled = data.rows.reduce(at_ends, operator.add)
    shares = piled / data.group_weights * is_judged
    shares = np.maximum(shares.max(axis=1), piled.sum(axis=1) / data.group_weights.sum())
    if shares.max() > 0.5:
        warn(
            f"{shares.max():.0%} of {'a group' if count > 1 else 'the rows'} have "
            f"{data.response_name} = {ends[shares.argmax()]:.10g}, the end of its range. Under "
            f"rounding={rounding:g} the smoothing alone places them within that cell, so means "
            "and quantiles may be biased. For counts and scores, leave out rounding.",
            DiscreteDataWarning,
        )


def _coarse_step(pooled: Pooled, layout: Layout) -> float:
    """Return the step of a grid that is coarser than the knots, or zero."""
    tally, gaps = pooled.tally, np.diff(pooled.tally.values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    apart = tally.is_tie & (tally.weights >= 3) & (nearest > layout.spacing(tally.values))
    is_coarse = np.count_nonzero(apart) >= 2 and tally.weights[apart].sum() > 0.3 * pooled.size
    return float(np.median(nearest[apart])) if is_coarse else 0.0
