"""The passes that bring other dates into one stack, and say how far each sample is trusted.

Validity is held as *flags*: a byte for each pixel, with a bit for each band.
"""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, convert, copy, folded, item, load, load_tall, put, splat, store, where

POOL = 4  # the side of the squares in which dates are compared
FULL_TRUST = 255
_FEATHER = 3  # pixels over which trust falls towards a hole
_FADE = np.array([1, 2, 3, 4, 4, 3, 2, 1], np.uint8)  # across a square, and 2 pixels beyond it
_FULL_DOUBT = 90  # what ten tenths give at a square's corner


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
    (rows, columns), width, pitch = values.shape, plane.shape[1], POOL * means.shape[1]
    marks, masks = valid.view(np.uint8), splat(np.uint8(bit))
    line, present = np.zeros(width, values.dtype), np.zeros(width, np.uint8)
    sums, counts = np.zeros(pitch, np.float32), np.zeros(pitch, np.uint8)
    for y in range(len(plane)):
        if 0 <= y - at[0] < rows:
            copy(values, (y - at[0]) * columns, line, at[1], columns)
            copy(marks, (y - at[0]) * columns, present, at[1], columns)
        else:
            present[:] = 0
        for x in range(0, width, LANES):
            value = (convert(load(line, x), scaling.dtype) - centre) * gain
            own = load(present, x)
            value = where(own != 0, convert(min(max(value, -bound), bound) - mean, np.float32), 0)
            store(plane, y * width + x, value)
            store(flags, y * width + x, load(flags, y * width + x) | where(own != 0, masks, 0))
            store(sums, x, value + load(sums, x))
            store(counts, x, own + load(counts, x))
        for x in range(0, pitch if y % POOL == POOL - 1 else 0, POOL * LANES):
            count, place = folded(folded(load_tall(counts, x))), (y // POOL * pitch + x) // POOL
            summed = folded(folded(load_tall(sums, x)))
            store(means, place, summed / max(convert(count, np.float32), 1))
            store(seen, place, load(seen, place) | where(count != 0, masks, 0))
            for cleared in range(x, x + POOL * LANES, LANES):
                store(sums, cleared, splat(np.float32(0)))
                store(counts, cleared, splat(np.uint8(0)))


@kernel
def trust_samples(
    flags: np.ndarray,
    shown: np.ndarray,
    bit: int,
    tenths: np.ndarray,
    least: float,
    trust: np.ndarray,
) -> None:
    """Of one date. The `tenths` of doubt in a square cover the whole of it, and fade beyond it.
    Trust also falls to the `least` share towards a hole, if that has the flag in `shown`.
    """
    (height, width), side, mask = flags.shape, 2 * _FEATHER + 1, np.uint8(bit)
    doubt, holes = (
        np.zeros((height + POOL, width + POOL), np.uint8),
        np.zeros(width + side, np.uint8),
    )
    for row in range(height // POOL):
        for column in range(width // POOL):
            own = item(tenths, row * tenths.shape[1] + column)
            for y in range(len(_FADE) if own else 0):
                first = (POOL * row + y) * (width + POOL) + POOL * column
                for x in range(len(_FADE)):
                    put(
                        doubt,
                        first + x,
                        np.uint8(item(doubt, first + x) + own * _FADE[y] * _FADE[x]),
                    )
    for y in range(-_FEATHER, height):
        for line, step in ((y + _FEATHER, 1), (y - _FEATHER - 1, -1)):
            for x in range(0, width if 0 <= line < height else 0, LANES):
                is_hole = (
                    load(shown, line * width + x) & (load(flags, line * width + x) ^ mask) & mask
                )
                count = load(holes, x + _FEATHER)
                store(holes, x + _FEATHER, where(is_hole != 0, count + step, count))
        for x in range(0, width if y >= 0 else 0, LANES):
            near, own = splat(np.uint8(0)), load(doubt, (y + 2) * (width + POOL) + x + 2)
            for across in range(side):
                near += load(holes, x + across)
            kept = max(1 - convert(near, np.float32) * (2 / side**2), least)
            kept *= max(FULL_TRUST - convert(own, np.float32) * (FULL_TRUST / _FULL_DOUBT), 0)
            kept = where(load(flags, y * width + x) & mask != 0, kept + 0.5, 0)
            store(trust, y * width + x, convert(convert(kept, np.int32), np.uint8))
