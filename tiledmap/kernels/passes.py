"""Simple passes over a plane of float32, each of which would take NumPy several."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, item, load, put, store


@kernel
def standardise(
    values: np.ndarray,
    centre: float,
    spread: float,
    bound: float,
    out: np.ndarray,
    at: tuple[int, int],
) -> None:
    """Write (values - centre) / spread, within ±bound, to the part of `out` that starts `at`."""
    gain = 1 / spread
    for y in range(len(values)):
        source, row = values[y], out[at[0] + y, at[1] :]
        for x in range(len(source)):
            row[x] = min(max((source[x] - centre) * gain, -bound), bound)


@kernel
def centre_and_pool(
    values: np.ndarray, valid: np.ndarray, mean: np.float32, pooled: np.ndarray, seen: np.ndarray
) -> None:
    """Take the mean from valid values and set the rest to 0.

    `pooled` gets the means of squares of 4 x 4, and `seen` 1 for those that hold any valid value.
    """
    width, flags = values.shape[1], valid.view(np.uint8)
    sums, counts = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(len(pooled)):
        sums[:], counts[:] = 0, 0
        for y in range(4 * row, 4 * row + 4):
            line, line_flags = values[y], flags[y]
            for x in range(width):
                flag = np.float32(line_flags[x])
                line[x] = (line[x] - mean) * flag
                sums[x] += line[x]
                counts[x] += flag
        for column in range(width // 4):
            x = 4 * column
            count = counts[x] + counts[x + 1] + counts[x + 2] + counts[x + 3]
            summed = sums[x] + sums[x + 1] + sums[x + 2] + sums[x + 3]
            pooled[row, column] = summed / max(count, np.float32(1))
            seen[row, column] = min(count, np.float32(1))


@kernel
def fade(plane: np.ndarray, counts: np.ndarray, full: float, least: float) -> None:
    """Multiply by 1 - counts / full, but by no less than `least`."""
    gain, floor = np.float32(1 / full), np.float32(least)
    for y in range(len(plane)):
        row, row_counts = plane[y], counts[y]
        for x in range(len(row)):
            row[x] *= max(np.float32(1) - np.float32(row_counts[x]) * gain, floor)


@kernel
def relax(field: np.ndarray, stiffness: np.ndarray, pull: np.ndarray, sweeps: int) -> None:
    """Jacobi's sweeps towards (stiffness - Laplacian) field = pull, with free edges."""
    height, width = field.shape
    old = np.empty((height + 2, width + 2), np.float32)
    for _ in range(sweeps):
        for y in range(height + 2):
            source, copy = field[min(max(y - 1, 0), height - 1)], old[y]
            for x in range(width):
                copy[x + 1] = source[x]
            copy[0], copy[width + 1] = source[0], source[width - 1]
        for y in range(height):
            for x in range(width):
                around = old[y, x + 1] + old[y + 2, x + 1] + old[y + 1, x] + old[y + 1, x + 2]
                field[y, x] = (around + pull[y, x]) / (np.float32(4) + stiffness[y, x])


@kernel
def sum_squares(values: np.ndarray, reach: int, sums: np.ndarray) -> None:
    """Over all of (band, y, x) within `reach`: down each column in order, and then across."""
    bands, height, width = values.shape
    columns = np.zeros(width + 2 * reach + LANES, values.dtype)
    row, whole = np.empty_like(columns), width - width % LANES
    for line in range(bands * height):
        first = (line - min(line % height, reach)) * width
        count = min(line % height, reach) + min(height - line % height, reach + 1)
        for x in range(0, whole, LANES):
            vector = load(values, first + x)
            for down in range(1, count):
                vector += load(values, first + down * width + x)
            store(columns, reach + x, vector)
        for x in range(whole, width):
            one = item(values, first + x)
            for down in range(1, count):
                one += item(values, first + down * width + x)
            columns[reach + x] = one
        for x in range(0, width, LANES):
            vector = load(columns, x)
            for across in range(1, 2 * reach + 1):
                vector += load(columns, x + across)
            store(row, x, vector)
        for x in range(width):
            put(sums, line * width + x, item(row, x))
