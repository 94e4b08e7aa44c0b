"""The passes of the search for clouds: pixels into cells, and filters over those."""

from __future__ import annotations

import numpy as np

from .jit import borrowing, inline, kernel
from .simd import (
    TALL_LANES,
    copy,
    folded,
    item,
    load_tall,
    multiply_add,
    put,
    store,
)


@kernel
def pool(values: np.ndarray, flags: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Of (plane, y, x): the means of the flagged values in each square, and how many those are.

    The side is 2 or 4.
    """
    planes, height, width = values.shape
    rows, columns = -(-height // side), -(-width // side)
    means, counts = (
        np.empty((planes, rows, columns), np.float32),
        np.empty((rows, columns), np.float32),
    )
    line, marks = np.empty(width + TALL_LANES, np.float32), flags.view(np.uint8)
    for row in range(rows):
        for plane in range(-1, planes):
            line[:] = 0
            for y in range(row * side, min(row * side + side, height)):
                first = (max(plane, 0) * height + y) * width
                for x in range(width):
                    value = item(values, first + x) if plane >= 0 else np.float32(1)
                    put(
                        line,
                        x,
                        item(line, x) + (value if item(marks, y * width + x) else np.float32(0)),
                    )
            for _ in range(side // 2):
                for x in range(0, width, TALL_LANES):
                    store(line, x // 2, folded(load_tall(line, x)))
            if plane < 0:
                copy(line, 0, counts, row * columns, columns)
                continue
            for x in range(columns):
                count = max(item(counts, row * columns + x), np.float32(1))
                put(means, (plane * rows + row) * columns + x, item(line, x) / count)
    return means, counts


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
def widen(cells: np.ndarray) -> np.ndarray:
    """The greatest value in the square of 3 x 3 around each."""
    height, width = cells.shape
    result, line = np.empty_like(cells), np.empty(width + 2, cells.dtype)
    for y in range(height):
        above, own, below = cells[max(y - 1, 0)], cells[y], cells[min(y + 1, height - 1)]
        for x in range(width):
            put(line, x + 1, max(above[x], own[x], below[x]))
        line[0], line[-1], target = line[1], line[-2], result[y]
        for x in range(width):
            target[x] = max(item(line, x), item(line, x + 1), item(line, x + 2))
    return result


@kernel
def blur(plane: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Down the columns and then along the rows, which are mirrored beyond their ends."""
    (height, width), reach = plane.shape, len(taps) // 2
    pitch, spare = width + 2 * reach, 2 * TALL_LANES
    rows, result = np.zeros((height + 2 * reach) * width + spare, np.float32), np.empty_like(plane)
    lines, sums = (
        np.zeros(pitch + spare, np.float32),
        np.empty(plane.size + pitch + spare, np.float32),
    )
    for y in range(height + 2 * reach):
        copy(plane, _mirrored(y - reach, height) * width, rows, y * width, width)
    _convolve(rows, width, taps, sums, plane.size)
    for y in range(height):
        copy(sums, y * width, lines, reach, width)
        for x in range(reach):
            put(lines, x, item(lines, reach + _mirrored(x - reach, width)))
            put(lines, reach + width + x, item(lines, reach + _mirrored(width + x, width)))
        _convolve(lines, 1, taps, rows, width)
        copy(rows, 0, result, y * width, width)
    return result


@borrowing
def _convolve(
    values: np.ndarray, stride: int, taps: np.ndarray, sums: np.ndarray, count: int
) -> None:
    for at in range(0, count, TALL_LANES):
        summed = load_tall(values, at) * item(taps, 0)
        for tap in range(1, len(taps)):
            summed = multiply_add(load_tall(values, at + tap * stride), item(taps, tap), summed)
        store(sums, at, summed)


@inline
def _mirrored(at: int, length: int) -> int:
    while not 0 <= at < length:
        at = -1 - at if at < 0 else 2 * length - 1 - at
    return at


@kernel
def settle(field: np.ndarray, edge: int, turns: int) -> tuple[np.ndarray, np.ndarray]:
    """Of an Ising field: 1 or -1 for the cells that their open neighbours cannot sway, and 0 for
    the rest; and the field with the pull of the settled neighbours.
    """
    height, width = field.shape
    pitch, pulled, strength = width + 2, np.empty_like(field), np.int32(edge)
    signs, is_open = (
        np.zeros((height + 2, pitch), np.int32),
        np.zeros((height + 2, pitch), np.int32),
    )
    is_open[1:-1, 1:-1], sways = 1, np.empty_like(field)
    for turn in range(turns + 1):
        for y in range(height):
            for x in range(width):
                at = (y + 1) * pitch + x + 1
                pulled[y, x] = field[y, x] + strength * _beside(signs, at, pitch)
                sways[y, x] = strength * _beside(is_open, at, pitch)
        for y in range(height if turn < turns else 0):
            for x in range(width):
                at, pull, sway = (y + 1) * pitch + x + 1, pulled[y, x], sways[y, x]
                sign = np.int32(
                    item(is_open, at) * (np.int32(pull > sway) - np.int32(pull <= -sway))
                )
                put(signs, at, np.int32(item(signs, at) + sign))
                put(is_open, at, np.int32(item(is_open, at) - abs(sign)))
    return signs[1:-1, 1:-1], pulled


@inline
def _beside(cells: np.ndarray, at: int, pitch: int) -> int:
    return int(
        item(cells, at - pitch)
        + item(cells, at - 1)
        + item(cells, at + 1)
        + item(cells, at + pitch)
    )


@kernel
def filter_date(
    means: np.ndarray, variance: np.ndarray, seen: np.ndarray, trust: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One step of a Kalman filter over (feature, y, x), with a noise of variance 1.

    `limits` are the least trust that counts, the variance from which nothing is known, the most
    that it may be, and last the drift until the next date.
    """
    least, unknown, most, drift = limits
    gains, after, one = np.empty_like(variance), np.empty_like(variance), np.float32(1)
    for at in range(variance.size):
        weight, before = item(trust, at), item(variance, at)
        if before < unknown:
            gain = weight * before / (before + one)
            left = before * (one - gain)
        else:
            gain, left = one, one / (weight * weight)
        put(gains, at, gain if weight > least else np.float32(0))
        put(after, at, min((left if weight > least else before) + drift, most))
    result = np.empty_like(means)
    for first in range(0, means.size, variance.size):
        for at in range(variance.size):
            mean = item(means, first + at)
            put(result, first + at, mean + item(gains, at) * (item(seen, first + at) - mean))
    return result, after
