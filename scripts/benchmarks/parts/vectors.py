"""CPU time of `clean` with its kernels compiled for Haswell (AVX2), against this x86 CPU's own."""

import os
import subprocess
import sys

import numpy as np
from benchmarking import show, with_gaussian_noise
from llvmlite.binding import get_host_cpu_features
from whole_scenes import FOLDER

# numba reads its target once, so each gets a process. Its first run may compile.
PROGRAM = """
import sys, time, zlib, numpy, tiledmap
for _ in range(3):
    started = time.process_time()
    result = tiledmap.restore_array(numpy.load(sys.argv[1]), workers=1)
    print(time.process_time() - started, zlib.crc32(result))
"""
HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


def seconds_and_checksum(path, target):
    words, settings = [sys.executable, "-c", PROGRAM, path], os.environ | target
    said = subprocess.run(words, env=settings, check=True, capture_output=True, text=True).stdout
    return min(tuple(map(float, line.split())) for line in said.splitlines())


def main(bench):
    features = get_host_cpu_features()
    if not features.get("avx2"):
        return show("vectors: this CPU cannot run code for Haswell", "skipped")
    if not features.get("avx512f"):
        print("This CPU has no AVX-512, so both runs use vectors of the same width.")
    np.save(path := f"{FOLDER.name}/noisy.npy", with_gaussian_noise(bench.pixels(1900), 0.2))
    (own, pixels), (narrow, same) = (seconds_and_checksum(path, x) for x in ({}, HASWELL))
    words = f"clean for Haswell: {narrow:.1f} s against {own:.1f} s"
    show(words, f"{narrow / own:.2f}x", "at most 1.5x the time")
    show("  the same pixels", str(pixels == same))
