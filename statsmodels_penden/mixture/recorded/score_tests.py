"""Score tests for what a formula has missed.

Each test asks whether the residuals' location or spread follows a curve in one covariate, or the
product of two. It starts from the reweighted cells, so neither smoothing nor heaps count as misfit.
A *direction* is one term that could be added to the logits: a function of the covariates (see
`probes`) times a cell's normal score or its square. A test has a few of them.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from ..._data.parts import Part
from ..._data.rows import Rows
from ..fit.kronecker import row_kron
from ..fit.summand import Summand, chunks
from ..null_distributions import quadratic_pvalue
from .bend import straightening
from .counts import Weights
from .equations import Equations
from .probes import Probe, cell_scores, directions, summed_directions
from .residuals import Residuals

ASPECTS = ("location", "spread")
# A direction is in the formula already if less than this share of its variance lies outside it.
_NEW_SHARE = 0.02


@dataclass(frozen=True)
class Check:
    """One test: of a curve in one covariate or an interaction of two, in one of `ASPECTS`."""

    covariates: list[str]
    aspect: str
    statistic: float
    df: int
    pvalue: float


def smallest_pvalue(checks: list[Check]) -> float:
    """Return the p-value of all the checks at once, by Sidak's rule."""
    least = min((check.pvalue for check in checks), default=1.0)
    return 1.0 if least >= 1 else float(-np.expm1(len(checks) * np.log1p(-least)))


@dataclass(frozen=True)
class ScoreTests:
    """The sums over the rows on which the tests rest, for d directions.

    The tests are numbered through the `sets` for the location, and again for the spread.

    Attributes
    ----------
    sets : list of lists of str
        The one or two covariates of each test.
    owner : ndarray, (d,)
        The number of each direction's test.
    totals, variance : ndarray, (d,) and (d, d)
        The scores, and their variance under the sampling design.
    gross, net : ndarray, (d, d)
        The information, before and after what the formula's own coefficients explain is taken out.
    regression : ndarray, (cells p, d)
        How far those coefficients fall for a unit in each direction.
    with_bend : ndarray, (d,)
        The net information between each direction and the `straightening`.
    """

    equations: Equations
    probes: dict[str, Probe]
    sets: list[list[str]]
    owner: np.ndarray
    totals: np.ndarray
    variance: np.ndarray
    gross: np.ndarray
    net: np.ndarray
    regression: np.ndarray
    with_bend: np.ndarray

    def new_directions(self, numbers: list[int]) -> np.ndarray:
        """Return what the formula lacks of some tests' directions: columns of unit information."""
        chosen = np.isin(self.owner, numbers)
        block = np.ix_(chosen, chosen)
        values, vectors = np.linalg.eigh(self.gross[block])
        kept = values > 1e-8 * self.gross.diagonal().max()
        vectors = vectors[:, kept] / np.sqrt(values[kept])
        shares, rotation = np.linalg.eigh(vectors.T @ self.net[block] @ vectors)
        is_new = shares > _NEW_SHARE
        basis = np.zeros((len(chosen), np.count_nonzero(is_new)))
        basis[chosen] = vectors @ rotation[:, is_new] / np.sqrt(shares[is_new])
        return basis

    @cached_property
    def checks(self) -> dict[int, Check]:
        """Each test's outcome by its number; none if the formula has all its directions."""
        found, row = {}, self.equations.row
        for number, (aspect, names) in enumerate(itertools.product(ASPECTS, self.sets)):
            basis = self.new_directions([number])
            if df := basis.shape[1]:
                statistic = float(np.sum((self.totals @ basis) ** 2) / row)
                product = basis.T @ self.variance @ basis / row
                by_design = quadratic_pvalue(statistic, product, self.equations.sampling.df)
                # A variance estimated from few rows or clusters may be too small by chance.
                pvalue = max(by_design, float(special.chdtrc(df, statistic)))
                found[number] = Check(names, aspect, statistic, df, pvalue)
        return found


