"""Writing a file whole or not at all, and reading one with clear errors."""

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import IO, Any, TypeAlias

from statsmodels_penden.exceptions import FormatError

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


def read_pickle(file: File, kind: str) -> Any:
    """The object in a file, which must be a saved `kind`."""
    if isinstance(file, str | os.PathLike):
        with open(os.path.expanduser(file), "rb") as opened:
            return read_pickle(opened, kind)
    name = getattr(file, "name", "The file")
    try:
        loaded = pickle.load(file)
    except (FormatError, OSError, MemoryError):
        raise
    except Exception as error:  # pickle fails in many ways on bytes that are no pickle
        raise FormatError(f"{name} is damaged, or is not a saved {kind}: {error}") from error
    if getattr(loaded, "_kind", None) != kind:
        raise FormatError(f"{name} holds a {type(loaded).__name__}, not a {kind}.")
    return loaded


def write_bytes(file: File, content: bytes) -> None:
    """Write to an open file, or replace the file at a path."""
    if isinstance(file, str | os.PathLike):
        _replace(Path(os.path.realpath(os.path.expanduser(file))), content)
    else:
        file.write(content)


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
