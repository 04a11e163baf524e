"""A Wald test for each term of the formula."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._data import ModelData
from ..._data.parts import Part
from ..fit.cholesky import Cholesky
from ..fit.estimate import Estimate
from ..fit.kronecker import kron_congruence, row_kron
from ..fit.penalty import BASELINE, inverse_root
from ..fit.problem import Problem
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
    return meat + np.diag(tested.diagonal * tested.penalty.on_trends)


def term_table(data: ModelData, fit: Estimate, tested: Estimate) -> dict[str, list[float]]:
    """Return each term's degrees of freedom in `fit`, and its statistic and p-value in `tested`.

    A term is taken orthogonal to those it contains, so nothing depends on the factors' coding.
    The statistic weighs its coordinates by their posterior precision, which discounts those that
    the penalty holds down; its null distribution follows from their sandwich covariance.
    """
    p = len(fit.penalty.whitening)
    shares = data.group_weights / data.group_weights.sum()
    separation = separate_terms(data.group_design, shares, Terms.of(data.design))
    separating, names = separation.whitening, separation.column_terms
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
        variance = kron_congruence(tested.sandwich, directions, rows)
        table[term] = [
            max(float(edf[columns].sum()), 0.0),
            *_wald(effect, posterior, variance, tested.df),
        ]
    return table


def _wald(
    effect: np.ndarray, posterior: np.ndarray, variance: np.ndarray, df: float
) -> list[float]:
    scale = 1 / np.sqrt(posterior.diagonal())
    unit = np.outer(scale, scale)
    factor = Cholesky.forced(posterior * unit, np.zeros(len(effect)))
    statistic = float((effect * scale) @ factor.solve(effect * scale))
    return [statistic, quadratic_pvalue(statistic, factor.solve(variance * unit), df)]


def regression_term_table(
    data: ModelData, problem: Problem, fit: Estimate, tested: Estimate
) -> dict[str, list[float]]:
    """Return `term_table` for a regression, whose coordinates are separated by term already.

    What the other terms' penalties may have missed of their trends counts as noise.
    """
    penalty, table = tested.penalty, {}
    names, bread = np.array(penalty.column_terms), tested.posterior_covariance
    for term in dict.fromkeys(names[1:].tolist()):
        edf = max(float(fit.column_edf[names == term].sum()), 0.0)
        own, first = names[penalty.column] == term, data.design.terms[term][0]
        if any(first in columns for columns in penalty.random_columns):
            table[term] = [edf, *_test_levels(data, problem, fit, term)]
            continue
        missed = (
            tested.diagonal * penalty.on_trends * (~own | (term not in problem.sample.terms.kinds))
        )
        variance = (bread[own] @ tested.score_variance + bread[own] * missed) @ bread[:, own]
        table[term] = [edf, *_wald(tested.theta[own], bread[np.ix_(own, own)], variance, tested.df)]
    return table


def _test_levels(data: ModelData, problem: Problem, fit: Estimate, term: str) -> list[float]:
    """Return the statistic and the p-value of a score test that a random effect is zero.

    With the levels' effects set to zero, the scores of two rows in one level are uncorrelated if
    there are none. Their products are summed, and scaled to a chi-square. The rows count as
    independent, whatever clusters the fit has.
    """
    penalty, columns = fit.penalty, data.design.terms[term]
    is_own = np.array(penalty.column_terms)[penalty.column] == term
    theta = np.append(fit.theta * ~is_own, fit.all_theta[len(is_own) :] * is_own.any())
    directions = np.unique(penalty.direction[is_own])[: max(penalty.n_trends, 1)]
    if penalty.levels is not None and not is_own.any():
        directions = penalty.levels.directions
    count = max(len(columns), problem.sample.terms.n_levels) + 1
    row_scores, is_sampled = problem.scores(theta), problem.sample.sampling_weights

    def scores_of(part: Part) -> np.ndarray:
        chunks = (row_scores.of(rows, part.design)[1] for rows in part.rows.chunks(2**13))
        return np.column_stack([np.ones(len(part.rows)), np.vstack(list(chunks))[:, directions]])

    gram = data.parts.reduce(
        lambda part: ((own := scores_of(part)).T * part.rows.each_weight) @ own
    )
    mean = gram[0, 1:] / gram[0, 0]
    values, vectors = np.linalg.eigh(gram[1:, 1:] / gram[0, 0] - np.outer(mean, mean))
    whitening = vectors / np.sqrt(np.maximum(values, 1e-12 * values.max()))

    def by_level(part: Part) -> np.ndarray:
        weights, white = part.rows.each_weight, (scores_of(part)[:, 1:] - mean) @ whitening
        # A frequency weight stands for rows that pair with each other.
        copies = np.ones(len(weights)) if is_sampled else weights
        white *= (weights / copies / (gram[0, 0] / data_rows if is_sampled else 1))[:, None]
        squares = np.sum(white**2, axis=1)
        terms = np.column_stack(
            [np.ones(len(white)), squares, squares**2, white, row_kron(white, white)]
        )
        level = (part.design[:, columns] @ np.arange(1, len(columns) + 1)).astype(np.intp)
        return np.array(
            [np.bincount(level[part.rows.group], copies * each, count) for each in terms.T]
        )

    data_rows, r = data.n_rows, len(directions)
    sums = data.parts.reduce(by_level)
    sizes = np.maximum(sums[0], 1)
    # Over the pairs of rows in a level: their inner products, and the squares of those.
    products = np.sum(sums[3 : 3 + r] ** 2, 0) - sums[1]
    squares = np.sum(sums[3 + r :] ** 2, 0) - sums[2]
    df, spread = max(int(np.sum(sizes > 1)), 1) * r, max(np.sum(squares / sizes**2), 1e-300)
    statistic = max(float(df + np.sum(products / sizes) * np.sqrt(df / spread)), 0.0)
    return [statistic, float(special.chdtrc(df, statistic))]
