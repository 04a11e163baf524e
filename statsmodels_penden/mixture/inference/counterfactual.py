"""Averaged densities, and curves made from several of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import DataError
from ..censoring import Limits
from ..covariates import read_one_row, require_covariate
from ..distribution import MixtureDistribution
from ..values import evaluate
from .bands import Prediction, read_request
from .curves import DIFFERENCE, SINGLE, Request
from .populations import Population, given_population, require_groups, sample_population
from .record import Fit


class Counterfactual(MixtureDistribution):
    """The density averaged over a population of covariate rows, as a distribution."""

    def __init__(self, fit: Fit, population: Population) -> None:
        limits = population_limits(fit, [population])
        super().__init__(fit.basis, population.weights(fit.estimate), limits)
        self._fit, self._population = fit, population

    def get_prediction(self, at: Any, which: str = "pdf") -> Prediction:
        """Return the "pdf", "cdf", "quantile" or "mass" at `at`, with standard errors and bands.

        These include the sampling error of the covariates.
        """
        return predict_populations(self._fit, [self._population], SINGLE, at, which)


def population_limits(fit: Fit, populations: Sequence[Population]) -> Limits:
    """Return, for each population, the range within which all its rows are identified."""
    each = [fit.censoring.limits(p.design[p.totals > 0]).common() for p in populations]
    return Limits(np.hstack([one.bottom for one in each]), np.hstack([one.top for one in each]))


def predict_populations(
    fit: Fit,
    populations: Sequence[Population],
    signs: np.ndarray,
    at: Any,
    which: str,
    labels: pd.DataFrame | None = None,
) -> Prediction:
    """Return the combinations `signs` of the populations' curves, one for each row of `labels`."""
    points, which = read_request(fit.basis, at, which)
    limits = population_limits(fit, populations)
    if fit.censoring.tables:
        weights = np.array([population.weights(fit.estimate) for population in populations])
        values = evaluate(fit.basis, weights, points, which)
        limits.check_values(which, points, values)
    labels = pd.DataFrame(index=pd.RangeIndex(1)) if labels is None else labels
    return Prediction(Request(fit, populations, limits, signs, points, which), labels)


def counterfactual(
    fit: Fit, data: Any, assign: Mapping[str, Any] | None, weights: Any
) -> Counterfactual:
    """Average over the rows of `data`, or of the sample."""
    if assign is not None and not isinstance(assign, Mapping):
        raise TypeError(f"assign must be a dict of columns and values, not {assign!r}.")
    assign, sample = dict(assign or {}), fit.data
    for name, value in assign.items():
        require_covariate(fit.data, name, "assign")
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise DataError(
                f"assign needs one value, not missing, for {name!r}. To change it row by "
                "row, pass the changed frame as data."
            )
    if data is not None:
        clustered = not fit.sampling.is_independent
        return Counterfactual(fit, given_population(sample, data, assign, weights, clustered))
    if weights is not None:
        raise TypeError("weights are for the rows of data; the sample keeps its own.")
    return Counterfactual(fit, sample_population(sample, assign))


def contrast(fit: Fit, first: Any, second: Any, at: Any, which: str) -> Prediction:
    """Return `second` minus `first`."""
    return predict_populations(fit, read_pair(fit, first, second), DIFFERENCE, at, which)


def decompose(fit: Fit, by: str, at: Any, which: str) -> Prediction:
    """Return the total gap between two levels, its composition part and its structure part."""
    require_covariate(fit.data, by, "by")
    data = fit.data
    column = require_groups(data)[by]
    levels = column.drop_duplicates().sort_values().tolist()
    if len(levels) != 2:
        raise DataError(
            f"decompose compares two levels, but {by!r} has {len(levels)}. Fit the model to "
            "two of them with subset=, or use counterfactual() and contrast()."
        )
    in_first = (column == levels[0]).to_numpy(bool)
    populations = [
        sample_population(data, {}, in_first),
        sample_population(data, {by: levels[0]}, ~in_first),
        sample_population(data, {}, ~in_first),
    ]
    signs = np.array([[-1.0, 0, 1], [-1, 1, 0], [0, -1, 1]])
    labels = pd.DataFrame({"component": ["total", "composition", "structure"]})
    return predict_populations(fit, populations, signs, at, which, labels)


def read_pair(fit: Fit, first: Any, second: Any) -> list[Population]:
    """Read the two sides of a comparison: covariate rows or counterfactuals."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        # A gap in something that the model leaves out would read as "no difference".
        differing = [k for k in first if not np.array_equal(first[k], second.get(k, first[k]))]
        if differing and set(differing).isdisjoint(fit.data.design.variables):
            require_covariate(fit.data, differing[0], "first")
    populations = []
    for name, given in (("first", first), ("second", second)):
        if not isinstance(given, Counterfactual):
            row = read_one_row(fit.data, given, name)
            populations.append(Population(row.frame, row.design, np.ones(1)))
        elif given._fit.estimate is fit.estimate:  # noqa: SLF001
            populations.append(given._population)  # noqa: SLF001
        else:
            raise DataError(f"{name} is a counterfactual of another fit; make it from this one.")
    return populations
