"""The functions of the covariates and of the cells with which a formula is tested.

All are bounded, so that no outlier decides a test.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._storage.value_codec import decode_value, encode_value

_DEGREE, _POINTS = 4, 101
# A factor with more levels is probed by the order of its levels' responses, as in Tukey's test.
_MOST_LEVELS = 5
_NORMAL_SCORES = np.clip(special.ndtri((np.arange(2**14) + 0.5) / 2**14), -3, 3)


@dataclass(frozen=True)
class Probe:
    """Centred functions of one covariate, tabulated at its levels or along its values.

    Attributes
    ----------
    table : ndarray, (len(at), functions)
    n_crossed : int
        How many of the functions are multiplied with those of other covariates.
    """

    name: str
    at: pd.Index
    table: np.ndarray
    is_numeric: bool
    n_crossed: int

    @classmethod
    def of(
        cls, column: pd.Series, shares: np.ndarray, is_factor: bool, scores: np.ndarray
    ) -> Probe:
        """Tabulate for groups with these `shares`, whose responses lie at about `scores`."""
        is_numeric = not is_factor and column.dtype.kind in "iufmM"
        codes, values = pd.factorize(_numbers(column) if is_numeric else column, sort=is_numeric)
        totals = np.bincount(codes, shares)
        at = pd.Index(np.asarray(values))
        name = str(column.name)
        if not is_numeric and len(at) <= _MOST_LEVELS:
            return cls(name, at, np.eye(len(at)) - totals, False, len(at))
        order = (
            np.arange(len(at))
            if is_numeric
            else np.argsort(np.bincount(codes, shares * scores) / totals)
        )
        ranks = np.empty(len(at))
        ranks[order] = 2 * np.cumsum(totals[order]) - totals[order] - 1
        table = np.polynomial.legendre.legvander(ranks, min(_DEGREE, len(at) - 1))[:, 1:]
        table -= totals @ table
        if is_numeric and len(at) > _POINTS:
            kept = np.unique(np.searchsorted(ranks, np.linspace(ranks[0], ranks[-1], _POINTS)))
            at, table = at[kept], table[kept]
        return cls(name, at, table, is_numeric, 1 if is_numeric else 2)

    @property
    def can_curve(self) -> bool:
        """Whether a formula can miss anything in this covariate alone."""
        return self.is_numeric and len(self.at) > 2

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the functions at some covariate rows."""
        if self.is_numeric:
            place = np.interp(_numbers(frame[self.name]), self.at, np.arange(len(self.at)))
            left = np.nan_to_num(place).astype(np.intp)
            steps = np.diff(self.table, axis=0, append=0)
            return self.table.take(left, 0) + (place - left)[:, None] * steps.take(left, 0)
        known = self.at.astype(object).get_indexer(pd.Index(frame[self.name], dtype=object))
        return np.vstack([self.table, np.zeros(self.table.shape[1])])[known]

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "name": self.name,
            "at": encode_value(self.at),
            "table": self.table,
            "is_numeric": self.is_numeric,
            "n_crossed": self.n_crossed,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Probe:
        """Rebuild from `to_state`."""
        at = decode_value(state["at"])
        return cls(state["name"], at, state["table"], state["is_numeric"], state["n_crossed"])


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mM":
        return column.dt.as_unit("us").to_numpy("int64").astype(float)
    if column.dtype == np.float64:
        return column.to_numpy()
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def cell_scores(probabilities: np.ndarray) -> np.ndarray:
    """Return each cell's normal score and its square, centred, (aspects, rows, cells)."""
    size = probabilities.shape[1]
    ranks = probabilities @ ((np.tri(size).T - np.eye(size) / 2) * len(_NORMAL_SCORES))
    both = np.empty((2, *probabilities.shape))
    _NORMAL_SCORES.take(ranks.astype(np.intp), out=both[0], mode="clip")
    np.square(both[0], out=both[1])
    both -= np.einsum("aij,ij->ai", both, probabilities)[:, :, None]
    return both


def directions(
    probes: dict[str, Probe], sets: list[list[str]], frame: pd.DataFrame
) -> list[np.ndarray]:
    """Return, for each set of one or two covariates, its functions at the rows of `frame`."""
    values = {name: probe(frame) for name, probe in probes.items()}
    found = []
    for names in sets:
        if len(names) == 1:
            found.append(values[names[0]])
        else:
            one, other = (values[name][:, : probes[name].n_crossed] for name in names)
            found.append((one[:, :, None] * other[:, None]).reshape(len(frame), -1))
    return found


def summed_directions(
    probes: dict[str, Probe], sets: list[list[str]], frame: pd.DataFrame, weights: np.ndarray
) -> np.ndarray:
    """Return `weights`, (sums, rows), times all the `directions`, without forming those."""
    values = {name: probe(frame) for name, probe in probes.items()}
    crossed = np.hstack([values[name][:, : probe.n_crossed] for name, probe in probes.items()])
    ends = np.cumsum([probe.n_crossed for probe in probes.values()])
    places = {
        name: slice(end - probes[name].n_crossed, end)
        for name, end in zip(probes, ends, strict=True)
    }
    products = np.array([(crossed.T * each) @ crossed for each in weights])
    return np.hstack(
        [
            weights @ values[names[0]]
            if len(names) == 1
            else products[:, places[names[0]], places[names[1]]].reshape(len(weights), -1)
            for names in sets
        ]
    )
