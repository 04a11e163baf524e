"""Settle the knots: from the options where they say, and otherwise from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._data.rows import Rows
from ...exceptions import DataError, ModelSizeError
from ..fit.binning import bin_rows
from ..fit.problem import Problem
from ..fit.sample import Sample
from ..fit.smoothing import Smoothed, probe_rougher, select_adaptive
from ..fit.terms import Terms
from ..layout import End, Layout, Warp, breakpoint_layout, gaussian_layout, spaced_layout
from ..options import Options
from .outliers import reach_outliers, without_outliers
from .pooled import Pooled
from .warps import linear_warp, normalizing_warp, sinh_warp

MAX_PARAMS = 6000
# The automatic size aims below this many parameters, but never below the smallest size.
_COMFORTABLE_PARAMS = 2000
_SMALLEST_SIZE, _LARGEST_SIZE = 21, 161
# Large samples try more components than this, and keep them if they add this much.
_USUAL_SIZE, _FINE_COST = 57, 3.0
# What a steep end, and a curved coordinate, must add to the selection criterion.
_EDGE_COST, _CURVE_COST = 3.0, 0.5
# The terms need more freedom in a coordinate in which the pooled sample does.
_TERMS_EDF_COST = 0.6
# A jump lies about one gap between observations beyond the last one.
_RAMP_GAPS = 2.2
# The widths of the sinh spacings that "auto" tries, in interquartile ranges.
_SINH_WIDTHS = (2.0, 0.4)
# With fewer rows, the likeliest spacing crowds the knots around one of them and makes a spike.
_FEWEST_TO_WARP = 10


@dataclass(frozen=True)
class _Plan:
    """A way to place knots, at any size."""

    name: str
    warp: Warp
    steep: tuple[bool, bool] = (False, False)


def check_size(options: Options, n_columns: int) -> None:
    """Refuse a model with more parameters than the dense solver can hold."""
    size = options.fixed_size or _SMALLEST_SIZE
    if (size - 1) * n_columns > MAX_PARAMS:
        raise ModelSizeError(
            f"The model has {(size - 1) * n_columns:,} parameters ({n_columns} design columns "
            f"times {size - 1} free components); the limit is {MAX_PARAMS:,}. Merge levels, drop "
            "interactions, or lower n_basis."
        )


def place_knots(sample: Sample, pooled: Pooled, options: Options) -> Layout:
    """Return the layout that the options ask for, or that suits the data."""
    if not isinstance(options.knots, str):
        return _given_layout(options.knots, pooled, options)
    p = sample.design.shape[1]
    if (size := options.fixed_size) is not None:
        plan = _Plan("equal", linear_warp(pooled))
        if options.knots != "equal":
            plan = _best_trial(size, pooled, options, p).plan
        return _layout(plan, size, pooled, options)

    bulk = (
        without_outliers(pooled, sample.source, sample.sampling_weights)
        if options.knots == "auto" and options.basis == "bspline"
        else pooled
    )
    largest = int(np.clip(_COMFORTABLE_PARAMS // p + 1, _SMALLEST_SIZE, _LARGEST_SIZE))
    least = options.min_size + 2 * options.border + 2
    size = int(np.clip(41 * (bulk.size / 100) ** (1 / 9), 31, 101))
    if options.rounding is not None:
        # Rounded values say nothing about finer detail than this.
        finest = int(min(2 * (bulk.high - bulk.low) / options.rounding, _LARGEST_SIZE)) + least + 2
        size, largest = min(size, finest), min(largest, finest)
    size = max(size, least)
    best = _best_trial(size, bulk, options, p)
    plan, problem = best.plan, best.problem
    edf = probe_rougher(problem.likelihood, problem.penalty, best.fit).history[-1].edf

    def layout_of(size: int) -> Layout:
        layout = _layout(plan, size, bulk, options)
        if bulk is pooled:
            return layout
        return reach_outliers(layout, bulk, pooled, options) or _layout(plan, size, pooled, options)

    if p == 1 and size > 1.1 * _USUAL_SIZE and least < _USUAL_SIZE:
        usual = _Trial.of(plan, _USUAL_SIZE, bulk, options).fit.history[-1]
        fine = best.fit.history[-1]
        size = _USUAL_SIZE if usual.criterion > fine.criterion - _FINE_COST else size
    # With covariates every component costs p parameters, so take no more than the shape needs.
    size = max(min(max(int(3 * edf) + 12, size if p == 1 else 25), largest), least)
    layout = layout_of(size)
    if p == 1:
        return layout
    needed = min(int(size * _refinement(sample.reduced(layout), sample.design, layout)), largest)
    return layout if needed <= size else layout_of(needed)


def _given_layout(breaks: np.ndarray, pooled: Pooled, options: Options) -> Layout:
    if pooled.low < breaks[0] or pooled.high > breaks[-1]:
        raise DataError(
            f"The knots run from {breaks[0]:g} to {breaks[-1]:g}, but the data from "
            f"{pooled.low:g} to {pooled.high:g}. The knots must cover the data."
        )
    layout = breakpoint_layout(breaks, options.order, options.support)
    low, high = layout.basis.support
    if (pooled.open_share(0) and low >= pooled.low) or (
        pooled.open_share(1) and high <= pooled.high
    ):
        raise DataError("The knots must reach beyond the values at which rows are censored.")
    return layout


def _best_trial(size: int, pooled: Pooled, options: Options, p: int) -> _Trial:
    """Fit the pooled sample under several plans; return the best trial."""

    def merit(trial: _Trial) -> float:
        update, plan = trial.fit.history[-1], trial.plan
        cost = _EDGE_COST * sum(plan.steep) + _CURVE_COST * plan.warp.curved
        return update.criterion - cost - _TERMS_EDF_COST * update.edf * (p > 1)

    def best_of(plans: list[_Plan]) -> _Trial:
        return max((_Trial.of(plan, size, pooled, options) for plan in plans), key=merit)

    equal = _Plan("equal", linear_warp(pooled))
    if options.knots == "sinh":
        return best_of([_Plan("sinh", sinh_warp(pooled))])
    if options.basis == "gaussian" or pooled.size < _FEWEST_TO_WARP:
        return best_of([equal])
    best = best_of(_with_steep_ends(equal, (True, True), pooled))
    warps = [normalizing_warp(pooled), *(sinh_warp(pooled, width) for width in _SINH_WIDTHS)]
    plans = [_with_steep_ends(_Plan("sinh", warp), best.plan.steep, pooled) for warp in warps]
    return max(best, *map(best_of, plans), key=merit)


def _with_steep_ends(plan: _Plan, allowed: tuple[bool, bool], pooled: Pooled) -> list[_Plan]:
    """Add the variants that fall steeply at an allowed end where the data are still dense."""
    share = min(max(4 / pooled.size, 0.01), 0.4)
    low, inner_low, inner_high, high = plan.warp(pooled.quantile([0, share, 1 - share, 1]))
    dense = np.array([inner_low - low, high - inner_high]) < 0.04 * (high - low)
    choices = [
        (False, True) if allowed[side] and dense[side] and not pooled.open_share(side) else (False,)
        for side in (0, 1)
    ]
    return [replace(plan, steep=(below, above)) for below in choices[0] for above in choices[1]]


@dataclass(frozen=True)
class _Trial:
    """A quick adaptive fit of the pooled sample under one plan."""

    plan: _Plan
    problem: Problem
    fit: Smoothed

    @classmethod
    def of(cls, plan: _Plan, size: int, pooled: Pooled, options: Options) -> _Trial:
        layout, rows = _layout(plan, size, pooled, options), pooled.rows
        if len(rows) > 12 * size:
            [rows] = bin_rows(rows, 1, layout.basis.edges)
        sample = Sample(rows, np.ones((1, 1)), Terms({}, {}), 1.0, 0, options.rounding, False)
        problem = Problem(sample, layout, options.penalty_order, adaptive=True)
        start = problem.start()
        fit = select_adaptive(problem.likelihood, problem.penalty, start, problem.size, 20, 0.03)
        return cls(plan, problem, fit)


def _layout(plan: _Plan, size: int, pooled: Pooled, options: Options) -> Layout:
    low, high = (_end(side, plan, size, pooled, options) for side in (0, 1))
    if (high.value - low.value) / size < 16 * np.spacing(max(abs(low.value), abs(high.value))):
        raise DataError(
            f"The response varies only in its last digits, from {low.value!r} to {high.value!r}: "
            "it is constant for the purpose of a density."
        )
    if options.basis == "gaussian":
        return gaussian_layout(low, high, size)
    steep = [word for word, end in (("lower", low), ("upper", high)) if end.ramp]
    name = plan.name + ("", f", steep {''.join(steep)} end", ", steep ends")[len(steep)]
    return spaced_layout(plan.warp, low, high, size, options.order, name)


def _end(side: int, plan: _Plan, size: int, pooled: Pooled, options: Options) -> End:
    """Decide one end of the knots: side 0 is the lower."""
    outward, bound, warp = (-1, 1)[side], options.support[side], plan.warp
    half = (options.rounding or 0.0) / 2
    ends = np.array([pooled.low - half, pooled.high + half])
    value, span = float(ends[side]), float(np.diff(warp(ends))[0])
    if censored := pooled.open_share(side):
        # Leave room for the censored mass, about as much as a normal tail would take.
        value = float(warp.inverse(warp(value) + outward * span * min(0.25 + 1.5 * censored, 1.0)))
    border = options.border
    step = span / (size - options.order + 1 - 2 * border)
    if plan.steep[side]:
        rank = max(5.0, np.sqrt(pooled.size) / 2)
        share = min(rank / pooled.size, 0.5)
        gap = abs(value - pooled.quantile([(share, 1 - share)[side]])[0]) / rank
        width = abs(float(warp.inverse(warp(value) + outward * step)) - value)
        ramp = max(min(_RAMP_GAPS * gap, 2 * width), 1e-4 * width, 64 * np.spacing(abs(value)))
        return End(value, 0, ramp) if 2 * ramp < outward * (bound - value) else End(bound, 0, 0.0)
    reach = warp(value) + outward * 2 * step * (options.order + border)
    return End(value, border) if outward * (warp(bound) - reach) > 0 else End(bound, 0, 0.0)


def _refinement(rows: Rows, design: np.ndarray, layout: Layout) -> float:
    """Return the factor that brings the knots within 0.6 of the narrowest conditional sd."""
    means = layout.basis.means
    upper = rows.y if rows.upper is None else rows.upper
    ends = np.interp([rows.y, upper], means, np.arange(len(means)))
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    place, blur = ends.mean(axis=0), np.diff(ends, axis=0)[0] ** 2 / 12
    totals, first, second = (
        np.bincount(rows.group, weights * values, len(design))
        for values in (1, place, place**2 + blur)
    )
    centres = first / totals
    variances = second / totals - centres**2
    root = np.sqrt(totals)
    standard = design * root[:, None] / np.abs(design).max(axis=0)
    misfit = centres * root - standard @ np.linalg.lstsq(standard, centres * root, rcond=None)[0]
    residual = (totals @ variances + misfit @ misfit) / totals.sum()
    narrowest = variances[(totals >= 20) & (variances > 1e-6)].min(initial=residual)
    return 1 / (0.6 * np.sqrt(max(narrowest, 1e-6)))
