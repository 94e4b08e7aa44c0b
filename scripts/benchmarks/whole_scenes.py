"""Damaged scenes of Sentinel-2's size, as temporary files, and ways to run the command on them."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
import rasterio
from benchmarking import as_noisy_classes, timed, with_bit_errors, with_gaussian_noise
from distributed import Client, LocalCluster

FULL, TENTH = 10980, 3472
FOLDER = tempfile.TemporaryDirectory(prefix="tiledmap-benchmark-")
OUTPUT = f"{FOLDER.name}/out.tif"
REPORT = Path(FOLDER.name, "report.json")
DAMAGE = {
    "clean": lambda pixels, seed: with_gaussian_noise(pixels, 0.2, seed),
    "bitplane": lambda pixels, seed: with_bit_errors(pixels, 0.01, seed),
    "sample": lambda pixels, seed: as_noisy_classes(pixels, 0.1, seed),
}


@cache
def scene(bench, command, side, tiled=True, bands=4):
    """The scene mirrored out to this size, damaged, as a deflated GeoTIFF."""
    path = f"{FOLDER.name}/{command}-{side}-{tiled}-{bands}.tif"
    pixels = bench.pixels(side)[:bands]
    for band in range(len(pixels)):
        pixels[band] = DAMAGE[command](pixels[band : band + 1], band)[0]
    return write_scene(path, pixels, tiled)


def write_scene(path, pixels, tiled=True):
    bands, side = pixels.shape[:2]
    profile = {
        "count": bands,
        "dtype": pixels.dtype,
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 3 if pixels.dtype.kind == "f" else 2,
        "num_threads": 2,
    }
    place = {"crs": "EPSG:32612", "transform": rasterio.Affine(10, 0, 3e5, 0, -10, 4e6)}
    with rasterio.open(path, "w", "GTiff", side, side, tiled=tiled, **profile, **place) as target:
        target.write(pixels)
    return path


def _command_line(words, output):
    ending = output, "--overwrite", "--quiet", "--report", REPORT
    return [sys.executable, "-m", "tiledmap", *map(str, (*words, *ending))]


def seconds(*words):
    """The command's time alone. Watching its memory would take from the cores that it uses."""
    Path(OUTPUT).unlink(missing_ok=True)
    return timed(lambda: subprocess.run(_command_line(words, OUTPUT), check=True))[0]


def run(*words, output=OUTPUT):
    """The command's seconds, the peak memory of its processes together, and its report."""
    words = _command_line(words, output)
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(words)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(True)]))
        time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return time.perf_counter() - started, peak, json.loads(REPORT.read_text())


@contextmanager
def processes(count):
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **private) as cluster,
        Client(cluster) as client,
    ):
        os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # the workers' setting, not the command's
        yield client
