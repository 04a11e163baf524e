"""The caller's functions and objects as bytes.

What comes from the caller's own modules is saved with its code, since another process may be unable
to import it. What comes from an installed package is saved by name.
"""

from __future__ import annotations

import builtins
import marshal
import sys
import threading
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

# cloudpickle's list of the modules to save with their code is global, so threads take turns.
_lock = threading.RLock()


def _is_callers(name: str, module: Any) -> bool:
    """Whether a module is a file of the caller's, and not of Python or an installed package."""
    path, root = vars(module).get("__file__"), name.partition(".")[0]
    is_known = root in sys.stdlib_module_names or root in ("__main__", "statsmodels_penden")
    return (
        isinstance(path, str) and module.__name__ == name and not (is_known or "-packages" in path)
    )


def dumps(value: Any) -> bytes:
    """Pickle a value; what comes from the caller's own modules goes along, if it can."""
    with _lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if type(module) is types.ModuleType
            and name not in registered
            and _is_callers(name, module)
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value, protocol=4)
        except Exception:  # the module holds what cannot be pickled, so save by name instead
            pass
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)
        return cloudpickle.dumps(value, protocol=4)


def function_of_version_1(compiled: bytes, read_parts: Callable[[Any], dict[str, Any]]) -> Any:
    """Rebuild a function as format 1 saved it. Its parts may refer to the function itself."""
    code = marshal.loads(compiled)
    cells = tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(code, {"__builtins__": builtins}, closure=cells)
    parts = read_parts(function)
    function.__globals__.update(parts["globals"])
    function.__defaults__, function.__kwdefaults__ = parts["defaults"], parts["kwdefaults"]
    vars(function).update(parts["attributes"])
    for cell, value in zip(cells, parts["closure"], strict=True):
        cell.cell_contents = value
    return function
