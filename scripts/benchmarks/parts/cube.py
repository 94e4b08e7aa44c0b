"""The time for each sample, and the memory, of a cube of 224 bands against four bands."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio
from benchmarking import show, with_gaussian_noise
from whole_scenes import run


def write_bands(path, scene, count):
    """Bands that pass smoothly from each of the scene's to the next, with noise of their own."""
    profile = {
        "dtype": scene.dtype,
        "tiled": True,
        "interleave": "band",
        "transform": rasterio.Affine.scale(30),
    }
    with rasterio.open(path, "w", "GTiff", *scene.shape[:0:-1], count, **profile) as file:
        for band, place in enumerate(np.linspace(0, len(scene) - 1, count)):
            weights = np.maximum(1 - np.abs(np.arange(len(scene)) - place), 0)
            mixed = np.tensordot(weights, scene, 1).astype(scene.dtype)
            file.write(with_gaussian_noise(mixed[None], 0.2, band)[0], band + 1)


def main(bench):
    scene, costs = bench.pixels(1000), {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (4, 224):
            write_bands(source := Path(folder, f"{count}.tif"), scene, count)
            seconds, peak, _ = run("clean", source)
            costs[count] = seconds / count
    show(
        "time for a sample of 224 bands, against 4",
        f"{costs[224] / costs[4]:.2f}x",
        "at most 0.33x",
    )
    show("its peak memory", f"{peak / 1e9:.2f} GB", "under 1 GB")
