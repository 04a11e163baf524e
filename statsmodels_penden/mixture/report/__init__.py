"""Summaries and plots."""

from .contrast_plot import ContrastMixin
from .density_plots import CurvesMixin
from .diagnostic_plots import DiagnosticsMixin
from .summary import SummaryMixin


class ReportMixin(SummaryMixin, CurvesMixin, ContrastMixin, DiagnosticsMixin):
    """Summaries and plots."""
