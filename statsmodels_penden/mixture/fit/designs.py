"""Sampling designs: each gives the variance of a weighted sum over the rows.

`covariance(summand, rows, first)` returns that variance matrix. Only its columns from `first` on
are computed, which saves time where the others are not needed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._data.parts import Part, PartSource
from ..._data.rows import Rows
from .summand import Summand, Summands


@dataclass(frozen=True)
class Stratified:
    """Units, which are clusters or single rows, drawn independently within strata.

    Attributes
    ----------
    unit : ndarray
        Each row's unit: 0, 1, ...
    stratum : ndarray
        Each of those units' stratum: 0, 1, ...
    drawn : ndarray
        The number of units in each stratum, with those that have no row in the model.
    unsampled : ndarray
        The share of each stratum's population that was not drawn.
    """

    unit: np.ndarray
    stratum: np.ndarray
    drawn: np.ndarray
    unsampled: np.ndarray

    @classmethod
    def of_clusters(cls, clusters: np.ndarray) -> Stratified:
        """Return the design of clusters 0, 1, ... from one endless population."""
        count = int(clusters.max()) + 1
        return cls(clusters, np.zeros(count, np.intp), np.array([count]), np.ones(1))

    @property
    def df(self) -> float:
        """The units less the strata, of those that have rows in the model."""
        return float(max(len(self.stratum) - len(self.drawn), 1))

    def covariance(self, summand: Summand, rows: Rows, first: int = 0) -> np.ndarray:
        """Return the scaled sum of squares of the units' sums about their strata's means."""
        factors = self.unsampled * self.drawn / np.maximum(self.drawn - 1, 1)
        total = np.zeros((len(summand), len(summand) - first))
        strata = np.zeros((len(self.drawn), len(summand)))
        for units, sums in summand.by_unit(rows, self.unit):
            stratum = self.stratum[units]
            sums *= np.sqrt(factors[stratum])[:, None]
            total += sums.T @ sums[:, first:]
            members = (np.ones(len(sums)), (stratum, np.arange(len(sums))))
            strata += sparse.csr_matrix(members, (len(strata), len(sums))) @ sums
        # A lone stratum's sum is zero but for the penalty, so it is not centred, as in statsmodels.
        if len(self.drawn) > 1:
            total -= (strata.T / self.drawn) @ strata[:, first:]
        return total

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "kind": "stratified",
            "unit": self.unit,
            "stratum": self.stratum,
            "drawn": self.drawn,
            "unsampled": self.unsampled,
        }


@dataclass(frozen=True)
class TwoWay:
    """Rows that are dependent if they share either of two clusters (0, 1, ...)."""

    one: np.ndarray
    other: np.ndarray

    @property
    def df(self) -> float:
        """One less than the smaller number of clusters."""
        return float(min(self.one.max(), self.other.max()))

    def covariance(self, summand: Summand, rows: Rows, first: int = 0) -> np.ndarray:
        """Add both ways, less their intersection (Cameron, Gelbach and Miller 2011)."""
        ways, both = self.parts(summand, rows, first)
        return ways - both if first else _nonnegative(ways - both, ways)

    def parts(self, summand: Summand, rows: Rows, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of both ways, and their intersection."""
        crossed = np.unique(self.one * (self.other.max() + 1) + self.other, return_inverse=True)[1]
        one, other, both = (
            Stratified.of_clusters(clusters).covariance(summand, rows, first)
            for clusters in (self.one, self.other, crossed)
        )
        return one + other, both

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {"kind": "two-way", "one": self.one, "other": self.other}


def _nonnegative(variance: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Raise a variance's negative eigenvalues to zero.

    They are taken relative to `reference`, so the result does not depend on the design's coding.
    """
    size = reference.diagonal()
    metric = reference + np.diag(1e-9 * size + 1e-18 * size.max() + np.finfo(float).tiny)
    values, vectors = linalg.eigh(variance, metric)
    root = metric @ vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return variance + root @ root.T


@dataclass(frozen=True)
class Replicated:
    """Replicate `weights`, (rows, R), whose sums of squares are multiplied by `scale`, (R,)."""

    weights: np.ndarray
    scale: np.ndarray
    df: float

    def covariance(self, summand: Summand, rows: Rows, first: int = 0) -> np.ndarray:
        """Return the scaled sum of squares of the replicates' sums about their mean.

        Each is divided by its own total weight or, in a saturated model, by its group's. For a mean
        that gives the replicate's own ratio, and not its linear approximation.
        """
        count, p, weights = len(self.scale), summand.design.shape[1], rows.each_weight
        changes = np.zeros((count, len(summand)))
        for units, sums in summand.by_unit(rows, np.arange(len(rows))):
            changes += (self.weights[units] / weights[units, None] - 1).T @ sums
        members = sparse.csr_matrix((np.ones(len(rows)), (rows.group, np.arange(len(rows)))))
        # A replicate without any row of a group says nothing about it.
        ratios = members @ self.weights / (members @ weights)[:, None]
        overall = self.weights.sum(axis=0) / weights.sum()
        ratios, overall = (np.where(each > 1e-8, each, np.inf) for each in (ratios, overall))
        # The entries before `end` are divided group by group, and the rest by the overall ratio.
        end = summand.n_scores if len(summand.design) == p and summand.pairs is None else 0
        changes[:, end:] /= overall[:, None]
        if end:
            by_group = changes[:, :end].reshape(count, -1, p) @ np.linalg.inv(summand.design)
            changes[:, :end] = (by_group / ratios.T[:, None] @ summand.design).reshape(count, end)
        changes -= changes.mean(axis=0)
        return (changes.T * self.scale) @ changes[:, first:]

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {"kind": "replicated", "weights": self.weights, "scale": self.scale, "df": self.df}


@dataclass(frozen=True)
class Partitioned:
    """The clusters 0, 1, ... of a Dask frame, whose `parts` carry them."""

    parts: PartSource
    count: int

    @property
    def df(self) -> float:
        """One less than the clusters."""
        return self.count - 1.0

    def covariance(self, summand: Summands, first: int = 0) -> np.ndarray:
        """Return the scaled sum of squares of the clusters' sums, which the workers add up."""
        count = self.count

        def by_cluster(part: Part) -> np.ndarray:
            assert part.units is not None
            sums = np.vstack([each for _, each in summand(part).by_unit(part.rows, part.units)])
            return np.pad(sums, ((0, count - len(sums)), (0, 0)))

        sums = self.parts.reduce(by_cluster)
        return count / (count - 1) * sums.T @ sums[:, first:]

    def to_state(self) -> None:
        """Return nothing: the rows stay where they are."""


SamplingDesign = Stratified | TwoWay | Replicated | Partitioned


def design_from_state(state: dict[str, Any]) -> SamplingDesign:
    """Rebuild a design from its `to_state`."""
    if state["kind"] == "two-way":
        return TwoWay(state["one"], state["other"])
    if state["kind"] == "replicated":
        return Replicated(state["weights"], state["scale"], state["df"])
    return Stratified(state["unit"], state["stratum"], state["drawn"], state["unsampled"])
