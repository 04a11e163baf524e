"""The false curve (*bend*) that the model can give a mean that is straight in a covariate.

A shift of normal noise is linear in the logits; one of other noise is not. There the model bends a
mean that least squares would keep straight. The bias can exceed the standard errors while it is
still too small for the tests of the formula to find.
"""

from __future__ import annotations

import numpy as np

from ..fit.summand import chunks
from .equations import Equations
from .probes import cell_scores

# A normal prior on the share of the bend that is false: 0 and 1 are one standard deviation away.
_PRIOR_MEAN, _PRIOR_PRECISION = 0.5, 4.0
# Straightening with a smaller chi-square moves no result by much over a standard error.
_MATERIAL = 1.0


def straightening(equations: Equations) -> np.ndarray:
    """Return how far each group's logits must move to make the mean linear in the design.

    The move is along the cells' normal scores. It is zero in a model with `s()` terms.
    """
    start, design, white = equations.start, equations.design, equations.white
    if equations.spec.sample.terms.kinds:
        return np.zeros(len(design))
    centres, (means, slopes) = equations.cell_means, np.empty((2, len(design)))
    for run in chunks(len(design), 32 * len(centres)):
        before = start.probabilities(design[run])
        means[run] = start.stepped(design[run], equations.step, before) @ centres
        slopes[run] = (before * cell_scores(before)[0]) @ centres
    gaps = white @ (equations.shares * means @ white) - means
    return gaps / np.where(slopes > 0, slopes, np.inf)


def false_share(score: float, information: float, variance: float) -> float:
    """Return the share of the bend that is likely false; zero unless straight fits better."""
    # Where the design's variance exceeds the model's, the rows count for that much less.
    trust = information / max(variance, information, 1e-300)
    score, information = trust * score, trust * information
    # The posterior mean. A share above one is a curve the other way, which is left to the tests.
    share = min((_PRIOR_MEAN * _PRIOR_PRECISION + score) / (_PRIOR_PRECISION + information), 1.0)
    return share if share > _PRIOR_MEAN and share**2 * information > _MATERIAL else 0.0
