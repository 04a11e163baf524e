"""Score tests for what a formula has missed, and what mending it would do to the results.

Each test asks whether the residuals' location or spread follows a curve in one covariate, or the
product of two. It starts from the reweighted cells, so neither smoothing nor heaps count as misfit.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._data.rows import Rows
from ..fit.likelihood import row_kron
from ..fit.summand import Summand
from ..null_distributions import quadratic_pvalue
from .counts import Weights
from .equations import Equations
from .probes import Probe, directions
from .reweighting import Start, response

#: Below this p-value a formula is clearly rejected.
CLEAR = 1e-3
ASPECTS = ("location", "spread")
# A direction is in the formula already if less than this share of its variance lies outside it.
_NEW_SHARE = 0.02
_LARGEST_SCORE = 3.0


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
    """The step that adds the clearly missed directions to the cells' logits.

    Attributes
    ----------
    coefficients : ndarray, (aspects, directions)
    step : ndarray, (cells, p)
        What the formula's own coefficients give back.
    explained : float
        The share of the residuals' variance that the most missed direction explains.
    """

    probes: dict[str, Probe]
    sets: list[list[str]]
    coefficients: np.ndarray
    step: np.ndarray
    explained: float

    def drift(self, start: Start, design: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """Return the change in the cells' probabilities at covariate rows."""
        probabilities = start.probabilities(design)
        amounts = np.hstack(directions(self.probes, self.sets, frame)) @ self.coefficients.T
        logits = np.einsum("ia,aij->ij", amounts, _scores(probabilities))
        return response(probabilities, logits - design @ start.whitening @ self.step.T)

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "probes": {name: probe.to_state() for name, probe in self.probes.items()},
            "sets": self.sets,
            "coefficients": self.coefficients,
            "step": self.step,
            "explained": self.explained,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Mending:
        """Rebuild from `to_state`."""
        probes = {name: Probe.from_state(each) for name, each in state["probes"].items()}
        return cls(probes, state["sets"], state["coefficients"], state["step"], state["explained"])


@dataclass(frozen=True)
class Misfit:
    """The tests, the most significant first; and the mending of a clearly rejected formula."""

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


def _scores(probabilities: np.ndarray) -> np.ndarray:
    """Return each cell's normal score and its square, centred, (aspects, rows, cells)."""
    ranks = np.clip(np.cumsum(probabilities, axis=1) - probabilities / 2, 0, 1)
    scores = np.clip(special.ndtri(ranks), -_LARGEST_SCORE, _LARGEST_SCORE)
    both = np.array([scores, scores**2])
    return both - np.sum(both * probabilities, axis=2, keepdims=True)


def _choose_probes(equations: Equations) -> dict[str, Probe]:
    data, start = equations.spec.data, equations.start
    ranks = np.arange(len(start.cells))
    scores = np.concatenate(
        [start.probabilities(equations.design[g]) @ ranks for g in equations.groups()]
    )
    return {
        str(name): Probe.of(column, equations.shares, name in data.design.levels, scores)
        for name, column in data.groups.items()
        if column.nunique() > 1 and name not in data.design.random_variables
    }


def find_misfit(equations: Equations) -> Misfit:
    """Run every test that the covariates allow."""
    probes, groups = _choose_probes(equations), equations.spec.data.groups
    sets = [[name] for name, probe in probes.items() if probe.can_curve]
    sets += map(list, itertools.combinations(probes, 2))
    if not sets:
        return Misfit([], None)
    widths = [each.shape[1] for each in directions(probes, sets, groups[:1])]
    owner = np.repeat(np.arange(len(ASPECTS) * len(sets)), widths * len(ASPECTS))

    def along(which: Any) -> np.ndarray:
        return np.hstack(directions(probes, sets, groups.iloc[which]))

    # The information in the directions, and between them and the formula's own coefficients.
    own, shared = np.zeros((len(owner),) * 2), np.zeros((len(owner), equations.size))
    for part in equations.groups():
        values, probabilities = along(part), equations.start.probabilities(equations.design[part])
        weighted, scores = values.T * equations.shares[part], _scores(probabilities)
        products = np.einsum("aij,bij->abi", scores * probabilities, scores)
        own += np.block([[weighted * each @ values for each in row] for row in products])
        shared += np.vstack(
            [weighted @ row_kron(each * probabilities, equations.white[part]) for each in scores]
        )
    regression = equations.inverse @ shared.T
    information = own - shared @ regression

    def influences(rows: Rows) -> np.ndarray:
        residuals, values = equations.residuals(rows), along(rows.group)
        scores = _scores(equations.start.probabilities(equations.design[rows.group]))
        direct = row_kron(np.einsum("aij,ij->ia", scores, residuals), values)
        return direct - row_kron(residuals, equations.white[rows.group]) @ regression

    summand, merged = (
        Summand(influences, len(owner), np.ones((len(groups), 1))),
        equations.merged(Weights.PLAIN),
    )
    [(_, [totals])] = summand.by_unit(merged, np.zeros(len(merged), np.intp))
    variance, row = (
        equations.variance(summand),
        equations.merged(Weights.VARIANCE).each_weight.sum(),
    )

    checks, bases = [], []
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
    clear = [
        n for n, check in zip(bases, checks, strict=True) if check.pvalue * len(checks) < CLEAR
    ]
    checks.sort(key=lambda check: (check.pvalue, -check.statistic))
    if not clear:
        return Misfit(checks, None)
    basis = _new_directions(own, information, np.isin(owner, clear))
    coefficients = basis @ (totals @ basis)
    step = (regression @ coefficients).reshape(equations.step.shape)
    explained = min(max(check.statistic for check in checks) * row, 1.0)
    return Misfit(
        checks, Mending(probes, sets, coefficients.reshape(len(ASPECTS), -1), step, explained)
    )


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
