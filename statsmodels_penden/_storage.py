"""Saving in a versioned format that holds builtins and plain arrays."""

from __future__ import annotations

import copy
import importlib
import os
import pickle
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, ClassVar, TypeVar

import numpy as np

from statsmodels_penden.exceptions import FormatError

FORMAT_VERSION = 1
_ARRAY = "__array__"

# Files name a kind, not a module, so that classes can move.
_MODULES = {
    "PenDensity": "statsmodels_penden.mixture.model",
    "PenDensityResults": "statsmodels_penden.mixture.results",
    "SSDensity": "statsmodels_penden.ssanova.model",
    "SSDensityResults": "statsmodels_penden.ssanova.results",
}

Saved = TypeVar("Saved", bound="Saveable")


def restore(kind: str, version: int, state: dict[str, Any]) -> Any:
    """Rebuild a saved object. Every saved file names this function, so it must never move."""
    if version > FORMAT_VERSION:
        raise FormatError(
            f"This file has format version {version}, but this statsmodels-penden reads only "
            f"versions up to {FORMAT_VERSION}. Upgrade the package to open it."
        )
    if kind not in _MODULES:
        raise FormatError(f"This file holds a {kind}, which this statsmodels-penden does not have.")
    return getattr(importlib.import_module(_MODULES[kind]), kind)._from_state(_unpack(state))


def _pack(value: Any) -> Any:
    """Write arrays as bytes: NumPy's own pickles name private modules, which move."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {_ARRAY: (value.dtype.str, value.shape, value.tobytes())}
    return value.item() if isinstance(value, np.generic) else _map(_pack, value)


def _unpack(value: Any) -> Any:
    if type(value) is dict and _ARRAY in value:
        dtype, shape, content = value[_ARRAY]
        return np.frombuffer(content, dtype).reshape(shape).copy()
    return _map(_unpack, value)


def _map(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {function(key): function(item) for key, item in value.items()}
    return type(value)(map(function, value)) if type(value) in (list, tuple) else value


class Saveable:
    """Gives pickling, `save` and `load` to a class that can turn itself into plain state."""

    _kind: ClassVar[str]

    def _to_state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._kind, FORMAT_VERSION, _pack(self._to_state()))

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save to a file. If saving fails, an existing file is left as it was.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave out everything that grows with the number of rows. This object keeps its data.
        """
        saved: Any = self
        if remove_data:
            if not hasattr(self, "remove_data"):
                raise ValueError(f"remove_data applies to results; a {self._kind} needs its data.")
            saved = copy.copy(self)
            saved.remove_data()
        content = pickle.dumps(saved, protocol=4)
        if isinstance(fname, str | os.PathLike):
            _replace(Path(os.path.realpath(os.path.expanduser(fname))), content)
        else:
            fname.write(content)

    @classmethod
    def load(cls: type[Saved], fname: str | os.PathLike[str] | IO[bytes]) -> Saved:
        """Open a saved file. It is a pickle, which can run code: open only files you trust.

        Parameters
        ----------
        fname : path or binary file
            A file written by `save`.

        Raises
        ------
        FormatError
            If the file is damaged, holds something else, or has a newer format.
        """
        if isinstance(fname, str | os.PathLike):
            with open(os.path.expanduser(fname), "rb") as file:
                return cls.load(file)
        name = getattr(fname, "name", "The file")
        try:
            loaded = pickle.load(fname)
        except (FormatError, OSError, MemoryError):
            raise
        except Exception as error:  # pickle fails in many ways on bytes that are no pickle
            raise FormatError(
                f"{name} is damaged, or is not a saved {cls._kind}: {error}"
            ) from error
        if getattr(loaded, "_kind", None) != cls._kind:
            raise FormatError(f"{name} holds a {type(loaded).__name__}, not a {cls._kind}.")
        return loaded


def _replace(path: Path, content: bytes) -> None:
    """Write beside `path`, then rename, so that no reader ever sees half a file."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path.name}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # a pipe or a device must not be renamed over
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
