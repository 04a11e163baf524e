"""Density estimation with formulas."""

from . import datasets, exceptions
from .mixture.model import PenDensity
from .mixture.results import PenDensityResults
from .ssanova import Kernel, SamplingBias, SSDensity, SSDensityResults

__version__ = "0.1.0"
__all__ = [
    "Kernel",
    "PenDensity",
    "PenDensityResults",
    "SSDensity",
    "SSDensityResults",
    "SamplingBias",
    "datasets",
    "exceptions",
]
