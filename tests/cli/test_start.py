"""What a fresh process loads, compiles and writes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask.array
import numba
import numpy as np
import pytest
from support import byte_scene, flipped, write

import tiledmap

# The command, in a process that may start no other and open no port.
ALONE = """
import psutil, sys
from tiledmap import cli
def forbid(event, arguments):
    assert not event.startswith(("os.fork", "os.posix_spawn", "socket.bind")), event
sys.addaudithook(forbid)
try:
    cli.main(["bitplane", "in.tif", "out.tif", "--alpha", "3.5", "--overwrite", "--tile", "32"])
finally:
    assert "distributed" not in sys.modules and not psutil.Process().children()
    print(cli.__file__)
"""


@pytest.fixture
def run_copy():
    """Runs a copy of the package, and checks that the run leaves it as it was."""
    install = Path("install").absolute()
    shutil.copytree(
        Path(tiledmap.__file__).parent,
        install / "tiledmap",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    write("in.tif", flipped(byte_scene((50, 50)), 0.05))
    before = sorted(install.rglob("*"))

    def run(cache):
        places = {"PYTHONPATH": str(install), "NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        call = [sys.executable, "-B", "-c", ALONE]
        result = subprocess.run(call, env=os.environ | places, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert result.stdout.startswith(str(install))
        assert sorted(install.rglob("*")) == before
        return result.stderr

    return run


def test_only_the_first_run_compiles_and_says_so(run_copy):
    assert run_copy("cache").count("Compiling") == 1
    assert "Compiling" not in run_copy("cache")


def test_a_run_needs_no_writable_place_for_its_kernels(run_copy):
    assert "NUMBA_CACHE_DIR" in run_copy("in.tif/cache")  # not even root can make this folder


@pytest.mark.parametrize("words", [["--help"], ["bitplane", "--help"]])
def test_help_imports_nothing_heavy(words):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tiledmap", *words],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "Usage" in run.stdout
    assert "click" in imported
    assert not imported & {"numba", "dask", "zarr", "rasterio", "numpy"}


def test_the_callers_generated_numba_code_may_compile_during_a_run():
    generated = {}
    exec("def same(x): return x + 0", generated)
    same, pixels = numba.njit(generated["same"]), byte_scene((20, 20)).astype(np.int64)
    lazy = dask.array.from_array(pixels).map_blocks(lambda x: same(x), meta=pixels[:0, :0])
    assert (tiledmap.restore_array(lazy, tiledmap.Clean(noise="none")) == pixels).all().compute()
