"""Penalized mixture densities."""
