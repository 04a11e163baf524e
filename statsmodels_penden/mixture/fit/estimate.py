"""The mixture at given coordinates and smoothing parameters, with its covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..layout import Layout
from .dispersion import Dispersion
from .likelihood import kron_congruence, softmax
from .newton import Cholesky
from .penalty import RIDGE, Penalty


@dataclass(frozen=True)
class Estimate:
    """Plain arrays that need no data. Matrices are in the coordinates of `theta`.

    Attributes
    ----------
    information : ndarray
        J, the weighted sum of the outer products of the rows' scores.
    meat : ndarray or None
        The variance of the score where that is not J: under sampling weights or clusters.
    size : float
        The effective number of observations.
    df : float
        The degrees of freedom of the covariance: infinite for independent rows.
    dispersion : Dispersion
    """

    layout: Layout
    penalty: Penalty
    theta: np.ndarray
    lam: np.ndarray
    loglike: float
    size: float
    information: np.ndarray
    meat: np.ndarray | None
    cov_type: str
    df: float
    dispersion: Dispersion

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The (K, p) matrix that turns a design row into logits."""
        return self.penalty.coefficients(self.theta)

    def weights(self, design: np.ndarray) -> np.ndarray:
        """Return the mixture weights, (rows, K); NaN for a design row with NaN."""
        return softmax(design @ self.coefficients.T + self.layout.offset)

    @property
    def typical_weights(self) -> np.ndarray:
        """The weights at the average design row; the first whitened column is the constant."""
        return self.weights(np.linalg.inv(self.penalty.whitening)[:1])[0]

    @property
    def is_free_trend(self) -> np.ndarray:
        """Which smoothing parameters are those of trends without a penalty."""
        return self.penalty.is_trend & (self.lam < 2 * RIDGE)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the penalty matrix S."""
        return self.penalty.diagonal(self.lam)

    @cached_property
    def posterior_covariance(self) -> np.ndarray:
        """The inverse of J + S."""
        return Cholesky.forced(self.information, self.diagonal).inverse()

    @property
    def score_variance(self) -> np.ndarray:
        """The variance of the score under the sampling design."""
        return self.information if self.meat is None else self.meat

    @cached_property
    def sandwich(self) -> np.ndarray:
        """The sampling covariance of `theta`."""
        return self.posterior_covariance @ self.score_variance @ self.posterior_covariance

    @property
    def prior_precision(self) -> np.ndarray:
        """The diagonal of S, times the noise that the smoothing has allowed for."""
        return self.diagonal * self.dispersion.for_smoothing(self.penalty)

    @cached_property
    def bias_aware_covariance(self) -> np.ndarray:
        """`sandwich`, plus the mean square of the smoothing bias if the penalty is a prior."""
        root = self.posterior_covariance * np.sqrt(self.prior_precision)
        return self.sandwich + root @ root.T

    @cached_property
    def density_covariance(self) -> np.ndarray:
        """`bias_aware_covariance`, plus the noise of ties, which blurs the density behind them."""
        excess = np.maximum(self.dispersion.ties - self.dispersion.clusters, 0)
        # A point mass is a share of the rows as recorded, which no heap disturbs.
        excess[(self.layout.basis.continuous.size - 1) * len(self.penalty.whitening) :] = 0
        if not excess.any():
            return self.bias_aware_covariance
        root = self.posterior_covariance * np.sqrt(excess)
        return self.bias_aware_covariance + root @ self.score_variance @ root.T

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of `theta` that `cov_type` asks for."""
        return self.posterior_covariance if self.cov_type == "bayesian" else self.sandwich

    @cached_property
    def column_edf(self) -> np.ndarray:
        """The degrees of freedom of each whitened design column."""
        each = 1 - self.diagonal * self.posterior_covariance.diagonal()
        return each.reshape(-1, len(self.penalty.whitening)).sum(axis=0)

    @property
    def bias(self) -> np.ndarray:
        """The first-order smoothing bias of `theta`."""
        return -self.posterior_covariance @ (self._smoothing * self.theta)

    @property
    def _smoothing(self) -> np.ndarray:
        return self.diagonal * self.penalty.penalized

    @property
    def penalized_loglike(self) -> float:
        """The log-likelihood less the penalty."""
        return self.loglike - float(self._smoothing @ self.theta**2) / 2

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self.column_edf.sum())

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.loglike + 2 * self.edf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return -2 * self.loglike + float(np.log(self.size)) * self.edf

    @cached_property
    def marginal_loglike(self) -> float:
        """Laplace's approximation, with the unpenalized parameters held fixed.

        As in the paper, the integral runs over the parameters orthogonal to the penalty's null
        space. That is the integral over all of them, less the null space's marginal.
        """
        penalized, penalty = self.penalty.penalized, self.penalty
        factor = Cholesky.forced(self.information, self.diagonal)
        volume = np.log(self.diagonal[penalized]).sum() - factor.log_determinant()
        if not penalized.all():
            left, right = (
                penalty.to_params.T @ penalty.to_params,
                penalty.whitening.T @ penalty.whitening,
            )
            direction, column = np.divmod(np.flatnonzero(~penalized), len(right))
            products = (left[:, None, direction] * right[None, :, column]).reshape(
                len(penalized), -1
            )
            # Orthonormal first: a design column in large units would make these singular.
            constraints = np.linalg.qr(products)[0]
            volume += 2 * np.linalg.slogdet(constraints[~penalized])[1]
            volume -= np.linalg.slogdet(constraints.T @ factor.solve(constraints))[1]
        return self.penalized_loglike + float(volume) / 2

    def params_covariance(self) -> np.ndarray:
        """Return the covariance of the published parameters."""
        matrix = kron_congruence(self.covariance, self.penalty.to_params, self.penalty.whitening)
        return (matrix + matrix.T) / 2

    def to_state(self) -> dict[str, Any]:
        """Return plain values."""
        return {
            "layout": self.layout.to_state(),
            "penalty": self.penalty.to_state(),
            "theta": self.theta,
            "lam": self.lam,
            "loglike": self.loglike,
            "size": self.size,
            "information": self.information,
            "meat": self.meat,
            "cov_type": self.cov_type,
            "df": self.df,
            "dispersion": self.dispersion.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Estimate:
        """Rebuild from `to_state`."""
        return cls(
            layout=Layout.from_state(state["layout"]),
            penalty=Penalty.from_state(state["penalty"]),
            theta=state["theta"],
            lam=state["lam"],
            loglike=state["loglike"],
            size=state["size"],
            information=state["information"],
            meat=state["meat"],
            cov_type=state["cov_type"],
            df=state["df"],
            dispersion=Dispersion.from_state(state["dispersion"]),
        )
