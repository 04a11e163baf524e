"""How the rows were drawn, which gives the variance of any sum over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.rows import Rows
from .arrow import ArrowFactor, dense_part
from .designs import SamplingDesign, Stratified, design_from_state
from .problem import Problem
from .summand import Summand


@dataclass(frozen=True)
class Sampling:
    """`cov_type`, whether weights are sampling weights, and the design beyond them.

    Attributes
    ----------
    design : Stratified, TwoWay, Replicated or None
        None for independent rows, and once the rows have been removed.
    df : float
        The design's degrees of freedom; infinite for independent rows.
    facts : dict
        The numbers of its strata, clusters or replicates, by name, for the summary.
    """

    cov_type: str = "sandwich"
    sampling_weights: bool = False
    design: SamplingDesign | None = None
    df: float = np.inf
    facts: dict[str, list[int]] = field(default_factory=dict)

    @property
    def is_independent(self) -> bool:
        """Whether every row was drawn on its own."""
        return bool(np.isinf(self.df))

    @property
    def is_survey(self) -> bool:
        """Whether variances come from the design, and not from the model."""
        return self.sampling_weights or not self.is_independent

    @property
    def power(self) -> int:
        """The power of an independent row's weight that gives its variance."""
        return 2 if self.sampling_weights else 1

    def score_variance(self, problem: Problem, theta: np.ndarray) -> np.ndarray | None:
        """Return the variance of the score; None where that is the information."""
        if self.design is not None:
            return self.variance(problem, problem.summand(theta))
        if self.sampling_weights:
            return dense_part(problem.squared_weight_likelihood().curvature(theta, "outer"))
        return None

    def variance_with_levels(
        self, problem: Problem, theta: np.ndarray, factor: ArrowFactor
    ) -> np.ndarray | None:
        """Return that variance where the effects of many levels are eliminated.

        Clusters that hold whole levels see their effects. Other designs add to the model's variance
        what they add for the rows' own scores.
        """
        if not self.is_survey:
            return None
        levels, sample = problem.penalty.levels, problem.sample
        if isinstance(self.design, Stratified) and levels is not None:
            assert isinstance(sample.given, Rows)
            level, unit = levels.of(sample.design)[sample.given.group], self.design.unit
            if len(np.unique(unit * (levels.count + 1) + level)) == levels.count:
                return self.score_variance(problem, theta)
        summand = problem.profile_summand(theta, factor.regression)
        alone = summand.gram(sample.reduced(problem.layout).scaled(sample.group_scale**-2))
        return factor.information + self.variance(problem, summand) - alone

    def variance(self, problem: Problem, summand: Summand) -> np.ndarray:
        """Return the variance of a weighted sum of a smooth function of the rows."""
        if self.design is None:
            return summand.gram(problem.sample.reduced_as_given(problem.layout, self.power))
        assert isinstance(problem.sample.given, Rows)
        return self.design.covariance(summand, problem.sample.given)

    def with_score(
        self, problem: Problem, theta: np.ndarray, values: np.ndarray, cells: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `joint_variance` for the likelihood's score."""
        sample = problem.sample

        def rows() -> Rows:
            assert isinstance(sample.given, Rows)
            return sample.given

        merged = partial(sample.reduced_as_given, problem.layout, self.power)
        summand = replace(problem.summand(theta), values=values, cells=cells)
        variance, cross = self.joint_variance(summand, rows, merged)
        return variance, cross * self.is_survey

    def joint_variance(
        self, summand: Summand, rows: Callable[[], Rows], merged: Callable[[], Rows]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the sum of the summand's values, and its covariance with the rest.

        `merged` gives fewer rows that stand for independent `rows`, with variances as weights.
        """
        values, size = summand.values, summand.n_scores
        assert values is not None
        if self.design is not None:
            joint = self.design.covariance(summand, rows(), size)
            return joint[size:], joint[:size]
        each = merged() if summand.cells is None else rows().powered(self.power)
        cells = (each.group if summand.cells is None else summand.cells).astype(np.intp)
        cross = np.zeros((size, values.shape[1]))
        for units, sums in replace(summand, values=None).by_unit(each, cells):
            cross += sums.T @ values[units]
        return (values.T * np.bincount(cells, each.weights, len(values))) @ values, cross

    def without_rows(self) -> Sampling:
        """Return a copy that holds nothing whose size grows with the number of rows."""
        return replace(self, design=None)

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "cov_type": self.cov_type,
            "sampling_weights": self.sampling_weights,
            "design": None if self.design is None else self.design.to_state(),
            "df": self.df,
            "facts": self.facts,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Sampling:
        """Rebuild from `to_state`."""
        return cls(
            cov_type=state["cov_type"],
            sampling_weights=state["sampling_weights"],
            design=None if state["design"] is None else design_from_state(state["design"]),
            df=state["df"],
            facts=state["facts"],
        )
