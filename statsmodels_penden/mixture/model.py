"""The statsmodels model: options and data in, results out."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._arguments import positive_number, whole_number
from .._data import ModelData, Rows, capture, read_arrays, read_formula
from .._storage import Saveable
from .._warn import warn
from ..exceptions import ConvergenceWarning, DataError
from . import checks
from .fit_options import cluster_labels, print_progress, read_covariance
from .fit.search import read_lam, solve
from .layout import Layout
from .fit.likelihood import Likelihood, row_kron
from .options import Options, read_options
from .knots.placement import check_size, place_knots
from .knots.pooled import Pooled, pool
from .fit.problem import Problem, Sample
from .results import PenDensityResults
from .fit.terms import Terms, constant_combination


class PenDensity(Saveable, LikelihoodModel):
    r"""A penalized mixture density, whose weights may depend on covariates.

    .. math:: f(y \mid z) = \sum_k c_k(z) \phi_k(y), \qquad c(z) = \mathrm{softmax}(z'\beta_k)

    Most models are built with `from_formula`. ``knots="equal", smoothing="global"`` is the
    estimator of Schellhase and Kauermann (2012).

    Parameters
    ----------
    endog : array_like, (n,)
        The response.
    exog : array_like, (n, p), optional
        The design, which must include a constant. Left out, the density is unconditional.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    freq_weights, sampling_weights : array_like, Series or column name, optional
        Frequency weights count rows. Sampling weights are inverse inclusion probabilities, at
        any scale, and make the covariance design-based.
    basis : {"bspline", "gaussian"}
    n_basis : int, optional
        The number of components. By default 41 under ``knots="equal"``, and otherwise chosen
        from the data.
    order : int, default 3
        The B-splines' order: their degree plus one.
    penalty_order : int, optional
        The order of the penalized differences; by default `order`.
    border : int, default 0
        Extra knots beyond each end of the data, counted within `n_basis`.
    knots : {"auto", "equal", "sinh"} or array_like
        "sinh" spaces the knots equally in asinh((y - median) / IQR). "auto" picks the likeliest
        of equal and several sinh spacings, and detects a jump at either end of the data. An
        array gives increasing breakpoints that cover the data.
    smoothing : {"adaptive", "global"}
        "adaptive" lets the amount vary along the response and from term to term.
    support : (lower, upper), optional
        Bounds with no mass beyond them; either may be None.
    rounding : float, optional
        The width to which the response was rounded, on the scale of the formula's left side.
    binning : bool, default True
        Whether samples of over 2,000 rows may be reduced to a few points per knot interval.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_penden import PenDensity
    >>> y = np.random.default_rng(0).normal(size=2000)
    >>> round(PenDensity(y).fit().get_distribution().pdf(0.0), 1)
    0.4
    """

    _kind = "PenDensity"
    _drops_missing = True

    # LikelihoodModel.__init__ is not called: it would hold the design as an n by p array.
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        missing: str = "drop",
        freq_weights: Any = None,
        sampling_weights: Any = None,
        **options: Any,
    ) -> None:
        settings = read_options(options)
        weights = {"freq_weights": freq_weights, "sampling_weights": sampling_weights}
        self._drops_missing = missing == "drop"
        self._build(read_arrays(endog, exog, missing=missing, **weights), settings)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        eval_env: Any = 0,
        missing: str = "drop",
        freq_weights: Any = None,
        sampling_weights: Any = None,
        **options: Any,
    ) -> PenDensity:
        """Build the model from a formula such as ``"np.log(wage) ~ C(year) * C(union)"``.

        Parameters
        ----------
        formula : str
            In formulaic's syntax. It is run as code, so it must be trusted. A bracketed or
            censored response is written ``Interval(lower, upper) ~ ...``.
        data : DataFrame or dict
            A pandas, polars or Dask frame, or a dict of columns.
        subset : array_like, optional
            A boolean mask, or the index labels of the rows to use.
        eval_env : int
            How many frames above the caller to look for names that are not columns.
        missing, freq_weights, sampling_weights, **options
            As in `PenDensity`.
        """
        settings = read_options(options)
        weights = {"freq_weights": freq_weights, "sampling_weights": sampling_weights}
        context = capture(eval_env)
        model = cls.__new__(cls)
        model._drops_missing = missing == "drop"
        model._build(
            read_formula(formula, data, subset=subset, context=context, missing=missing, **weights),
            settings,
        )
        return model

    def _build(self, data: ModelData, options: Options) -> None:
        assert data.rows is not None
        check_size(options, data.group_design.shape[1])
        if constant_combination(data.group_design) is None:
            raise DataError(
                "The design has no constant, which would force a flat density where the "
                "covariates are zero. Keep the formula's intercept, or use sm.add_constant(exog)."
            )
        frequencies = data.weight_kind == "frequency"
        nobs = float(data.group_weights.sum()) if frequencies else data.n_rows
        checks.check_count(nobs)
        pooled = pool(data.rows, data.weight_kind == "sampling")
        checks.check_response(data, pooled, options)
        self._attach(data, options, pooled.weight_scale, nobs)
        self._pooled = pooled
        self._layout = place_knots(self._sample, pooled, options)
        checks.warn_if_uninformative(data.response_name, pooled)
        checks.warn_if_discrete(data.response_name, pooled, self._layout, options.rounding)
        checks.warn_if_rounded_before_transform(data, options.rounding)
        checks.warn_if_unresolved(data.response_name, pooled, self._layout)

    def _attach(self, data: ModelData, options: Options, weight_scale: float, nobs: float) -> None:
        self._data, self._options, self._weight_scale = data, options, weight_scale
        self.nobs, self.formula, self.k_constant = nobs, data.design.formula, 1

    @cached_property
    def _pooled(self) -> Pooled:
        return pool(self._sample.source, self._data.weight_kind == "sampling")

    @cached_property
    def _sample(self) -> Sample:
        data, options = self._data, self._options
        if data.rows is None:
            raise DataError("This needs the data, which were removed or were in a Dask frame.")
        terms = Terms(data.design.terms, data.design.term_factors)
        return Sample(
            data.rows,
            data.group_design,
            terms,
            self._weight_scale,
            self.nobs,
            options.rounding,
            options.binning,
            data.weight_kind == "sampling",
        )

    @cached_property
    def _problem(self) -> Problem:
        options = self._options
        adaptive = options.smoothing == "adaptive"
        return Problem(self._sample, self._layout, options.penalty_order, adaptive)

    @property
    def _rows(self) -> Rows:
        rows = self._sample.source
        if not isinstance(rows, Rows):
            raise DataError(
                "The rows of a Dask frame stay on the workers, so there is no value per row. "
                "Use predict() on a pandas frame, for example inside map_partitions."
            )
        return rows

    @property
    def endog(self) -> np.ndarray:
        """The response, (n,); or the ends of the intervals, (n, 2)."""
        rows = self._rows
        return rows.y.copy() if rows.upper is None else np.column_stack([rows.y, rows.upper])

    @property
    def exog(self) -> np.ndarray:
        """The design, (n, p), built on demand."""
        return self._data.group_design[self._rows.group]

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._data.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self._data.design.column_names)

    @property
    def n_basis(self) -> int:
        """The number of components."""
        return self._layout.basis.size

    @property
    def knots(self) -> np.ndarray:
        """The B-splines' whole knot vector, or the means of the Gaussian components."""
        return self._layout.basis.knots.copy()

    @cached_property
    def data(self) -> SimpleNamespace:
        """The labels that statsmodels' tools look up."""
        components = [k for k in range(self.n_basis) if k != self.n_basis // 2]
        names = [f"{column}[{k}]" for k in components for column in self.exog_names]
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=self.exog_names, ynames=self.endog_names
        )

    @cached_property
    def _likelihood(self) -> Likelihood:
        """The likelihood in the published parameters."""
        free = np.delete(np.eye(self.n_basis), self.n_basis // 2, axis=1)
        design, unchanged = self._sample.design, np.eye(len(self.exog_names))
        return Likelihood(self._problem.blocks, design, unchanged, free, self._layout.offset)

    def _flat(self, params: Any, name: str = "params") -> np.ndarray:
        names = self.data.param_names
        if hasattr(params, "loc") and set(params.index) == set(names):
            params = params.loc[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(
                f"{name} must be {len(names)} finite numbers ({self.n_basis - 1} components "
                f"times {len(self.exog_names)} columns), but has shape {values.shape} and "
                f"{np.count_nonzero(~np.isfinite(values))} that are not finite."
            )
        return values

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood, without the penalty."""
        return self._likelihood.evaluate(self._flat(params))[0]

    def score(self, params: Any) -> np.ndarray:
        """Return the gradient of `loglike`."""
        return self._likelihood.evaluate(self._flat(params))[1]

    def hessian(self, params: Any) -> np.ndarray:
        """Return the matrix of second derivatives of `loglike`."""
        return -self._likelihood.observed_information(self._flat(params))

    def information(self, params: Any) -> np.ndarray:
        """Return the weighted sum of the outer products of the rows' scores."""
        return self._likelihood.outer_information(self._flat(params))

    def _by_row(self, params: Any) -> Any:
        coefficients = self._likelihood.directions @ self._flat(params).reshape(
            self.n_basis - 1, -1
        )
        return self._problem.by_row(coefficients, self._rows)

    def loglikeobs(self, params: Any) -> np.ndarray:
        """Return each row's weighted term of `loglike`, (n,)."""
        return np.concatenate([loglike for _, loglike, _ in self._by_row(params)])

    def score_obs(self, params: Any) -> np.ndarray:
        """Return each row's weighted term of `score`, (n, parameters)."""
        free, design = self._likelihood.directions, self._sample.design
        return np.vstack(
            [
                row_kron(scores @ free, design[rows.group])
                for rows, _, scores in self._by_row(params)
            ]
        )

    def predict(self, params: Any, exog: Any = None, which: str = "pdf") -> Any:
        """Return `PenDensityResults.predict` at the given parameters."""
        return self.fit(params, lam=1.0, maxiter=0).predict(exog, which)

    def fit(
        self,
        start_params: Any = None,
        *,
        lam: Any = None,
        lam_start: float = 500,
        maxiter: int = 200,
        tol: float = 1e-4,
        cov_type: str = "sandwich",
        cov_kwds: dict[str, Any] | None = None,
        disp: bool = False,
    ) -> PenDensityResults:
        """Maximize the penalized likelihood, and choose the smoothing unless `lam` is given.

        Parameters
        ----------
        start_params : array_like, optional
        lam : float, array_like or Series, optional
            Smoothing parameters to hold fixed, one for each entry of the results' `lam`. A
            single number gives that amount everywhere and leaves the terms' trends free.
        lam_start : float
            Where the search for a global `lam` begins; its answer does not depend on this.
            The adaptive search begins at an amount that follows from the sample size.
        maxiter : int
            The most smoothing updates or, at a fixed `lam`, Newton steps. With 0 the results
            are those at `start_params` and `lam` (or `lam_start`).
        tol : float
            The search ends when an update would gain less than this in log marginal
            likelihood, or move a global log(lam) by less than this.
        cov_type : {"sandwich", "bayesian", "cluster"}
        cov_kwds : dict, optional
            For clusters, ``{"groups": array, Series or column name}``. Rows with a missing
            label are left out, and the results' `model` is then one without them.
        disp : bool
            Print a line for each smoothing update.

        Returns
        -------
        PenDensityResults
        """
        lam_start, tol = positive_number("lam_start", lam_start), positive_number("tol", tol)
        maxiter = whole_number("maxiter", maxiter, 0)
        labels = cluster_labels(cov_type, cov_kwds)
        if labels is not None and self._drops_missing:
            data = self._data.where_labelled(labels, "groups")
            if data is not self._data:
                model = type(self).__new__(type(self))
                model._build(data, self._options)
                search: dict[str, Any] = {
                    "lam": lam,
                    "lam_start": lam_start,
                    "maxiter": maxiter,
                    "tol": tol,
                }
                return model.fit(
                    start_params, cov_type=cov_type, cov_kwds=cov_kwds, disp=disp, **search
                )
        spec = read_covariance(self._data, cov_type, labels)
        problem = self._problem
        lam = None if lam is None else read_lam(lam, problem.penalty)
        if start_params is None:
            theta = problem.start()
        else:
            theta = problem.penalty.theta(self._flat(start_params, "start_params"))
            if not np.isfinite(problem.likelihood.evaluate(theta)[0]):
                raise ValueError("start_params give some rows a density of zero.")
        checks.warn_of_constant_cells(self._data, problem.constant_cells)

        report = print_progress(len(theta)) if disp else None
        estimate, history, converged = solve(
            problem, theta, lam, lam_start, maxiter, tol, spec, report
        )
        if not converged and maxiter > 0:
            warn(
                f"The fit did not converge within maxiter={maxiter}. Raise maxiter, lower n_basis, "
                "or hold the smoothing fixed at a positive lam; the results' history shows where "
                "it stopped.",
                ConvergenceWarning,
            )
        if lam is None and self._options.rounding is None:
            checks.warn_if_counts_are_traced(self._data, estimate.column_edf[0], self.n_basis)
        given = None if maxiter or start_params is None else self._flat(start_params)
        return PenDensityResults(self, estimate, history, converged, spec, lam is not None, given)

    def _without_rows(self) -> PenDensity:
        return self._restored(
            self._data.without_rows(), self._options, self._layout, self._weight_scale, self.nobs
        )

    @classmethod
    def _restored(
        cls, data: ModelData, options: Options, layout: Layout, weight_scale: float, nobs: float
    ) -> PenDensity:
        model = cls.__new__(cls)
        model._attach(data, options, weight_scale, nobs)
        model._layout = layout
        return model

    def _to_state(self) -> dict[str, Any]:
        return {
            "data": self._data.to_state(),
            "options": dict(vars(self._options)),
            "layout": self._layout.to_state(),
            "weight_scale": float(self._weight_scale),
            "nobs": self.nobs,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> PenDensity:
        data, options = ModelData.from_state(state["data"]), Options(**state["options"])
        layout = Layout.from_state(state["layout"])
        return cls._restored(data, options, layout, state["weight_scale"], state["nobs"])
