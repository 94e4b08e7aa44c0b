"""What `--help` imports, and what a first and a second run on a small file do."""

import os
import subprocess
import sys
import tempfile

from benchmarking import show, timed

HEAVY = {"numba", "dask", "zarr", "rasterio"}


def command(folder, *words):
    """Its seconds, the modules that it imported, and all that it said."""
    call = [sys.executable, "-X", "importtime", "-m", "tiledmap", *words]
    settings = os.environ | {"NUMBA_CACHE_DIR": folder}
    seconds, run = timed(
        lambda: subprocess.run(
            call, cwd=folder, env=settings, capture_output=True, text=True, check=True
        )
    )
    return (
        seconds,
        {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()},
        run.stderr,
    )


def main(bench):
    with tempfile.TemporaryDirectory() as folder:
        seconds, imported, _ = command(folder, "--help")
        show(f"--help in {seconds:.2f} s: heavy imports", len(imported & HEAVY), "none")
        for name in ("first", "second"):
            seconds, imported, said = command(folder, "demo")
            target = "neither" * (name == "second")
            show(
                f"demo, {name} run in {seconds:.1f} s: compiles, loads distributed",
                f"{'Compiling' in said}, {'distributed' in imported}",
                target,
            )
