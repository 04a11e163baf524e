"""Smoothing spline ANOVA estimates of joint densities."""

from .bias import SamplingBias
from .distribution import Distribution
from .kernels import Kernel
from .model import SSDensity
from .projection import Projection
from .results import SSDensityResults

__all__ = ["Distribution", "Kernel", "Projection", "SSDensity", "SSDensityResults", "SamplingBias"]
