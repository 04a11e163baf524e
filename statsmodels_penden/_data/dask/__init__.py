"""Rows that stay in a Dask frame: workers reduce each partition, and only tables travel."""
