"""The density on both sides of a cutoff, and the test that it is the same."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._data import response_array
from ..._warn import warn
from ...exceptions import DataError, DiscreteDataWarning
from ..covariates import has_listable_groups, read_covariates
from .counterfactual import Counterfactual, population_of
from .delta import Mixtures, conditional_mixtures
from .outcomes import JumpTest
from .population_errors import joint_mixtures
from .populations import sample_population
from .record import Fit


def jump_test(fit: Fit, at: Any, exog: Any) -> JumpTest:
    """Estimate the jumps of some covariate rows, or of a population."""
    chosen, estimate = _read_cutoffs(fit, at), fit.for_jumps
    assert estimate is not None
    covariance, notes = estimate.density_covariance, heap_notes(fit, chosen)
    for note in notes:
        warn(note, DiscreteDataWarning)
    fit.warn_if_held_back("tests of jumps")
    mixtures: Iterable[Mixtures]
    if isinstance(exog, Counterfactual) or (exog is None and not has_listable_groups(fit.data)):
        population = (
            sample_population(fit, {}) if exog is None else population_of(fit, exog, "exog")
        )
        mixtures = [joint_mixtures(fit, [population], estimate, covariance)]
        labels = pd.DataFrame(index=pd.RangeIndex(1))
        notes.append("The density is averaged over the covariate rows.")
    else:
        covariates = read_covariates(fit.data, exog)
        mixtures = conditional_mixtures(estimate, covariance, covariates.design, 4 * len(chosen))
        labels = covariates.frame
    gaps, cutoffs = fit.basis.gaps[chosen], fit.options.jumps[chosen]
    middles = gaps.mean(axis=1)
    # On a grid, a kink may lie at the cutoff (if values were rounded) or at the border between the
    # recorded values (if they were cut off). Seen from the other place, it would be a jump.
    places = middles, cutoffs, np.where(middles < cutoffs, gaps[:, 1], gaps[:, 0])
    numbers = [np.stack([_sides(each, gaps, place) for place in places], 1) for each in mixtures]
    return JumpTest(labels, cutoffs, np.concatenate(numbers, axis=2), estimate.df, notes)


def _read_cutoffs(fit: Fit, at: Any) -> np.ndarray:
    """Return the positions of some of the model's jumps."""
    points, jumps = response_array(at, "at"), fit.options.jumps
    if len(points) == 0 or np.isnan(points).any():
        raise DataError("at must hold at least one cutoff, and no missing values.")
    is_same = np.abs(points[:, None] - jumps) <= 1e-9 * np.ptp(fit.basis.edges)
    if len(others := points[~is_same.any(axis=1)]):
        raise ValueError(
            f"The model allows no jump at {others[0]:.10g}. Build it with "
            f"jumps=[{', '.join(f'{each:.10g}' for each in np.union1d(jumps, others))}]."
        )
    return is_same.argmax(axis=1)


def heap_notes(fit: Fit, chosen: Iterable[int]) -> list[str]:
    """Name the point masses at some of the model's jumps."""
    basis, notes, slack = fit.basis, [], 1e-6 * np.ptp(fit.basis.edges)
    for number in chosen:
        low, high = basis.gaps[number] + [-slack, slack]
        notes += [
            f"There is a heap at {value:.10g}, at the cutoff {fit.options.jumps[number]:.10g}. It "
            "is a point mass, and no part of the jump; it may itself be a sign of sorting. For its "
            "share, use get_prediction(None, which='mass')."
            for value in basis.masses[(basis.masses >= low) & (basis.masses <= high)]
        ]
    return notes


def _sides(mixtures: Mixtures, gaps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return each side's log density at `places`, their variances and their covariance.

    The result is (5, mixtures, jumps).
    """
    basis, weights = mixtures.basis, mixtures.weights[:, 0]
    ends = np.array([np.nextafter(gaps[:, 0], -np.inf), gaps[:, 1]])
    inward = np.abs(places - gaps.T) * [[-1], [1]]
    is_beyond = (places - gaps.T) * inward < 0
    logs, gradient = 0.0, 0.0
    # Beyond its end, a side's log density goes on straight.
    for factor, points in ((2, ends + inward * ~is_beyond), (-1, ends + inward)):
        components = basis.pdf(points.ravel()).reshape(*points.shape, -1)
        density = np.maximum(np.einsum("gk,sjk->sgj", weights, components), 1e-140)
        logs = logs + factor * np.log(density)
        gradient = gradient + factor * components[:, None] / density[..., None]
    joint = np.einsum("sgjk,tgjk->stgj", gradient @ mixtures.covariance, gradient)
    return np.array([*np.asarray(logs), abs(joint[0, 0]), abs(joint[1, 1]), joint[0, 1]])
