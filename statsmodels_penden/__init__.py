"""Density estimation with formulas."""

from statsmodels_penden import exceptions
from statsmodels_penden.mixture.model import PenDensity
from statsmodels_penden.mixture.results import PenDensityResults

__version__ = "0.1.0"
__all__ = ["PenDensity", "PenDensityResults", "exceptions"]
