"""Pickling of what results return, so that it can pass between processes."""

from __future__ import annotations

import pickle
import sys
from importlib import import_module
from typing import Any

from statsmodels_penden._storage import callables
from statsmodels_penden._storage.copying import Copyable, with_attributes
from statsmodels_penden.exceptions import FormatError


def _versions() -> tuple[str, str]:
    return import_module("statsmodels_penden").__version__, sys.implementation.cache_tag


class Portable(Copyable):
    """A base class whose pickles include the caller's functions, such as a lambda.

    Unlike saved results they have no lasting format, and open only in the same versions.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (_versions(), callables.dumps((type(self), vars(self))))


def unpickle(versions: tuple[str, str], content: bytes) -> Any:
    """Rebuild a `Portable`."""
    if versions != _versions():
        raise FormatError(
            "This was pickled by statsmodels-penden {} on {}, and opens only there. To keep it, "
            "save the results or its summary_frame().".format(*versions)
        )
    return with_attributes(*pickle.loads(content))
