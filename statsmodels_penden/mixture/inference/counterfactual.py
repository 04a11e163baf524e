"""Averaged densities, and curves made from several of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..censoring import Limits
from ..distribution import MixtureDistribution
from ..values import evaluate
from .bands import SINGLE, Curves, Prediction, read_points
from .delta import Mixtures
from .populations import Population, joint_mixtures
from .state import InferenceState


class Counterfactual(MixtureDistribution):
    """The density averaged over a population of covariate rows, as a distribution."""

    def __init__(self, results: InferenceState, population: Population) -> None:
        estimate, limits = results._estimate, population_limits(results, [population])
        super().__init__(estimate.layout.basis, population.weights(estimate), limits)
        self._results, self._population = results, population

    def get_prediction(self, at: Any, which: str = "pdf") -> Prediction:
        """Return the "pdf", "cdf" or "quantile" at `at`, with standard errors and bands.

        These include the sampling error of the covariates.
        """
        labels = pd.DataFrame(index=pd.RangeIndex(1))
        return predict_populations(self._results, [self._population], SINGLE, labels, at, which)


def population_limits(results: InferenceState, populations: Sequence[Population]) -> Limits:
    """Return, for each population, the range within which all its rows are identified."""
    each = [results._censoring.limits(p.design[p.totals > 0]).common() for p in populations]
    return Limits(np.hstack([one.bottom for one in each]), np.hstack([one.top for one in each]))


def predict_populations(
    results: InferenceState,
    populations: Sequence[Population],
    signs: np.ndarray,
    labels: pd.DataFrame,
    at: Any,
    which: str,
) -> Prediction:
    """Return the combinations `signs` of the populations' curves, one for each row of `labels`."""
    points, fit = read_points(at, which), results._estimate
    if results._censoring.tables:
        weights = np.array([population.weights(fit) for population in populations])
        values = evaluate(fit.layout.basis, weights, points, which)
        population_limits(results, populations).check_values(which, points, values)

    def mixtures(relaxed: bool) -> list[Mixtures]:
        return [joint_mixtures(results, populations, *results._for_bands(relaxed))]

    return Prediction(
        Curves(fit.layout.basis.support, mixtures, signs, points, which, fit.df), labels
    )
