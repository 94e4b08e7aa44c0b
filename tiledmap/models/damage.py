"""Seeded damage of each kind, on one band."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

STRIPE_PERIOD = 32  # Landsat 7 scans 16 lines each way


def flip_bits(random: Generator, pixels: np.ndarray, rate: float, depth: int) -> np.ndarray:
    words = pixels.view(f"u{pixels.itemsize}").copy()
    for bit in range(depth):
        words ^= (random.random(pixels.shape, np.float32) < rate).astype(words.dtype) << bit
    return words.view(pixels.dtype)


def count_photons(random: Generator, values: np.ndarray, gain: float) -> np.ndarray:
    """`gain` is the value of one photon."""
    return gain * random.poisson(np.clip(values / gain, 0, 1e15))


def swap_labels(
    random: Generator, pixels: np.ndarray, classes: np.ndarray, rate: float
) -> np.ndarray:
    if len(classes) < 2:
        return pixels
    steps = random.integers(1, len(classes), pixels.shape)
    wrong = classes[(np.searchsorted(classes, pixels) + steps) % len(classes)]
    return np.where(random.random(pixels.shape) < rate, wrong, pixels)


def stripes(rows: np.ndarray, columns: np.ndarray, width: int, share: float) -> np.ndarray:
    """Slanted wedges that widen across the raster, like those of Landsat 7."""
    return (rows + columns // 7) % STRIPE_PERIOD < 2 * share * STRIPE_PERIOD * columns / width - 0.5
