"""Passes over independent blocks and regions, as plain Dask tasks in bounded batches."""
