"""Score tests for what a formula has missed, and what mending it would do to the results.

Each test asks whether the residuals' location or spread follows a curve in one covariate, or the
product of two. It starts from the reweighted cells, so neither smoothing nor heaps count as misfit.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._data.parts import Part
from ..._data.rows import Rows
from ..fit.likelihood import row_kron
from ..fit.summand import Summand, chunks
from ..null_distributions import quadratic_pvalue
from .bend import false_share, straightening
from .counts import Weights
from .equations import Equations
from .probes import Probe, cell_scores, directions, summed_directions
from .residuals import Residuals
from .reweighting import Start, response

#: Below this p-value a formula is clearly rejected.
CLEAR = 1e-3
ASPECTS = ("location", "spread")
# A direction is in the formula already if less than this share of its variance lies outside it.
_NEW_SHARE = 0.02
# A bend is followed along the tests that see at least this share of what the best one does.
_SEEN_SHARE = 0.1


@dataclass(frozen=True)
class Check:
    """One test: of a curve in one covariate or an interaction of two, in one of `ASPECTS`."""

    covariates: list[str]
    aspect: str
    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True)
class Mending:
    """One or two steps in the logits: to add the clearly missed directions, and to undo a bend.

    They are kept apart, because the first is noisy enough to hide the second.

    Attributes
    ----------
    coefficients : ndarray, (steps, aspects, directions)
    step : ndarray, (steps, cells, p)
        What the formula's own coefficients give back.
    explained : float
        The share of the residuals' variance that the most missed direction explains.
    bent_in : list of str, or None
        If no test clearly rejects the formula, the covariates in which its mean bends most.
    """

    probes: dict[str, Probe]
    sets: list[list[str]]
    coefficients: np.ndarray
    step: np.ndarray
    explained: float
    bent_in: list[str] | None

    def drift(self, start: Start, design: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """Return the change in the cells' probabilities, (steps, rows, cells)."""
        probabilities = start.probabilities(design)
        along, scores = (
            np.hstack(directions(self.probes, self.sets, frame)),
            cell_scores(probabilities),
        )
        logits = np.einsum("kai,aij->kij", self.coefficients @ along.T, scores)
        logits -= design @ start.whitening @ self.step.swapaxes(1, 2)
        return np.array([response(probabilities, each) for each in logits])

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "probes": {name: probe.to_state() for name, probe in self.probes.items()},
            "sets": self.sets,
            "coefficients": self.coefficients,
            "step": self.step,
            "explained": self.explained,
            "bent_in": self.bent_in,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Mending:
        """Rebuild from `to_state`."""
        probes = {name: Probe.from_state(each) for name, each in state["probes"].items()}
        fields: dict[str, Any] = {**state, "probes": probes}
        return cls(**fields)


