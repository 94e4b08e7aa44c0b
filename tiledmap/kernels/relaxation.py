"""The two passes of `priors.membrane`. Every weight is multiplied by `tie`."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, aligned_floats, item, load, multiply_add, put, store


@kernel
def coarsen(values: np.ndarray, weights: np.ndarray, tie: float) -> tuple[np.ndarray, np.ndarray]:
    """For squares of 2 x 2. The field can bend around a few firm samples, so they count less."""
    height, width = values.shape
    means = np.empty((height // 2, width // 2), np.float32)
    sums, firm, four = np.empty_like(means), np.float32(tie), np.float32(4)
    pulls, eased = np.empty(2 * width, np.float32), np.empty(2 * width, np.float32)
    for row in range(height // 2):
        for x in range(2 * width):
            weight = firm * item(weights, 2 * row * width + x)
            eased[x] = four * weight / (four + weight)
            pulls[x] = eased[x] * item(values, 2 * row * width + x)
        for column in range(width // 2):
            x, y = 2 * column, 2 * column + width
            weight = item(eased, x) + item(eased, x + 1) + item(eased, y) + item(eased, y + 1)
            pull = item(pulls, x) + item(pulls, x + 1) + item(pulls, y) + item(pulls, y + 1)
            sums[row, column], means[row, column] = weight, pull / max(weight, np.float32(1e-20))
    return means, sums


@kernel
def relax(
    values: np.ndarray,
    weights: np.ndarray,
    tie: float,
    decay: float,
    start: np.ndarray,
    sweeps: int,
) -> np.ndarray:
    """Jacobi's sweeps towards (weights + decay - Laplacian) field = weights · values, with free
    edges. They begin from a field of half the size, or from 0 if `start` is empty.

    Each sweep runs a row behind the one before, so that three rows of each stay in the cache.
    """
    height, width = values.shape
    pitch, field = (width + 3 * LANES - 1) // LANES * LANES, np.empty_like(values)
    rows, factors = (
        aligned_floats(3 * (sweeps + 1) * pitch),
        aligned_floats(2 * (sweeps + 1) * pitch),
    )
    firm, diagonal = np.float32(tie), np.float32(4 + decay)
    for front in range(height + sweeps):
        for sweep in range(max(front - height + 1, 0), min(front, sweeps) + 1):
            y = front - sweep
            own, gains = (3 * sweep + y % 3) * pitch + LANES, 2 * (y % (sweeps + 1)) * pitch
            if sweep:
                before = 3 * (sweep - 1) * pitch + LANES
                above, here = before + max(y - 1, 0) % 3 * pitch, before + y % 3 * pitch
                below = before + min(y + 1, height - 1) % 3 * pitch
                for x in range(0, width, LANES):
                    around = load(rows, above + x) + load(rows, below + x)
                    around += load(rows, here + x - 1) + load(rows, here + x + 1)
                    gain, pull = load(factors, gains + x), load(factors, gains + pitch + x)
                    store(rows, own + x, multiply_add(around, gain, pull))
            else:
                for x in range(width):
                    weight = firm * item(weights, y * width + x)
                    share = np.float32(1) / (diagonal + weight)
                    put(factors, gains + x, share)
                    put(factors, gains + pitch + x, share * weight * item(values, y * width + x))
                for x in range(start.shape[1]):
                    coarse = item(start, y // 2 * start.shape[1] + x)
                    put(rows, own + 2 * x, coarse)
                    put(rows, own + 2 * x + 1, coarse)
            put(rows, own - 1, item(rows, own))
            put(rows, own + width, item(rows, own + width - 1))
            for x in range(width if sweep == sweeps else 0):
                put(field, y * width + x, item(rows, own + x))
    return field
