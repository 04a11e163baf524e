"""What the repeated values of a response stand for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.rows import Rows


@dataclass(frozen=True)
class Ties:
    """Sorted tied values, each with the cell from which its rows come.

    Attributes
    ----------
    windows : ndarray, (ties, 2)
        A row belongs to the tie whose window, [lower, upper), holds its value.
    cells : ndarray, (ties, 2)
        The range of true values that each tie stands for.
    repeats : float
        How many rows share a row's value, on average.
    most_noise, least_noise : float
        Bounds on the factor by which the ties raise the variance of a count.
    """

    windows: np.ndarray
    cells: np.ndarray
    repeats: float
    most_noise: float
    least_noise: float = 1.0

    @classmethod
    def none(cls) -> Ties:
        """Return the ties of a response whose every value is taken literally."""
        return cls(np.empty((0, 2)), np.empty((0, 2)), 1.0, 1.0)

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, which: np.ndarray) -> Ties:
        return replace(self, windows=self.windows[which], cells=self.cells[which])

    @property
    def widths(self) -> np.ndarray:
        """The cells' widths."""
        return self.cells[:, 1] - self.cells[:, 0]

    def find(self, rows: Rows) -> np.ndarray:
        """Return each row's tie, or -1."""
        if not len(self):
            return np.full(len(rows), -1)
        tie = np.searchsorted(self.windows[:, 0], rows.y, "right") - 1
        return np.where((rows.y < self.windows[tie, 1]) & rows.is_exact, tie, -1)

    def as_intervals(self, rows: Rows, tie: np.ndarray) -> Rows:
        """Turn the rows that have a `tie` into its cell."""
        if not len(self):
            return rows
        ends = np.array([rows.y, rows.y if rows.upper is None else rows.upper])
        lower, upper = np.where(tie < 0, ends, self.cells[tie].T)
        return Rows(lower, rows.group, rows.weights, upper)

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "windows": self.windows,
            "cells": self.cells,
            "repeats": self.repeats,
            "most_noise": self.most_noise,
            "least_noise": self.least_noise,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Ties:
        """Rebuild from `to_state`."""
        return cls(
            state["windows"],
            state["cells"],
            state["repeats"],
            state["most_noise"],
            state["least_noise"],
        )
