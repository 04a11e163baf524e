"""Standard errors, bands and tests."""

from .mixin import InferenceMixin

__all__ = ["InferenceMixin"]
