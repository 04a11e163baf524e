"""A regression's likelihood that spares passes over the rows.

A curvature is kept until the logits have moved enough to change it. For a sketch, the
log-likelihood is the sketch's plus the whole's excess at an *anchor*, to first order. The optimum
is then exact once it is at the anchor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrow import quadratic_form
from .likelihood import Curvature
from .regression_likelihood import RegressionLikelihood

# A curvature serves until the logits have moved by this much, in the root mean square.
_STALE = 0.06
# A loss of log-likelihood that does not show a step to have failed.
_SLACK = 0.5


@dataclass(frozen=True)
class _Anchor:
    """The whole's `loglike` at `theta`, and its `excess` and `slope` over the sketch's."""

    theta: np.ndarray
    loglike: float
    excess: float
    slope: np.ndarray
    information: Any


class Frugal:
    """`over_all` sums a function of each part's likelihood, if `own` is that of a sketch."""

    def __init__(
        self,
        own: RegressionLikelihood,
        size: float,
        over_all: Callable[[Callable[[RegressionLikelihood], Any]], Any] | None,
    ) -> None:
        self._own, self._size, self._over_all = own, size, over_all
        self._kept: tuple[np.ndarray, Any] | None = None
        self._anchor: _Anchor | None = None
        self._damping = 0.0
        #: The curvatures to try, in order.
        self.kinds: list[Curvature] = (
            ["observed", "clipped", "complete"] if own.has_scale else ["observed", "complete"]
        )
        self._pearson: np.ndarray | None = None

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and the score."""
        loglike, score = self._own.evaluate(theta)
        if self._anchor is None:
            return loglike, score
        anchor = self._anchor
        pull = self._damping * anchor.information @ (move := theta - anchor.theta)
        return loglike + anchor.excess + (
            anchor.slope - pull / 2
        ) @ move, score + anchor.slope - pull

    def curvature(self, theta: np.ndarray, kind: Curvature) -> Any:
        """Return an information matrix."""
        if kind == "outer":
            return self._own.curvature(theta, kind)
        kept = self._kept
        if kind != "observed":
            found = self._own.curvature(theta, kind)
        elif kept is None or abs(quadratic_form(kept[1], theta - kept[0])) > _STALE**2 * self._size:
            self._kept = theta.copy(), (found := self._own.curvature(theta, kind))
        else:
            found = kept[1]
        return (
            found + self._damping * self._anchor.information
            if self._anchor and self._damping
            else found
        )

    def whole_curvature(self, theta: np.ndarray, kind: Curvature) -> Any:
        """Return `curvature` from all the rows."""
        if self._over_all is None:
            return self._own.curvature(theta, kind)
        return self._over_all(lambda likelihood: likelihood.curvature(theta, kind))

    def keep(self, theta: np.ndarray, information: np.ndarray) -> None:
        """Take an observed information that is known."""
        self._kept = theta, information

    def refresh(self, theta: np.ndarray) -> None:
        """Forget a curvature from elsewhere."""
        if self._kept is not None and not np.array_equal(self._kept[0], theta):
            self._kept = None

    @property
    def is_anchored(self) -> bool:
        """Whether the likelihood is a sketch's that follows the whole."""
        return self._anchor is not None

    def anchor_first(self, theta: np.ndarray) -> None:
        """Set the anchor, if there is none."""
        if self._over_all is not None and self._anchor is None:
            self._anchor = self._anchor_at(theta)

    def _anchor_at(self, theta: np.ndarray) -> _Anchor | None:
        assert self._over_all is not None
        loglike, score = self._over_all(lambda likelihood: likelihood.evaluate(theta))
        own, own_score = self._own.evaluate(theta)
        self._pearson, unknown = None, np.zeros((len(theta),) * 2)
        found = _Anchor(theta.copy(), loglike, loglike - own, score - own_score, unknown)
        return found if np.isfinite(loglike) else None

    def moved_anchor(
        self, theta: np.ndarray, penalty: np.ndarray, information: Any, reach: float
    ) -> np.ndarray | None:
        """Follow an optimum over `reach` standard errors away, and return where to go on from.

        Where the whole does not bear it out, the next one is held nearer to the anchor.
        """
        old = self._anchor
        if self._over_all is None:
            return None
        if old and not self._damping and quadratic_form(information, theta - old.theta) < reach**2:
            return None
        new = self._anchor_at(theta)
        if old is None:
            self._anchor = new
            return theta if new else theta / 2
        if new and new.loglike - old.loglike > penalty @ (theta**2 - old.theta**2) / 2 - _SLACK:
            self._damping = self._damping / 4 * (self._damping > 0.3)
            self._anchor = replace(new, information=old.information)
            return theta
        self._anchor = replace(old, information=self._own.curvature(old.theta, "complete"))
        self._damping, self._kept = max(4 * self._damping, 0.25), None
        return old.theta

    def pearson_sums(self, theta: np.ndarray) -> np.ndarray:
        """Return `RegressionLikelihood.pearson_sums` for all the rows."""
        own = self._own.pearson_sums(theta)
        if self._over_all is None:
            return own
        if self._pearson is None:
            self._pearson = self._over_all(lambda likelihood: likelihood.pearson_sums(theta)) - own
        return own + self._pearson
