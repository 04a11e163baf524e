"""Density estimation with formulas."""

__version__ = "0.1.0"
