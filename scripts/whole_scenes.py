"""Damaged scenes of Sentinel-2's size, as files in a temporary folder."""

import tempfile
from functools import cache

import rasterio
from benchmarking import DEFAULT_SCENE, load_scene, with_bit_errors, with_gaussian_noise

FULL, TENTH = 10980, 3472
FOLDER = tempfile.TemporaryDirectory(prefix="tiledmap-benchmark-")
OUTPUT = f"{FOLDER.name}/out.tif"
DAMAGE = {
    "clean": lambda pixels, seed: with_gaussian_noise(pixels, 0.2, seed),
    "bitplane": lambda pixels, seed: with_bit_errors(pixels, 0.01, seed),
}


@cache
def scene(command, side, tiled=True, bands=4):
    """The real scene mirrored out to this size, damaged, as a deflated GeoTIFF."""
    path = f"{FOLDER.name}/{command}-{side}-{tiled}-{bands}.tif"
    pixels = load_scene(DEFAULT_SCENE, side)[:bands]
    profile = {
        "count": bands,
        "dtype": "uint16",
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 2,
        "num_threads": 2,
    }
    place = {"crs": "EPSG:32612", "transform": rasterio.Affine(10, 0, 3e5, 0, -10, 4e6)}
    for band in range(bands):
        pixels[band] = DAMAGE[command](pixels[band : band + 1], band)[0]
    with rasterio.open(path, "w", "GTiff", side, side, tiled=tiled, **profile, **place) as target:
        target.write(pixels)
    return path
