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


def _add_ties_and_point_masses(kind: str, state: State) -> tuple[str, State]:
    """Version 1 took every value literally, and every row as independent in the smoothing."""
    if kind not in ("PenDensity", "PenDensityResults"):
        return kind, state
    model, estimates = state, []
    if kind == "PenDensityResults":
        model, digest = state["model"], state["digest"]
        state["smoothness"], estimates = 1.0, [state["estimate"]]
        if digest is not None:
            estimates.append(digest["relaxed"])
    model["options"] |= {"ties": "exact", "point_masses": np.empty(0)}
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
        ones = np.ones(len(estimate["theta"]))
        estimate["dispersion"] = {"ties": ones, "clusters": ones}
    return kind, state


# STEPS[v] turns the kind and the state of version v into those of version v + 1.
STEPS: dict[int, Step] = {1: _add_ties_and_point_masses}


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
