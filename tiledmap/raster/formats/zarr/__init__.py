"""zarr stores, as xarray and GDAL lay them out."""
