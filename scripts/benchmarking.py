"""What the benchmarks share: a scene to work on, and clocks."""

import sys
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
from numba.extending import is_jitted

from tiledmap.cli.landscape import landscape

SCENES = Path(__file__).resolve().parents[2] / "shared" / "data" / "scenes"
DEFAULT_SCENE = SCENES / "landsat8_zion_4band.tif"


def load_scene(path, side=None):
    """A real scene, mirrored out to `side` if that is given; without the file, a made-up one."""
    if Path(path).exists():
        with rasterio.open(path) as source:
            pixels = source.read()
    else:
        print(f"{path} is missing; using a made-up scene")
        pixels = landscape(1024)
    if side is None:
        return pixels
    growth = [(0, 0), *((0, max(side - length, 0)) for length in pixels.shape[1:])]
    return np.pad(pixels, growth, "symmetric")[:, :side, :side].copy()


def as_bytes(band):
    low, high = np.percentile(band, (1, 99))
    return np.clip((band - low) * (255 / (high - low)), 0, 255).astype(np.uint8)


def with_bit_errors(pixels, rate, seed=0):
    random, noisy = np.random.default_rng(seed), pixels.copy()
    for bit in range(8 * pixels.itemsize):
        noisy ^= (random.random(pixels.shape, np.float32) < rate).astype(pixels.dtype) << bit
    return noisy


def with_gaussian_noise(pixels, share, seed=0):
    noise = np.random.default_rng(seed).standard_normal(pixels.shape, np.float32)
    noisy = np.rint(pixels + noise * np.float32(share * pixels.std(axis=(1, 2), keepdims=True)))
    return np.clip(noisy, 0, np.iinfo(pixels.dtype).max).astype(pixels.dtype)


def timed(work, repeats=1, clock=time.perf_counter):
    """The least time of several, and the last result."""
    times = []
    for _ in range(repeats):
        started = clock()
        result = work()
        times.append(clock() - started)
    return min(times), result


def timed_with_kernels(work):
    """The whole time, and that in compiled code. The kernels must have run before."""
    spent = [0.0]

    def clock(kernel):
        def call(*arguments):
            started = time.perf_counter()
            result = kernel(*arguments)
            spent[0] += time.perf_counter() - started
            return result

        return call

    with ExitStack() as stack:
        for module in [m for name, m in sys.modules.items() if name.startswith("tiledmap.")]:
            for name, value in list(vars(module).items()):
                if is_jitted(value):
                    stack.enter_context(mock.patch.object(module, name, clock(value)))
        return timed(work)[0], spent[0]


def show(name, value, target=""):
    print(f"{name:62} {value:>12}   {target}", flush=True)
