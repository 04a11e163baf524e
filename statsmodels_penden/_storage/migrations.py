"""The format's version, and the steps that bring an older state up to it.

To change what any class saves: raise `FORMAT_VERSION`, add the step from the old version to
`STEPS`, and add a fixture. A step works on builtins and arrays alone, because the classes know
only the newest format. The state of results holds their model's under "model".
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from statsmodels_penden.exceptions import FormatError

State = dict[str, Any]
Step = Callable[[str, State], tuple[str, State]]

FORMAT_VERSION = 2


def _from_version_1(kind: str, state: State) -> tuple[str, State]:
    """Version 1 took every value literally, shrank terms, and knew no design beyond clusters."""
    if kind in ("SSDensity", "SSDensityResults"):
        space = (state if kind == "SSDensity" else state["model"])["space"]
        space["spatial"], space["variables"]["spatial"] = [], {}
        if kind == "SSDensityResults":
            state["estimate"]["normalized"] = state["settings"]["method"] == "likelihood"
    if kind not in ("PenDensity", "PenDensityResults"):
        return kind, state
    model, estimates = state, []
    if kind == "PenDensityResults":
        model, estimates = state["model"], [state["estimate"]]
        state |= {"smoothness": 1.0, "reweights": False, "kept_effects": None, "use_t": None}
        _clusters_as_design(state["spec"], state["estimate"]["n_clusters"])
        if (digest := state["digest"]) is not None:
            estimates.append(digest["relaxed"])
            names = {"cross": "estimate", "relaxed_cross": "relaxed", "variance": "variance"}
            moments = {names[name]: each for name, each in (digest["group_moments"] or {}).items()}
            digest |= {"group_moments": moments, "knot_bias": 0.0}
            digest |= {"reweighting": None, "misfit": None, "for_jumps": None}
    shrinks = model["options"]["smoothing"] == "adaptive"
    model["options"] |= {"ties": "exact", "point_masses": np.empty(0), "shrink_terms": shrinks}
    model["options"] |= {"jumps": np.empty(0), "tails": None}
    model |= {"tilt": None, "survey": None, "is_subpopulation": False}
    model["data"]["design"]["dropped"] = []
    for coding in model["data"]["design"]["codings"].values():
        coding |= {"smooth": None, "random": ""}
    for owner in (model, *estimates):
        none = np.empty((0, 2))
        owner["layout"]["ties"] = {
            "windows": none,
            "cells": none,
            "repeats": 1.0,
            "most_noise": 1.0,
            "least_noise": 1.0,
        }
    for estimate in estimates:
        ones, count = np.ones(len(estimate["theta"])), estimate.pop("n_clusters")
        penalty = estimate["penalty"]
        direction, column = np.divmod(np.arange(len(ones)), len(penalty["whitening"]))
        penalty |= {"direction": direction, "column": column, "levels": None}
        penalty |= {"level_lam": np.empty(0, np.intp), "random_columns": []}
        penalty["fixed"] = np.where(penalty["loadings"].any(axis=1), 1.0, penalty["fixed"])
        estimate["levels"] = None
        estimate["dispersion"] = {"ties": ones, "clusters": ones}
        estimate["df"] = np.inf if count is None else count - 1.0
    return kind, state


def _clusters_as_design(sampling: State, count: int | None) -> None:
    clusters = sampling.pop("clusters")
    sampling |= {"design": None, "df": np.inf, "facts": {}}
    if count is not None:
        sampling |= {"df": count - 1.0, "facts": {"Clusters": [count]}}
        if clusters is not None:
            sampling["design"] = {
                "kind": "stratified",
                "unit": clusters,
                "stratum": np.zeros(count, np.intp),
                "drawn": np.array([count]),
                "unsampled": np.ones(1),
            }


# STEPS[v] turns the kind and the state of version v into those of version v + 1.
STEPS: dict[int, Step] = {1: _from_version_1}


def require_readable(version: int) -> None:
    """Refuse a version from which no steps lead to the current one."""
    if version > FORMAT_VERSION:
        raise FormatError(
            f"This file has format version {version}, but this statsmodels-penden reads only "
            f"versions up to {FORMAT_VERSION}. Upgrade the package to open it."
        )
    if any(older not in STEPS for older in range(version, FORMAT_VERSION)):
        raise FormatError(
            f"This file has format version {version}, which this statsmodels-penden cannot read."
        )


def migrate(kind: str, version: int, state: State) -> tuple[str, State]:
    """The kind and the unpacked state of a readable `version`, in the current format."""
    for older in range(version, FORMAT_VERSION):
        kind, state = STEPS[older](kind, state)
    return kind, state
