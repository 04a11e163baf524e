"""What the data or the fit say against the model: errors, and warnings with their remedies."""

from .covariates import warn_if_labels_are_smoothed
from .discreteness import (
    warn_if_comb,
    warn_if_counts_are_traced,
    warn_if_discrete,
    warn_if_piled_at_an_end,
    warn_if_rounded_before_transform,
)
from .resolution import warn_if_too_wide, warn_if_unresolved
from .response import check_count, check_response, warn_if_uninformative, warn_of_constant_cells

__all__ = [
    "check_count",
    "check_response",
    "warn_if_comb",
    "warn_if_counts_are_traced",
    "warn_if_discrete",
    "warn_if_labels_are_smoothed",
    "warn_if_piled_at_an_end",
    "warn_if_rounded_before_transform",
    "warn_if_too_wide",
    "warn_if_uninformative",
    "warn_if_unresolved",
    "warn_of_constant_cells",
]
