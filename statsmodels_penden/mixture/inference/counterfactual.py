"""Averaged densities, and contrasts between them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._storage import Portable
from ...exceptions import DataError
from ..covariates import read_one_row, require_covariate
from ..distribution import MixtureDistribution
from .bands import Prediction
from .curves import DIFFERENCE, SINGLE
from .populations import Population, given_population, sample_population
from .prediction import population_densities, predict_populations
from .question import read_question
from .record import Fit


class Counterfactual(MixtureDistribution, Portable):
    """A density averaged over covariate rows, as `PenDensityResults.counterfactual` returns it.

    It has all the methods of a `MixtureDistribution`, and `get_prediction` for standard errors.

    See Also
    --------
    PenDensityResults.contrast, PenDensityResults.test_dominance : Compare two of them.
    """

    def __init__(self, fit: Fit, population: Population) -> None:
        super().__init__(population_densities(fit, [population]))
        self._fit, self._population = fit, population

    def get_prediction(self, at: Any, which: str = "pdf", *, transform: Any = None) -> Prediction:
        """Return the density, shares, quantiles or statistics, with standard errors and bands.

        These include the sampling error of the covariates.

        Parameters
        ----------
        at, which, transform
            As in `PenDensityResults.get_prediction`.

        Returns
        -------
        Prediction
            Its `summary_frame()` has a row per point.

        Warns
        -----
        IdentificationWarning, MisfitWarning, StatisticWarning, ThinTailWarning
            As in `PenDensityResults.get_prediction`.

        Examples
        --------
        With nothing assigned, the population is the sample.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> mean = results.counterfactual().get_prediction("mean", "statistic")
        >>> np.allclose(mean.summary_frame()["estimate"], y.mean())
        True
        """
        question = read_question(self._fit, at, which, transform)
        return predict_populations(self._fit, [self._population], SINGLE, question)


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
    return Counterfactual(fit, sample_population(fit, assign))


def contrast(
    fit: Fit, first: Any, second: Any, at: Any, which: str, transform: Any = None
) -> Prediction:
    """Return `second` minus `first`."""
    return predict_populations(
        fit, read_pair(fit, first, second), DIFFERENCE, read_question(fit, at, which, transform)
    )


def read_pair(fit: Fit, first: Any, second: Any) -> list[Population]:
    """Read the two sides of a comparison: covariate rows or counterfactuals."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        # A gap in something that the model leaves out would read as "no difference".
        differing = [k for k in first if not np.array_equal(first[k], second.get(k, first[k]))]
        if differing and set(differing).isdisjoint(fit.data.design.variables):
            require_covariate(fit.data, differing[0], "first")
    return [population_of(fit, first, "first"), population_of(fit, second, "second")]


def population_of(fit: Fit, given: Any, name: str) -> Population:
    """Read a covariate row or a counterfactual."""
    if not isinstance(given, Counterfactual):
        return Population.of_row(read_one_row(fit.data, given, name))
    if not np.array_equal(given._fit.estimate.theta, fit.estimate.theta):  # noqa: SLF001
        raise DataError(f"{name} is a counterfactual of another fit; make it from this one.")
    return given._population  # noqa: SLF001
