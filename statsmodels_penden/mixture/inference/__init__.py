"""Standard errors, bands and tests."""

from ..base import ResultsBase


class InferenceMixin(ResultsBase):
    """Everything that needs the covariance."""
