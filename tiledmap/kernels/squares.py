"""Sums over the square around each pixel, in an order that does not depend on the tile."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, item, load, put, store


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
