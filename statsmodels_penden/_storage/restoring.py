"""From what a file holds to an object."""

import importlib
from typing import Any

from statsmodels_penden._storage.migrations import State, migrate, require_readable
from statsmodels_penden._storage.packing import unpack
from statsmodels_penden.exceptions import FormatError

# Files name a kind, not a module, so that classes can move.
MODULES = {
    "PenDensity": "statsmodels_penden.mixture.model",
    "PenDensityResults": "statsmodels_penden.mixture.results",
    "SSDensity": "statsmodels_penden.ssanova.model",
    "SSDensityResults": "statsmodels_penden.ssanova.results",
}


def saved_class(kind: str) -> type[Any]:
    """The class that files call `kind`."""
    if kind not in MODULES:
        raise FormatError(f"This file holds a {kind}, which this statsmodels-penden does not have.")
    return getattr(importlib.import_module(MODULES[kind]), kind)


def restore(kind: str, version: int, state: State) -> Any:
    """Rebuild a saved object. Every saved file calls this as `_storage.restore`."""
    require_readable(version)  # first, since a newer format may pack its arrays differently
    kind, state = migrate(kind, version, unpack(state))
    return saved_class(kind)._from_state(state)  # noqa: SLF001 (every Saveable's hook for this)
