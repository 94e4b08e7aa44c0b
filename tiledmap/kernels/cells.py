"""The passes of the search for clouds: pixels into cells, and Student's t over cells."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, exp, item, load, log, multiply_add, splat, store


@kernel
def pool(values: np.ndarray, flags: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Of (plane, y, x): the means of the flagged values in each square, and how many those are."""
    planes, height, width = values.shape
    shape = -(-height // side), -(-width // side)
    sums, line = np.empty((planes + 1, *shape), np.float32), np.empty(shape[1] * side, np.float32)
    for row in range(shape[0]):
        for plane in range(planes + 1):
            line[:] = 0
            for y in range(row * side, min(row * side + side, height)):
                own, wanted = values[min(plane, planes - 1), y], flags[y].view(np.uint8)
                if plane == planes:
                    for x in range(width):
                        line[x] += np.float32(wanted[x])
                else:
                    for x in range(width):
                        value = own[x]
                        line[x] += value if wanted[x] else np.float32(0)
            target = sums[plane, row]
            target[:] = 0
            for shift in range(side):
                for column in range(shape[1]):
                    target[column] += item(line, column * side + shift)
    for plane in range(planes):
        sums[plane] /= np.maximum(sums[planes], np.float32(1))
    return sums[:planes], sums[planes]


@kernel
def laplacian_sizes(plane: np.ndarray) -> np.ndarray:
    """Beyond its edges the plane repeats them."""
    height, width = plane.shape
    sizes = np.empty_like(plane)
    for y in range(height):
        above, own, below = plane[max(y - 1, 0)], plane[y], plane[min(y + 1, height - 1)]
        target = sizes[y]
        for x in range(1, width - 1):
            around = item(above, x) + item(below, x) + item(own, x - 1) + item(own, x + 1)
            target[x] = abs(around - np.float32(4) * item(own, x))
        for x in (0, width - 1):
            around = above[x] + below[x] + own[max(x - 1, 0)] + own[min(x + 1, width - 1)]
            target[x] = abs(around - np.float32(4) * own[x])
    return sizes


@kernel
def log_student(
    errors: np.ndarray,
    spread: np.ndarray,
    axes: np.ndarray,
    varying: np.ndarray,
    tails: float,
    result: np.ndarray,
) -> None:
    """The log density of (band, cell), but for a constant. Along each of the `axes` the variance
    is 1 + varying · spread. There are at least LANES cells.
    """
    bands, cells = errors.shape
    for start in range(0, cells, LANES):
        at = min(start, cells - LANES)
        distance, volume, own = splat(np.float32(0)), splat(np.float32(1)), load(spread, at)
        for axis in range(bands):
            turned = splat(np.float32(0))
            for band in range(bands):
                turned = multiply_add(load(errors, band * cells + at), axes[axis, band], turned)
            variance = multiply_add(own, varying[axis], 1.0)
            distance += turned * turned / variance
            volume *= variance
        tail = log(multiply_add(distance, 1 / tails, 1.0)) * (-(tails + bands) / 2)
        store(result, at, multiply_add(log(volume), -0.5, tail))


@kernel
def log_sum(logs: np.ndarray, result: np.ndarray) -> None:
    """The logarithm of the sum over the first axis. There are at least LANES columns."""
    count, cells = logs.shape
    for start in range(0, cells, LANES):
        at = min(start, cells - LANES)
        most, summed = load(logs, at), splat(np.float32(0))
        for row in range(1, count):
            most = max(most, load(logs, row * cells + at))
        for row in range(count):
            summed += exp(max(load(logs, row * cells + at) - most, -30.0))
        store(result, at, most + log(summed))