def score_tests(equations: Equations) -> ScoreTests | None:
    """Take the sums of every test that the covariates allow; None if they allow none."""
    probes, sketch = _choose_probes(equations), equations.spec.sample.sketch
    sets = [[name] for name, probe in probes.items() if probe.can_curve]
    sets += map(list, itertools.combinations(probes, 2))
    if not sets:
        return None
    scorer, merged = _Scorer(equations.residuals, probes, sets), equations.merged(Weights.PLAIN)
    widths = [each.shape[1] for each in directions(probes, sets, merged.frame[:1])]
    gross, shared = _information(equations, scorer, merged)
    regression = equations.inverse @ shared.T
    net = gross - shared @ regression
    # Each aspect's directions end with the straightening, which is not itself tested.
    bend = sum(widths)
    tested = np.delete(np.arange(len(gross)), [bend, -1])
    block, regression = np.ix_(tested, tested), regression[:, tested]
    if sketch is None:
        totals = scorer.totals(merged.rows, merged)
    else:
        totals = sketch.whole.reduce(
            lambda part: scorer.totals(scorer.residuals.counter.read(part.rows), part)
        )
    return ScoreTests(
        equations=equations,
        probes=probes,
        sets=sets,
        owner=np.repeat(np.arange(len(ASPECTS) * len(sets)), widths * len(ASPECTS)),
        totals=totals,
        variance=equations.variance(partial(scorer.influences, regression)),
        gross=gross[block],
        net=net[block],
        regression=regression,
        with_bend=net[tested, bend],
    )


def _choose_probes(equations: Equations) -> dict[str, Probe]:
    """Return a probe for each covariate that varies, apart from random effects."""
    data, start = equations.spec.working, equations.start
    ranks = np.arange(len(start.cells))
    scores = np.concatenate(
        [start.probabilities(equations.design[g]) @ ranks for g in equations.groups()]
    )
    return {
        str(name): Probe.of(column, equations.shares, name in data.design.levels, scores)
        for name, column in data.groups.items()
        if column.nunique() > 1 and name not in data.design.random_variables
    }


@dataclass(frozen=True)
class _Scorer:
    """Gives any part of the rows their scores in the tested directions."""

    residuals: Residuals
    probes: dict[str, Probe]
    sets: list[list[str]]

    def along(self, frame: pd.DataFrame) -> np.ndarray:
        return np.hstack(directions(self.probes, self.sets, frame))

    def _scored(self, rows: Rows, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' residuals in the cells, and in each aspect."""
        before = self.residuals.start.probabilities(design[rows.group])
        residuals = self.residuals.of(rows, design, before)
        return residuals, np.einsum("aij,ij->ia", cell_scores(before), residuals)

    def totals(self, rows: Rows, part: Part) -> np.ndarray:
        """Return the scores' weighted sums. The step has left none in the formula's own columns."""
        sums = np.zeros((len(ASPECTS), len(part.design)))
        for chunk in rows.chunks(2**11):
            scored = self._scored(chunk, part.design)[1] * chunk.each_weight[:, None]
            for total, each in zip(sums, scored.T, strict=True):
                np.add.at(total, chunk.group, each)
        return summed_directions(self.probes, self.sets, part.frame, sums).ravel()

    def influences(self, regression: np.ndarray, part: Part) -> Summand:
        """Return the rows' scores, less their `regression` on those of the formula."""

        def scores(rows: Rows) -> np.ndarray:
            residuals, scored = self._scored(rows, part.design)
            white = part.design[rows.group] @ self.residuals.start.whitening
            direct = row_kron(scored, self.along(part.frame.iloc[rows.group]))
            return direct - row_kron(residuals, white) @ regression

        return Summand(scores, regression.shape[1], np.ones((len(part.design), 1)))


def _information(
    equations: Equations, scorer: _Scorer, part: Part
) -> tuple[np.ndarray, np.ndarray]:
    """Return the information in the directions, and between them and the formula's coefficients.

    Each aspect has the `straightening` as a last direction.
    """
    can_bend = any(probe.can_curve for probe in scorer.probes.values())
    bend = straightening(equations) if can_bend else np.zeros(len(part.design))
    own, shared, start, shares = 0.0, 0.0, equations.start, part.totals / part.totals.sum()
    for run in chunks(len(part.design), equations.size):
        values = np.column_stack([scorer.along(part.frame.iloc[run]), bend[run]])
        probabilities = start.probabilities(part.design[run])
        weighted, scores = values.T * shares[run], cell_scores(probabilities)
        products = np.einsum("aij,bij->abi", scores * probabilities, scores)
        white = part.design[run] @ start.whitening
        own = own + np.block([[weighted * each @ values for each in row] for row in products])
        shared = shared + np.vstack(
            [weighted @ row_kron(each * probabilities, white) for each in scores]
        )
    return np.asarray(own), np.asarray(shared)
