"""Raster files and their metadata. Knows no method and no Dask."""
