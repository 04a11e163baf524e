"""What a formula has missed: its score tests, and the mending that they call for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .equations import Equations
from .mending import Mending, find_mending
from .score_tests import Check, score_tests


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


def find_misfit(equations: Equations) -> Misfit:
    """Run every test that the covariates allow."""
    if (tests := score_tests(equations)) is None:
        return Misfit([], None)
    checks = sorted(tests.checks.values(), key=lambda check: (check.pvalue, -check.statistic))
    return Misfit(checks, find_mending(tests))
