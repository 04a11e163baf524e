"""What a heap at a cutoff, too small to be sure of, adds to the error of a jump."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.rows import Rows
from ..fit.blocks import Reading
from ..fit.estimate import Estimate
from ..fit.problem import Problem


def allow_for_unseen_heaps(
    problem: Problem, estimate: Estimate, relaxed: Estimate, cutoffs: np.ndarray
) -> Estimate:
    """Return `relaxed`, with the pull of the rows that may be a heap added to its errors.

    Those are the rows of the cutoff's own cell, beyond what `estimate` would expect without them.
    """
    sample, basis = problem.sample, problem.layout.basis.continuous
    part, reading = sample.part(problem.layout), Reading(problem.layout, sample.rounding)
    totals = np.bincount(problem.rows.group, problem.rows.weights, len(sample.design))

    def summed_score(fitted: Estimate, rows: Rows) -> np.ndarray:
        scores, levels = problem.scores(fitted.all_theta), fitted.levels
        summand = scores(part) if levels is None else scores.profile(levels.regression, part)
        [(_, [total])] = summand.by_unit(rows, np.zeros(len(rows), np.intp))
        return total

    for rows, cell in _cells_at(cutoffs, part.rows, reading):
        counts = totals @ estimate.weights(sample.design)[:, : basis.size]
        expected = counts @ np.diff(basis.cdf(cell), axis=0)[0]
        observed = rows.each_weight @ sample.group_scale[rows.group]
        if observed > expected:
            # The fit has followed the cell's count, and so hides this share of any excess.
            score = summed_score(estimate, rows) / observed
            leverage = expected * (score @ estimate.posterior_covariance @ score + 1 / problem.size)
            residual = 1 - expected / observed
            pull = residual / max(1 - leverage, residual) * summed_score(relaxed, rows)
            relaxed = replace(relaxed, meat=relaxed.score_variance + np.outer(pull, pull))
    return relaxed


def _cells_at(
    cutoffs: np.ndarray, rows: Rows, reading: Reading
) -> Iterator[tuple[Rows, np.ndarray]]:
    """Yield the rows of each recorded value whose cell reaches a cutoff, and the cell's ends."""
    if rows.upper is not None:
        rows = rows[rows.is_exact]
    cells = reading.intervals(rows)
    if cells.upper is None:
        return
    # Bins and cells have rounding error.
    slack = 1e-3 * (cells.upper - cells.y)
    for cutoff in cutoffs:
        reaches = (cells.y - slack < cutoff) & (cutoff < cells.upper + slack)
        is_above = rows.y + slack > cutoff
        for chosen in filter(np.any, (reaches & is_above, reaches & ~is_above)):
            yield rows[chosen], np.array([cells.y[chosen].min(), cells.upper[chosen].max()])
