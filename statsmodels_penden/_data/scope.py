"""The caller's variables, which a formula may name."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

from statsmodels_penden import _arguments


def capture(eval_env: int | Mapping[str, Any] | None = 0) -> Mapping[str, Any]:
    """The variables seen by the caller of the function that calls this one.

    `eval_env` counts further frames up; -1 means no variables, as in statsmodels.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    if not isinstance(eval_env, int | None) or (eval_env or 0) < 0:
        raise TypeError(f"eval_env must be a number of frames or a mapping, not {eval_env!r}.")
    frame = inspect.currentframe()
    for _ in range((eval_env or 0) + 2):
        frame = _caller(frame)
    if frame is None:
        raise ValueError(f"eval_env={eval_env} is deeper than the call stack.")
    return ChainMap(frame.f_locals, frame.f_globals)


def _caller(frame: FrameType | None) -> FrameType | None:
    """The next frame up. The wrapper that checks a function's keywords does not count."""
    caller = None if frame is None else frame.f_back
    return (
        _caller(caller) if caller is not None and caller.f_globals is vars(_arguments) else caller
    )
