"""A Wald test for each term of the formula."""

from __future__ import annotations

import numpy as np

from ..._data import ModelData
from ..fit.estimate import Estimate
from ..fit.likelihood import kron_congruence
from ..fit.newton import Cholesky
from ..fit.penalty import BASELINE, inverse_root
from ..fit.terms import Terms, separate_terms
from ..null_distributions import quadratic_pvalue


def steadied_meat(data: ModelData, tested: Estimate, is_survey: bool) -> np.ndarray:
    """Return the score's variance for a test, guarded where its estimate from the rows collapses.

    A small group beside large ones often lacks the tail rows that carry its variance, so the
    model's own variance takes over as the design grows unbalanced. A trend that the rows
    do not pin down, as when nearly all lie in one bracket, keeps the variance of its prior.
    """
    meat = tested.score_variance
    if not is_survey:
        shares = data.group_weights / data.group_weights.sum()
        leverage = np.square(data.group_design @ inverse_root(data.group_design, shares)).sum(1) - 1
        imbalance = 1 - (shares @ leverage) ** 2 / (shares @ leverage**2)
        meat = meat + imbalance**2 * (tested.information - meat)
    is_trend = np.arange(len(tested.theta)) < tested.penalty.first_rough
    return meat + np.diag(tested.diagonal * is_trend)


def term_table(data: ModelData, fit: Estimate, tested: Estimate) -> dict[str, list[float]]:
    """Return each term's degrees of freedom in `fit`, and its statistic and p-value in `tested`.

    A term is taken orthogonal to those it contains, so nothing depends on the factors' coding.
    The statistic weighs its coordinates by their posterior precision, which discounts those that
    the penalty holds down; its null distribution follows from their sandwich covariance.
    """
    p = len(fit.penalty.whitening)
    terms = Terms(data.design.terms, data.design.term_factors)
    shares = data.group_weights / data.group_weights.sum()
    separating, names = separate_terms(data.group_design, shares, terms)
    to_terms = np.linalg.solve(separating, fit.penalty.whitening)
    tested_to_terms = np.linalg.solve(separating, tested.penalty.whitening)

    size = len(fit.theta) // p
    shrinkage = (fit.posterior_covariance * fit.diagonal).reshape(size, p, size, p)
    edf = size - np.diag(to_terms @ np.einsum("kakb->ab", shrinkage) @ np.linalg.inv(to_terms))
    table, directions = {}, np.eye(len(tested.theta) // p)
    for term in dict.fromkeys(names):
        if term == BASELINE:
            continue
        columns = np.array(names) == term
        rows = tested_to_terms[columns]
        effect = (tested.theta.reshape(-1, p) @ rows.T).ravel()
        posterior = kron_congruence(tested.posterior_covariance, directions, rows)
        scale = 1 / np.sqrt(posterior.diagonal())
        unit = np.outer(scale, scale)
        factor = Cholesky.forced(posterior * unit, np.zeros(len(effect)))
        statistic = float((effect * scale) @ factor.solve(effect * scale))
        product = factor.solve(kron_congruence(tested.sandwich, directions, rows) * unit)
        pvalue = quadratic_pvalue(statistic, product, tested.df)
        table[term] = [max(float(edf[columns].sum()), 0.0), statistic, pvalue]
    return table