@dataclass(frozen=True)
class Misfit:
    """The tests, the most significant first; and the mending of a formula that needs one."""

    checks: list[Check]
    mending: Mending | None

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        checks = [[c.covariates, c.aspect, c.statistic, c.df, c.pvalue] for c in self.checks]
        return {"checks": checks, "mending": self.mending and self.mending.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Misfit:
        """Rebuild from `to_state`."""
        checks = [Check(*values) for values in state["checks"]]
        return cls(checks, state["mending"] and Mending.from_state(state["mending"]))


def smallest_pvalue(checks: list[Check]) -> float:
    """Return the p-value of all the checks at once, by Sidak's rule."""
    least = min((check.pvalue for check in checks), default=1.0)
    return 1.0 if least >= 1 else float(-np.expm1(len(checks) * np.log1p(-least)))


def _choose_probes(equations: Equations) -> dict[str, Probe]:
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
class _Tests:
    """The tested directions, for any part of the rows."""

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


def _information(equations: Equations, tests: _Tests, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """Return that in the directions, and between them and the formula's own coefficients.

    Each aspect has the `straightening` as a last direction.
    """
    can_bend = any(probe.can_curve for probe in tests.probes.values())
    bend = straightening(equations) if can_bend else np.zeros(len(part.design))
    own, shared, start, shares = 0.0, 0.0, equations.start, part.totals / part.totals.sum()
    for run in chunks(len(part.design), equations.size):
        values, probabilities = (
            np.column_stack([tests.along(part.frame.iloc[run]), bend[run]]),
            start.probabilities(part.design[run]),
        )
        weighted, scores = values.T * shares[run], cell_scores(probabilities)
        products, white = (
            np.einsum("aij,bij->abi", scores * probabilities, scores),
            part.design[run] @ start.whitening,
        )
        own = own + np.block([[weighted * each @ values for each in row] for row in products])
        shared = shared + np.vstack(
            [weighted @ row_kron(each * probabilities, white) for each in scores]
        )
    return np.asarray(own), np.asarray(shared)


def find_misfit(equations: Equations) -> Misfit:
    """Run every test that the covariates allow."""
    probes, sketch = _choose_probes(equations), equations.spec.sample.sketch
    sets = [[name] for name, probe in probes.items() if probe.can_curve]
    sets += map(list, itertools.combinations(probes, 2))
    if not sets:
        return Misfit([], None)
    tests, merged = _Tests(equations.residuals, probes, sets), equations.merged(Weights.PLAIN)
    widths = [each.shape[1] for each in directions(probes, sets, merged.frame[:1])]
    owner = np.repeat(np.arange(len(ASPECTS) * len(sets)), widths * len(ASPECTS))
    own, shared = _information(equations, tests, merged)
    regression = equations.inverse @ shared.T
    information, last = own - shared @ regression, sum(widths)
    tested = np.delete(np.arange(len(own)), [last, -1])
    block, with_bend = np.ix_(tested, tested), information[tested, last]
    own, information, regression = own[block], information[block], regression[:, tested]
    if sketch is None:
        totals = tests.totals(merged.rows, merged)
    else:
        totals = sketch.whole.reduce(
            lambda part: tests.totals(tests.residuals.counter.read(part.rows), part)
        )
    variance, row = equations.variance(partial(tests.influences, regression)), equations.row

    checks, bases, sees_bend = [], [], np.zeros(len(sets))
    for number, (aspect, names) in enumerate(itertools.product(ASPECTS, sets)):
        basis = _new_directions(own, information, owner == number)
        if df := basis.shape[1]:
            statistic = float(np.sum((totals @ basis) ** 2) / row)
            product = basis.T @ variance @ basis / row
            # A variance estimated from few rows or clusters may be too small by chance.
            by_design = quadratic_pvalue(statistic, product, equations.sampling.df)
            pvalue = max(by_design, float(special.chdtrc(df, statistic)))
            checks.append(Check(names, aspect, statistic, df, pvalue))
            bases.append(number)
            if aspect == "location" and any(probes[name].can_curve for name in names):
                sees_bend[number] = np.sum((with_bend @ basis) ** 2)
    clear = [
        n for n, check in zip(bases, checks, strict=True) if check.pvalue * len(checks) < CLEAR
    ]
    checks.sort(key=lambda check: (check.pvalue, -check.statistic))
    seeing = np.flatnonzero(sees_bend > _SEEN_SHARE * sees_bend.max())
    basis = _new_directions(own, information, np.isin(owner, seeing))
    bend = basis @ (with_bend @ basis)
    share = false_share(
        totals @ bend / row, with_bend @ bend / row, bend @ variance @ bend / row**2
    )
    if not clear and not share:
        return Misfit(checks, None)
    basis = _new_directions(own, information, np.isin(owner, clear))
    coefficients = np.array([basis @ (totals @ basis), share * bend])[[bool(clear), bool(share)]]
    step = (coefficients @ regression.T).reshape(-1, *equations.step.shape)
    explained = min(max(check.statistic for check in checks) * row, 1.0)
    used = np.unique(np.array([*clear, *(seeing if share else ())]) % len(sets))
    bent_in = None if clear else sets[sees_bend.argmax()]
    coefficients = coefficients.reshape(-1, len(ASPECTS), last)[..., np.isin(owner[:last], used)]
    sets = [sets[number] for number in used]
    probes = {name: probes[name] for names in sets for name in names}
    return Misfit(checks, Mending(probes, sets, coefficients, step, explained, bent_in))


def _new_directions(own: np.ndarray, information: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return combinations of the chosen directions that the formula lacks, of unit information."""
    block = np.ix_(chosen, chosen)
    values, vectors = np.linalg.eigh(own[block])
    kept = values > 1e-8 * own.diagonal().max()
    vectors = vectors[:, kept] / np.sqrt(values[kept])
    shares, rotation = np.linalg.eigh(vectors.T @ information[block] @ vectors)
    basis = np.zeros((len(own), np.count_nonzero(is_new := shares > _NEW_SHARE)))
    basis[chosen] = vectors @ rotation[:, is_new] / np.sqrt(shares[is_new])
    return basis
