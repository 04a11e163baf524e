"""The tests of equality and dominance, from what the caller gives to their outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import one_of
from ...exceptions import DataError
from ..covariates import level_labels, read_covariates
from ..null_distributions import maximum_pvalue, read_seed
from ..recorded.misfit import smallest_pvalue
from .cautions import remedy
from .counterfactual import population_limits, read_pair
from .curves import DIFFERENCE
from .delta import linearize
from .equality import Comparison, comparison_points, warn_if_few_rows
from .outcomes import DominanceTest, EqualityTests, FitTest, TermTests
from .populations import joint_mixtures
from .record import Fit

_ADJUSTMENTS = (
    "holm",
    "bonferroni",
    "sidak",
    "holm-sidak",
    "simes-hochberg",
    "hommel",
    "fdr_bh",
    "fdr_by",
)


def equality_tests(fit: Fit, exog: Any, adjust: str | None, rng: Any) -> EqualityTests:
    """Compare the covariate rows in pairs, and all at once."""
    if adjust is not None:
        one_of("adjust", adjust, _ADJUSTMENTS)
    covariates = read_covariates(fit.data, exog)
    design, labels = covariates.design, covariates.labels
    if len(design) < 2:
        raise DataError(
            f"test_equal needs at least two groups, but there is {len(design)}. Put a factor "
            "in the formula, and give exog, if at all, several rows."
        )
    if np.isnan(design).any():
        raise DataError("exog has a missing value.")
    if exog is not None and covariates.frame.shape[1]:
        labels = level_labels(covariates.frame)
    warn_if_few_rows(fit.data, design)
    groups = Comparison(fit.tested, design, fit.censoring.limits(design), read_seed(rng))
    return EqualityTests(labels, groups, adjust)


def term_tests(fit: Fit) -> TermTests:
    """Test each term of the formula."""
    if fit.terms:
        fit.warn_if_held_back("tests of the terms")
    return TermTests(fit.terms)


def dominance_test(fit: Fit, first: Any, second: Any, rng: Any) -> DominanceTest:
    """Test that the distribution function of `first` is nowhere above that of `second`."""
    pair, tested = read_pair(fit, first, second), fit.tested
    warn_if_few_rows(fit.data, np.array([one.shares @ one.design for one in pair]))
    points = comparison_points(tested.layout.basis, population_limits(fit, pair))
    mixtures = joint_mixtures(fit, pair, tested, tested.sandwich)
    gaps = linearize(mixtures, -DIFFERENCE, points, "cdf")
    statistic = max(float(gaps.values.max()), 0.0)
    covariance = gaps.curve_covariance(0, np.arange(len(points)))
    pvalue = maximum_pvalue(statistic, covariance, tested.df, read_seed(rng), False)
    return DominanceTest(statistic, pvalue)


def fit_test(fit: Fit) -> FitTest:
    """Test the formula, and list for each covariate what it most clearly misses."""
    checks, rows = fit.misfit.checks, {}
    for name in fit.data.design.variables:
        if own := [check for check in checks if name in check.covariates]:
            first = own[0]
            others = [f"with {other}" for other in first.covariates if other != name]
            misfit = f"{first.aspect}, {[*others, 'curve'][0]}"
            rows[name] = (
                first.statistic,
                first.df,
                smallest_pvalue(own),
                misfit,
                remedy(fit, first),
            )
    columns = ["statistic", "df", "pvalue", "largest misfit", "remedy"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="covariate"), columns)
    return FitTest(smallest_pvalue(checks), table)
