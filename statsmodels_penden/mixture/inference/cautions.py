"""Warnings that a result rests on a rejected formula, or on too few rows in a tail."""

from __future__ import annotations

import numpy as np

from ..._warn import warn
from ...exceptions import MisfitWarning, ThinTailWarning
from ..recorded.measures import Measured
from ..recorded.misfit import Check, smallest_pvalue
from .record import Fit

#: With fewer rows expected beyond a quantile, its 95% interval is open on that side.
ROWS_TO_BOUND = 3.84
# In standard errors. Such a bias lowers the coverage of a 95% interval to 83%.
_TOLERATED_SHIFT = 1.0


def missed(check: Check) -> str:
    """Say what a check looks for."""
    if len(check.covariates) == 2:
        return f"an interaction of {' and '.join(check.covariates)} in the {check.aspect}"
    return f"a curve in {check.covariates[0]} in the {check.aspect}"


def remedy(fit: Fit, check: Check) -> str:
    """Return a change to the formula that would follow what the check has found."""
    design = fit.data.design
    quoted = [name if name.isidentifier() else f"Q({name!r})" for name in check.covariates]
    own = [
        [term for term, used in design.term_variables.items() if used == {name}]
        for name in check.covariates
    ]
    if len(own) == 2:
        return "add " + ":".join([*terms, name][0] for terms, name in zip(own, quoted, strict=True))
    # The covariate may have a spline already.
    width = sum(len(design.terms[term]) for term in own[0])
    return f"use bs({quoted[0]}, df={max(width + 3, 4)}) for {quoted[0]}"


def largest_shift(measured: Measured, signs: np.ndarray) -> float:
    """Return the most that mending the formula moves a combination, in its standard errors."""
    shifts, se = np.abs(signs @ measured.shifts), measured.combined_se(signs)
    # Beyond the last rows a standard error is zero, and says nothing.
    seen = np.nan_to_num(se) > 1e-6 * np.nanmax(se, axis=-1, keepdims=True, initial=0)
    return float(np.max(shifts[seen] / se[seen], initial=0))


def warn_if_misfit(fit: Fit, shift: float) -> None:
    """Warn if a `largest_shift` is more than adding any useful covariate would give by chance."""
    checks, mending = fit.misfit.checks, fit.misfit.mending
    if mending is None or shift < _TOLERATED_SHIFT * np.sqrt(1 + 9 * mending.explained):
        return
    pvalue = smallest_pvalue(checks)
    warn(
        f"The data reject the formula (p {'< 1e-16' if pvalue < 1e-16 else f'= {pvalue:.1g}'}): it "
        f"misses {missed(checks[0])}. Mending it would move these results by up to {shift:.1f} "
        f"standard errors. In the formula, {remedy(fit, checks[0])}; see test_fit().",
        MisfitWarning,
    )


def warn_if_thin(levels: np.ndarray, sizes: np.ndarray, fewest: float) -> None:
    """Warn if under `fewest` of the effective rows `sizes` lie beyond the quantile at a level."""
    tails = np.minimum(levels, 1 - levels)
    beyond = sizes * tails / (1 - tails)
    if beyond.min() < fewest:
        worst = beyond.argmin()
        warn(
            f"The tail beyond the {100 * levels[worst]:.6g}% quantile is too thin: it holds about "
            f"{beyond[worst]:.2g} effective rows. The data cannot bound the quantile on that side, "
            "and its standard error may be too small. Ask for one nearer the middle, or merge "
            "groups.",
            ThinTailWarning,
        )
