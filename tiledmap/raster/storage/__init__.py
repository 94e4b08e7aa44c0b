"""Where bytes lie: paths, object stores and the web, and how GDAL is set up to reach them."""
