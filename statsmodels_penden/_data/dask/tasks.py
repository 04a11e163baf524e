"""Run a function on every partition, and merge what it returns."""

from __future__ import annotations

import functools
import operator
import pickle
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle
import dask
import numpy as np
import pandas as pd

from statsmodels_penden._data.rows import Table
from statsmodels_penden._progress import announce

# How many tables one task merges.
FAN_IN = 8


def select(data: Any, names: list[str]) -> Any:
    """The frame with only some columns."""
    try:
        data[names].optimize()
    except ValueError:  # Dask cannot push a choice of columns through its own categorize()
        return data.map_partitions(operator.getitem, names, meta=data._meta[names])  # noqa: SLF001
    return data[names]


class _Task:
    """Wraps a function under a random token, so that Dask neither hashes it nor reuses a result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.token = function, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, *arguments: Any) -> pd.Series:
        """Return the result pickled, as a Series of bytes: Dask may turn objects into text."""
        content = cloudpickle.dumps(self.function(*arguments), pickle.HIGHEST_PROTOCOL)
        return pd.Series(np.frombuffer(content, np.uint8))


def _unbox(box: pd.Series) -> Any:
    return pickle.loads(box.to_numpy().tobytes())


def reduce_partitions(
    partitions: Any,
    tabulate: Callable[[pd.DataFrame], Table],
    combine: Callable[[Table, Table], Table],
) -> Table:
    """Merge the partitions' tables in a tree, in their order."""
    announce(f"reading {partitions.npartitions:,} partitions")
    # Dask fuses map_partitions with reading, so partitions do not pile up in a worker's memory.
    meta = pd.Series(dtype=np.uint8)
    boxes = partitions.map_partitions(_Task(tabulate), meta=meta, enforce_metadata=False)
    tables = boxes.to_delayed()
    task = _Task(lambda *boxes: functools.reduce(combine, map(_unbox, boxes)))
    merge = dask.delayed(task, pure=False)
    while len(tables) > 1:
        tables = [merge(*tables[start : start + FAN_IN]) for start in range(0, len(tables), FAN_IN)]
    return _unbox(tables[0].compute())
