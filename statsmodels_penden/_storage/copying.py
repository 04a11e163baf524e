"""Deep copies of the caller's own objects, which need not allow them."""

import copy
from typing import Any, TypeVar

Value = TypeVar("Value")


def copy_or_share(value: Value, memo: dict[int, Any]) -> Value:
    """A deep copy, or the value itself if it has none, like a module or what holds a lock."""
    known = set(memo)
    try:
        return copy.deepcopy(value, memo)
    except Exception:  # an object may refuse in any way
        # Otherwise the next reference to the value would get its half-built copy.
        for key in memo.keys() - known:
            del memo[key]
        return value
