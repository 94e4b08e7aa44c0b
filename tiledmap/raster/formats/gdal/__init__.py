"""Whatever GDAL reads, and GeoTIFF block by block."""
