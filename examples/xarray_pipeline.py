"""Clean a scene inside a lazy xarray pipeline, then compute a vegetation index from it.

python examples/xarray_pipeline.py [SCENE.tif]

The scene's bands 3 and 4 are red and near infrared. Without one, the demo's is used.
"""

import subprocess
import sys

import rioxarray

import tiledmap


def main(path=None):
    if path is None:
        subprocess.run([sys.executable, "-m", "tiledmap", "demo", "--quiet"], check=True)
        path = "tiledmap-demo/damaged.tif"
    scene = rioxarray.open_rasterio(path, chunks={"x": 256, "y": 256})
    restored = tiledmap.restore_array(scene, quiet=False)
    red, infrared = (restored.sel(band=band).astype("float32") for band in (3, 4))
    index = (infrared - red) / (infrared + red)
    index.assign_attrs(long_name="NDVI").rio.to_raster("ndvi.tif")
    print(f"Wrote ndvi.tif in {index.rio.crs}; the mean index is {float(index.mean()):.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
