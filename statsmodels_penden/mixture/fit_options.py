"""The options of `fit` that say what to report: the covariance, and the progress."""

from __future__ import annotations

from typing import Any

from .._arguments import one_of
from .._data import ModelData
from .._warn import warn
from ..exceptions import DataError, FewClustersWarning
from .covariance import CovarianceSpec
from .smoothing import Report, Update

_FEW_CLUSTERS = 30


def read_covariance(
    data: ModelData, cov_type: str, cov_kwds: dict[str, Any] | None
) -> CovarianceSpec:
    """Check `cov_type` and `cov_kwds`, and find each row's cluster."""
    one_of("cov_type", cov_type, ("sandwich", "bayesian", "cluster"))
    sampling = data.weight_kind == "sampling"
    if cov_type != "cluster":
        if cov_kwds:
            raise ValueError(f"cov_kwds are for cov_type='cluster', not {cov_type!r}.")
        return CovarianceSpec(cov_type, sampling, None)
    if not isinstance(cov_kwds, dict) or set(cov_kwds) != {"groups"}:
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': array or column name}, and no more."
        )
    spec = CovarianceSpec(cov_type, sampling, data.labels(cov_kwds["groups"], "groups"))
    assert spec.n_clusters is not None
    if spec.n_clusters < 2:
        raise DataError("groups has only one cluster; a clustered covariance needs several.")
    if spec.n_clusters < _FEW_CLUSTERS:
        warn(
            f"There are only {spec.n_clusters} clusters. With fewer than {_FEW_CLUSTERS}, "
            "standard errors tend to be too small: read p-values and bands with caution, or "
            "cluster at a finer level if the design allows.",
            FewClustersWarning,
        )
    return spec


def print_progress(n_params: int) -> Report:
    """Announce the fit, and return what prints a line for each update."""
    print(f"Fitting {n_params:,} parameters", flush=True)

    def report(update: Update) -> None:
        print(
            f"  log-likelihood {update.llf:.3f}, edf {update.edf:.2f}, "
            f"{update.newton_steps} Newton steps",
            flush=True,
        )

    return report
