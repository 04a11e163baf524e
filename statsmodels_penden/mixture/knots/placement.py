"""Settle the knots: from the options where they say, and otherwise from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...exceptions import DataError, ModelSizeError
from .. import tuning
from ..fit.binning import bin_rows
from ..fit.dispersion import Noise
from ..fit.problem import Problem
from ..fit.sample import Sample
from ..fit.smoothing import Smoothed, probe_rougher, select_adaptive
from ..fit.terms import Terms
from ..layout import End, Layout, Warp, breakpoint_layout, gaussian_layout, spaced_layout
from ..options import Options
from .group_spread import Spread
from .outliers import bulk_range, reach_outliers
from .pooled import Pooled
from .response import Response
from .warps import crowded_place, linear_warp, normalizing_warp, sinh_warp

MAX_PARAMS = 6000
# The automatic size aims below this many parameters, but never below the smallest size.
_COMFORTABLE_PARAMS = 2000
_SMALLEST_SIZE, _LARGEST_SIZE = 21, 161


@dataclass(frozen=True)
class _Plan:
    """A way to place knots, at any size."""

    name: str
    warp: Warp
    steep: tuple[bool, bool] = (False, False)
    flat: bool = False
    n_foci: int = 0

    def focused(self, place: tuple[float, float], flat: bool) -> _Plan:
        return replace(
            self, name="sinh", warp=self.warp.focused(*place), flat=flat, n_foci=self.n_foci + 1
        )


def check_size(options: Options, n_columns: int) -> None:
    """Refuse a model with more parameters than the dense solver can hold."""
    size = options.fixed_size or _SMALLEST_SIZE
    if (size - 1) * n_columns > MAX_PARAMS:
        raise ModelSizeError(
            f"The model has {(size - 1) * n_columns:,} parameters ({n_columns} design columns "
            f"times {size - 1} free components); the limit is {MAX_PARAMS:,}. Merge levels, drop "
            "interactions, or lower n_basis."
        )


def place_knots(sample: Sample, response: Response) -> Layout:
    """Return the layout that the options ask for, or that suits the data."""
    pooled, options, p = response.pooled, response.options, sample.design.shape[1]

    def completed(layout: Layout) -> Layout:
        return layout.with_ties(pooled.ties).with_point_masses(response.masses)

    if not isinstance(options.knots, str):
        return completed(_given_layout(options.knots, pooled, options))
    if response.is_discrete:
        # No row loads on these components, so their weights go to zero.
        size = options.fixed_size or options.min_size + 2
        return completed(_layout(_Plan("equal", linear_warp(pooled)), size, pooled, options))
    if (size := options.fixed_size) is not None:
        plan = _Plan("equal", linear_warp(pooled))
        if options.knots != "equal":
            plan = _best_trial(size, pooled, options, p).plan
        return completed(_layout(plan, size, pooled, options))

    bulk = pooled
    if options.knots == "auto" and options.basis == "bspline" and (cuts := bulk_range(pooled)):
        bulk = response.between(*cuts).pooled
    largest = int(np.clip(_COMFORTABLE_PARAMS // p + 1, _SMALLEST_SIZE, _LARGEST_SIZE))
    least = options.min_size + 2 * options.border + 2
    size = int(np.clip(tuning.SIZE_AT_100 * (bulk.size / 100) ** tuning.SIZE_POWER, 31, 101))
    if options.rounding is not None:
        # Rounded values say nothing about finer detail than this.
        finest = (
            int(
                min(
                    tuning.KNOTS_PER_CELL * (bulk.high - bulk.low) / options.rounding, _LARGEST_SIZE
                )
            )
            + least
            + 2
        )
        size, largest = min(size, finest), min(largest, finest)
    size = max(size, least)
    best = _best_trial(size, bulk, options, p)
    plan, problem = best.plan, best.problem
    edf = probe_rougher(problem.likelihood, problem.penalty, best.fit).history[-1].edf

    def layout_of(plan: _Plan, size: int) -> Layout:
        layout = _layout(plan, size, bulk, options)
        if bulk is not pooled:
            layout = reach_outliers(layout, bulk, pooled, options) or _layout(
                plan, size, pooled, options
            )
        return completed(layout)

    if p == 1 and size > 1.1 * tuning.USUAL_SIZE and least < tuning.USUAL_SIZE:
        usual = _Trial.of(plan, tuning.USUAL_SIZE, bulk, options).fit.history[-1]
        fine, noise = best.fit.history[-1], best.dispersion
        size = tuning.USUAL_SIZE if usual.criterion(noise) > fine.criterion(noise) - 3 else size
    # With covariates every component costs p parameters, so take no more than the shape needs.
    size = max(
        min(
            max(
                int(tuning.SIZE_PER_EDF * edf) + 12, size if p == 1 else tuning.SIZE_WITH_COVARIATES
            ),
            largest,
        ),
        least,
    )
    size = max(size, min(_size_for(plan, size, bulk, options), largest))
    layout = layout_of(plan, size)
    if p == 1:
        return layout
    for _ in range(tuning.MOST_FOCI + 1):
        spread = Spread.of(sample, layout)
        needed = int(size * tuning.KNOTS_PER_SD / spread.narrowest)
        if (
            needed <= min(largest, 3 * size)
            or spread.place is None
            or _ == tuning.MOST_FOCI
            or options.knots != "auto"
            or options.basis != "bspline"
        ):
            break
        plan = plan.focused(spread.place, tuning.GROUP_FLAT)
        layout = layout_of(plan, size)
    needed = min(needed, largest)
    return layout if needed <= size else layout_of(plan, needed)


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

    def merit(trial: _Trial, dispersion: float) -> float:
        update, plan = trial.fit.history[-1], trial.plan
        cost = (
            tuning.EDGE_COST * sum(plan.steep)
            + tuning.CURVE_COST * plan.warp.curved
            + tuning.FOCUS_COST * plan.n_foci
        )
        return update.criterion(dispersion) - cost - tuning.TERMS_EDF_COST * update.edf * (p > 1)

    trials: list[_Trial] = []

    def best_with(plans: list[_Plan]) -> _Trial:
        trials.extend(
            _Trial.of(plan, _size_for(plan, size, pooled, options), pooled, options)
            for plan in plans
        )
        # A poor plan leaves misfit that looks like noise.
        dispersion = min(trial.dispersion for trial in trials)
        return max(trials, key=lambda trial: merit(trial, dispersion))

    equal = _Plan("equal", linear_warp(pooled))
    if options.knots == "sinh":
        return best_with([_Plan("sinh", sinh_warp(pooled))])
    if options.basis == "gaussian" or pooled.size < tuning.FEWEST_TO_WARP:
        return best_with([equal])
    steep = best_with(_with_steep_ends(equal, (True, True), pooled)).plan.steep
    warps = [normalizing_warp(pooled)] * tuning.NORMALIZE + [
        sinh_warp(pooled, width) for width in tuning.SINH_WIDTHS
    ]
    best = best_with(
        [plan for warp in warps for plan in _with_steep_ends(_Plan("sinh", warp), steep, pooled)]
    )
    plan = best.plan
    for _ in range(tuning.MOST_FOCI):
        edges = _layout(plan, _size_for(plan, size, pooled, options), pooled, options).basis.edges
        if (place := crowded_place(pooled, edges)) is None:
            break
        plan = replace(plan.focused(place, tuning.FLAT[0]), steep=(False, False))
        best = best_with(_with_steep_ends(plan, (True, True), pooled))
    return best


def _with_steep_ends(plan: _Plan, allowed: tuple[bool, bool], pooled: Pooled) -> list[_Plan]:
    """Add the variants that fall steeply at an allowed end where the data are still dense."""
    share = min(max(4 / pooled.size, 0.01), 0.4)
    low, inner_low, inner_high, high = plan.warp(pooled.quantile([0, share, 1 - share, 1]))
    dense = np.array([inner_low - low, high - inner_high]) < tuning.DENSE_END * (high - low)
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

    @property
    def dispersion(self) -> float:
        return self.fit.dispersion.of_baseline(self.problem.penalty)

    @classmethod
    def of(cls, plan: _Plan, size: int, pooled: Pooled, options: Options) -> _Trial:
        layout, rows = _layout(plan, size, pooled, options).with_ties(pooled.ties), pooled.rows
        if len(rows) > 12 * size:
            [rows] = bin_rows(rows, 1, layout)
        sample = Sample(rows, np.ones((1, 1)), Terms({}, {}), 1.0, 0, options.rounding, False)
        problem = Problem(sample, layout, options.penalty_order, adaptive=True)
        start = problem.start()
        fit = select_adaptive(
            problem.likelihood,
            problem.penalty,
            start,
            problem.size,
            20,
            0.03,
            Noise(pooled.ties.most_noise),
        )
        return cls(plan, problem, fit)


def _size_for(plan: _Plan, size: int, pooled: Pooled, options: Options) -> int:
    """Raise an automatic size where foci have stretched the coordinate."""
    if options.n_basis is not None or not plan.n_foci:
        return size
    length = np.diff(plan.warp([pooled.low, pooled.high]))[0]
    return max(size, min(int(length / tuning.FOCUS_STEP), _LARGEST_SIZE))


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
    return spaced_layout(plan.warp, low, high, size, options.order, name, plan.flat)


def _end(side: int, plan: _Plan, size: int, pooled: Pooled, options: Options) -> End:
    """Decide one end of the knots: side 0 is the lower."""
    outward, bound, warp = (-1, 1)[side], options.support[side], plan.warp
    ends = pooled.extent(options.rounding)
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
        ramp = max(
            min(tuning.RAMP_GAPS * gap, 2 * width), 1e-4 * width, 64 * np.spacing(abs(value))
        )
        return End(value, 0, ramp) if 2 * ramp < outward * (bound - value) else End(bound, 0, 0.0)
    reach = warp(value) + outward * 2 * step * (options.order + border)
    return End(value, border) if outward * (warp(bound) - reach) > 0 else End(bound, 0, 0.0)
