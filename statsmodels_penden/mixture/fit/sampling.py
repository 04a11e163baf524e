"""How the rows were drawn, which gives the variance of any sum over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..._data import ModelData
from ..._data.parts import Part
from ...exceptions import DataError
from .arrow import ArrowFactor, dense_part
from .designs import Partitioned, SamplingDesign, Stratified, design_from_state
from .problem import Problem
from .sample import Sample
from .summand import Summand, Summands, Values


@dataclass(frozen=True)
class Sampling:
    """`cov_type`, whether weights are sampling weights, and the design beyond them.

    Attributes
    ----------
    design : SamplingDesign or None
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
            return self.variance(problem, problem.scores(theta))
        if self.sampling_weights:
            return dense_part(problem.squared_weight_likelihood().curvature(theta, "outer"))
        return None

    def variance_with_levels(
        self, problem: Problem, theta: np.ndarray, factor: ArrowFactor
    ) -> np.ndarray | None:
        """Return `score_variance` where the effects of many levels are eliminated.

        If every level lies within one cluster, the clusters' sums already vary with the levels'
        effects. Otherwise the result is the model's variance, plus what the design adds over
        independent rows.
        """
        if not self.is_survey:
            return None
        levels, sample = problem.penalty.levels, problem.sample
        if isinstance(self.design, Stratified) and levels is not None:
            level, unit = levels.of(sample.design)[sample.whole.rows.group], self.design.unit
            if len(np.unique(unit * (levels.count + 1) + level)) == levels.count:
                return self.score_variance(problem, theta)
        profile = partial(problem.scores(theta).profile, factor.regression)
        part = sample.part(problem.layout)
        alone = profile(part).gram(part.rows.scaled(1 / sample.group_scale))
        return factor.information + self.variance(problem, profile) - alone

    def variance(self, problem: Problem, summand: Summands) -> np.ndarray:
        """Return the variance of a weighted sum of a smooth function of the rows."""
        if self.design is None:
            part = problem.sample.part(problem.layout, self.power)
            return summand(part).gram(part.rows)
        return self.under_design(problem.sample, summand)

    def under_design(self, sample: Sample, summand: Summands, first: int = 0) -> np.ndarray:
        """Return the design's covariance of a sum over all rows, with its entries from `first`."""
        assert self.design is not None
        if isinstance(self.design, Partitioned):
            return self.design.covariance(summand, first)
        return self.design.covariance(summand(sample.whole), sample.whole.rows, first)

    def joint_variance(
        self,
        sample: Sample,
        summand: Summands,
        size: int,
        values: Values,
        merged: Callable[[], Part],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the sum of `values`, and its covariance with the `summand`'s.

        `size` is the summand's length. If the rows are independent, `merged` gives fewer that stand
        for them, with the variances of their weights as weights.
        """

        def joined(part: Part) -> Summand:
            return replace(summand(part), values=values.of(part), cells=values.cells)

        if self.design is not None:
            joint = self.under_design(sample, joined, size)
            return joint[size:], joint[:size]
        if values.cells is not None:
            part = replace(sample.whole, rows=sample.whole.powered(self.power))
        elif sample.sketch is None:
            part = merged()
        else:
            part = sample.sketch.thinner if callable(values.table) else sample.whole
            part = replace(part, rows=part.powered(self.power))
        rows, table = part.rows, values.of(part)
        cells = (rows.group if values.cells is None else values.cells).astype(np.intp)
        cross = np.zeros((size, table.shape[1]))
        for units, sums in summand(part).by_unit(rows, cells):
            cross += sums.T @ table[units]
        return (table.T * np.bincount(cells, rows.weights, len(table))) @ table, cross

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


def require_clusters(count: int) -> None:
    """Raise unless there are enough clusters to show a variance."""
    if count < 2:
        raise DataError("groups has only one cluster; a clustered covariance needs several.")


def lazy_clusters(data: ModelData, cov_type: str, labels: list[Any]) -> Sampling:
    """Return the design of the clusters in one column of a Dask frame."""
    from ..._data.dask.sources import MAX_CLUSTERS, PartitionedParts

    parts = data.parts
    assert isinstance(parts, PartitionedParts)
    design = Partitioned(*parts.rows.clustered(labels[0] if len(labels) == 1 else labels, parts))
    require_clusters(design.count)
    facts = {"Clusters" if design.count < MAX_CLUSTERS else "Sets of clusters": [design.count]}
    return Sampling(cov_type, data.weight_kind == "sampling", design, design.df, facts)
