"""Summaries and plots."""

from .contrast import ContrastMixin
from .curves import CurvesMixin
from .diagnostics import DiagnosticsMixin
from .summary import SummaryMixin


class ReportMixin(SummaryMixin, CurvesMixin, ContrastMixin, DiagnosticsMixin):
    """Summaries and plots."""
