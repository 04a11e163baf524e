"""Copies and pickles that leave out what is large and soon computed again."""

from __future__ import annotations

from typing import Any, ClassVar


class LightCopies:
    """Leaves the cached properties that `_not_copied` names out of copies and pickles."""

    _not_copied: ClassVar[tuple[str, ...]]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._not_copied}
