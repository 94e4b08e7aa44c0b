"""What the benchmarks share: a scene to work on, and clocks."""

import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
from numba.extending import is_jitted

from tiledmap.cli.landscape import landscape

_QUICK_SIDE = 96


@dataclass(frozen=True)
class Bench:
    """What the command line asked for. Each part's `main` is given one."""

    scene: Path | None
    quick: bool

    def side(self, full):
        return min(full, _QUICK_SIDE) if self.quick else full

    def pixels(self, side=None):
        """The scene as (band, y, x), cropped or mirrored out to `side` if that is given."""
        if self.scene:
            with warnings.catch_warnings(action="ignore"), rasterio.open(self.scene) as source:
                pixels = source.read()
        else:
            pixels = landscape(self.side(1024))
        if side is None and not self.quick:
            return pixels
        side = self.side(side or _QUICK_SIDE)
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


def as_noisy_classes(pixels, rate, seed=0):
    """Four equally common classes by brightness, with a share of them drawn at random."""
    random, classes = np.random.default_rng(seed), np.zeros_like(pixels)
    for bound in np.quantile(pixels[:, ::8, ::8], (0.25, 0.5, 0.75)):
        classes += pixels > bound
    drawn = random.random(pixels.shape, np.float32) < rate
    classes[drawn] = random.integers(0, 4, np.count_nonzero(drawn))
    return classes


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
