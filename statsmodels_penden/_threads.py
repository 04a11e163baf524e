"""The use of several cores.

Our passes over the rows and SciPy's factorizations get them; NumPy's BLAS is held to one thread.
"""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

_Table = TypeVar("_Table")

#: NumPy releases the interpreter for most of a pass, but more threads than this only wait for it.
MOST_THREADS = 4
_lock = threading.Lock()
# The BLAS thread count to restore, for each `numpy_on_one_thread` that has not yet ended.
_found: list[int] = []


@functools.cache
def _bundled_blas() -> tuple[Any, Any] | None:
    """Return the getter and the setter of the threads of an OpenBLAS that NumPy brought along."""
    package = Path(np.__file__).parent
    for folder in (package.with_name("numpy.libs"), package / ".dylibs"):
        for path in folder.glob("*openblas*"):
            try:
                library = ctypes.CDLL(str(path))
            except OSError:
                continue
            for name in ("scipy_openblas_{}_num_threads64_", "openblas_{}_num_threads64_"):
                if hasattr(library, name.format("set")):
                    return library[name.format("get")], library[name.format("set")]
    return None


@contextmanager
def numpy_on_one_thread() -> Iterator[None]:
    """Hold NumPy's own BLAS to one thread, until the last such context ends.

    The wheels of NumPy and SciPy each bring a pool of threads. Idle ones spin, so the pools stall
    each other and our threads, and a fit takes up to twice as long. A shared BLAS is left alone.
    """
    if (blas := _bundled_blas()) is None:
        yield
        return
    get_threads, set_threads = blas
    with _lock:
        _found.append(get_threads())
        set_threads(1)
    try:
        yield
    finally:
        with _lock:
            set_threads(_found.pop())


@numpy_on_one_thread()
def reduce_in_threads(
    tabulate: Callable[[Any], _Table],
    combine: Callable[[_Table, _Table], _Table],
    items: Iterable[Any],
) -> _Table:
    """Apply `tabulate` to the items in threads, and merge the tables with `combine`.

    They are merged in the items' order, so that the sums do not depend on the machine.
    """
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as threads:
        return functools.reduce(combine, threads.map(tabulate, items))
