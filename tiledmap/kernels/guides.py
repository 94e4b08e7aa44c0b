"""The passes that bring other dates into one stack, and say how far each sample is trusted.

Validity is held as *flags*: a byte for each pixel, with a bit for each band.
"""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import item, put

POOL = 4  # the side of the squares in which dates are compared
_FEATHER = 3  # pixels over which trust falls towards a hole
_FADE = np.array([1, 2, 3, 4, 4, 3, 2, 1], np.float32) / 3  # across a square, and 2 beyond it


@kernel
def stack_band(
    values: np.ndarray,
    valid: np.ndarray,
    scaling: np.ndarray,
    at: tuple[int, int],
    bit: int,
    fine: tuple[np.ndarray, np.ndarray],
    pooled: tuple[np.ndarray, np.ndarray],
) -> None:
    """`scaling` is a centre, a gain, a bound and a mean, which are applied in that order.

    `fine` is a plane, which gets the valid values from `at` on and 0 elsewhere, and its flags, in
    which `bit` is set for them. `pooled` is the same for the means of squares.
    """
    (plane, flags), (means, seen), (centre, gain, bound, mean) = fine, pooled, scaling
    width, zero, marks = plane.shape[1], np.float32(0), valid.view(np.uint8)
    sums, counts = np.empty(width, np.float32), np.empty(width, np.uint8)
    for row in range(len(plane) // POOL):
        sums[:], counts[:] = 0, 0
        for y in range(POOL * row, POOL * row + POOL):
            if not 0 <= y - at[0] < len(values):
                plane[y] = 0
                continue
            source, present, first = values[y - at[0]], marks[y - at[0]], y * width + at[1]
            plane[y, : at[1]], plane[y, at[1] + len(source) :] = 0, 0
            for x in range(len(source)):
                value = np.float32(min(max((source[x] - centre) * gain, -bound), bound) - mean)
                value = value if present[x] else zero
                put(plane, first + x, value)
                put(sums, at[1] + x, item(sums, at[1] + x) + value)
            for x in range(len(source)):
                put(flags, first + x, np.uint8(item(flags, first + x) | present[x] * bit))
                put(counts, at[1] + x, np.uint8(item(counts, at[1] + x) + present[x]))
        for column in range(width // POOL):
            x, place = POOL * column, row * means.shape[1] + column
            count = (
                item(counts, x) + item(counts, x + 1) + item(counts, x + 2) + item(counts, x + 3)
            )
            summed = item(sums, x) + item(sums, x + 1) + item(sums, x + 2) + item(sums, x + 3)
            put(means, place, summed / max(np.float32(np.uint8(count)), np.float32(1)))
            put(seen, place, np.uint8(item(seen, place) | (bit if np.uint8(count) else 0)))


@kernel
def trust_samples(
    flags: np.ndarray,
    shown: np.ndarray,
    bit: int,
    doubt: np.ndarray,
    least: float,
    trust: np.ndarray,
) -> None:
    """Of one date. The `doubt` of a square covers the whole of it, and fades beyond it. Trust also
    falls to the `least` towards a hole, if that has the flag in `shown`.
    """
    height, width = flags.shape
    trust[:] = 1
    for row, column in zip(*np.nonzero(doubt)):  # noqa: B905 (numba has no `strict`)
        top, left = POOL * row - 2, POOL * column - 2
        for y in range(max(top, 0), min(top + len(_FADE), height)):
            for x in range(max(left, 0), min(left + len(_FADE), width)):
                trust[y, x] -= doubt[row, column] * _FADE[y - top] * _FADE[x - left]
    side, mask, floor = 2 * _FEATHER + 1, np.uint8(bit), np.float32(least)
    holes, gain = np.zeros(width + side, np.uint8), np.float32(2 / side**2)
    for y in range(-_FEATHER, height):
        for line, step in ((y + _FEATHER, np.uint8(1)), (y - _FEATHER - 1, np.uint8(255))):
            for x in range(width if 0 <= line < height else 0):
                is_hole = item(shown, line * width + x) & ~item(flags, line * width + x) & mask
                count = item(holes, x + _FEATHER) + (step if is_hole else np.uint8(0))
                put(holes, x + _FEATHER, np.uint8(count))
        for x in range(width if y >= 0 else 0):
            near, place = np.uint8(0), y * width + x
            for across in range(side):
                near = np.uint8(near + item(holes, x + across))
            kept = max(np.float32(1) - np.float32(near) * gain, floor)
            kept *= max(item(trust, place), np.float32(0))
            put(trust, place, kept if item(flags, place) & mask else np.float32(0))
