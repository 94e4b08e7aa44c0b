"""Tiles, rounds, the work directory and Dask. Knows no method."""
