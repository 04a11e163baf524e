"""Smoothing spline ANOVA estimates of joint densities."""

from .bias import SamplingBias
from .kernels import Kernel
from .model import SSDensity
from .results import SSDensityResults

__all__ = ["Kernel", "SSDensity", "SSDensityResults", "SamplingBias"]
