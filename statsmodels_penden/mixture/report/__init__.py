"""Summaries and plots."""

from ..inference import InferenceMixin


class ReportMixin(InferenceMixin):
    """Summaries and plots."""
