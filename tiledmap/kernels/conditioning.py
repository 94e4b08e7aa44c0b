"""Conditional means of a pixel given its other dates.

Each step of a small triangular solve waits for the one before, so four rows go side by side.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import borrowing, kernel
from .simd import (
    LANES,
    ROWS,
    TALL_LANES,
    aligned_floats,
    any_lane,
    convert,
    item,
    load,
    load_rows,
    load_tall,
    multiply_add,
    prefetch,
    sqrt,
    store,
)

_AHEAD = 2 * LANES  # the dates are more streams than a processor follows by itself
_CERTAIN = 1.000001  # keeps the odds of a fully trusted sample finite


@kernel
def condition(
    values: np.ndarray, trust: np.ndarray, precisions: np.ndarray, noise: np.ndarray
) -> None:
    """Replace the dates z of each pixel in `values`, as (band, date, y, x), by the x that minimises

        x' P x + sum of P[d, d] · trust[d] / (1 - trust[d]) · (x[d] - z[d])².

    The bands share the `trust`, which comes in 255ths. With standard normal `noise` for each value,
    x is drawn at random around that minimum. The sides are multiples of ROWS and LANES. Such a part
    in which nothing is trusted is left alone.
    """
    bands, dates, height, width = values.shape
    area, size = height * width, dates * TALL_LANES
    doubted, count = np.empty(dates, np.int64), np.int64(0)
    held, known, steps = np.zeros(size, np.uint8), aligned_floats(size), aligned_floats(size)
    spare, factors = aligned_floats(size), aligned_floats(bands * dates * size)
    for top in range(0, area, ROWS * width):
        for start in range(top, top + width, LANES):
            # Clouds are wide, so most parts are trusted just as the last was, and have its factors.
            is_new = _has_changed(trust, start, held)
            if is_new:
                count = _find_doubted(held, doubted)
            for band in range(bands if count else 0):
                first, factor = band * dates * area + start, band * _place(count, 0)
                for date in range(dates):
                    store(known, date * TALL_LANES, _streamed(values, first + date * area, width))
                if is_new:
                    _factorise(precisions, band, doubted, count, held, spare, factors, factor)
                for row in range(count):
                    push = _dot(precisions, (band * dates + doubted[row]) * dates, known, dates)
                    rest = _less(push * -1, factors, factor + _place(row, 0), steps, row)
                    store(steps, row * TALL_LANES, rest)
                for row in range(count - 1, -1, -1):
                    at = first + doubted[row] * area
                    inverse = load_tall(factors, factor + _place(row, row))
                    step = load_tall(steps, row * TALL_LANES) * inverse
                    if noise.size:
                        step += load_rows(noise, at, width) * sqrt(inverse)
                    for later in range(row + 1, count):
                        below = load_tall(factors, factor + _place(later, row))
                        step -= below * load_tall(steps, later * TALL_LANES)
                    store(steps, row * TALL_LANES, step)
                    for y in range(ROWS):
                        moved = load(steps, row * TALL_LANES + y * LANES)
                        store(values, at + y * width, load(values, at + y * width) + moved)


@borrowing
def _streamed(planes: np.ndarray, at: int, width: int) -> Any:
    for y in range(ROWS):
        prefetch(planes, at + y * width + _AHEAD)
    return load_rows(planes, at, width)


@borrowing
def _has_changed(trust: np.ndarray, start: int, held: np.ndarray) -> bool:
    """Also leaves this part's trust in `held`."""
    dates, height, width = trust.shape
    is_changed = False
    for date in range(dates):
        own = _streamed(trust, date * height * width + start, width)
        is_changed |= any_lane(own != load_tall(held, date * TALL_LANES))
        store(held, date * TALL_LANES, own)
    return is_changed


@borrowing
def _find_doubted(trust: np.ndarray, doubted: np.ndarray) -> int:
    count, is_any = 0, False
    for date in range(len(doubted)):
        own = load_tall(trust, date * TALL_LANES)
        doubted[count] = date
        count += any_lane(own < 255)
        is_any |= any_lane(own > 0)
    return count if is_any else 0


@borrowing
def _place(row: int, column: int) -> int:
    """In a lower triangle of vectors."""
    return (row * (row + 1) // 2 + column) * TALL_LANES


@borrowing
def _factorise(
    precisions: np.ndarray,
    band: int,
    doubted: np.ndarray,
    count: int,
    trust: np.ndarray,
    scaled: np.ndarray,
    factors: np.ndarray,
    first: int,
) -> None:
    """L D L' of the system for the doubted dates. The diagonal of L holds the inverse of D."""
    dates = len(doubted)
    for row in range(count):
        entries, own = (band * dates + doubted[row]) * dates, first + _place(row, 0)
        trusted = convert(load_tall(trust, doubted[row] * TALL_LANES), np.float32)
        doubt = _CERTAIN - trusted * (1 / 255)
        for column in range(row):
            entry = doubt * 0 + item(precisions, entries + doubted[column])
            rest = _less(entry, factors, first + _place(column, 0), scaled, column)
            store(scaled, column * TALL_LANES, rest)
            inverse = load_tall(factors, first + _place(column, column))
            store(factors, own + column * TALL_LANES, rest * inverse)
        taken = _less(doubt * 0, factors, own, scaled, row)
        diagonal = multiply_add(taken, doubt, item(precisions, entries + doubted[row]))
        store(factors, own + row * TALL_LANES, doubt / diagonal)


@borrowing
def _less(rest: Any, one: np.ndarray, at: int, other: np.ndarray, count: int) -> Any:
    for index in range(0, count * TALL_LANES, TALL_LANES):
        rest = multiply_add(load_tall(one, at + index) * -1, load_tall(other, index), rest)
    return rest


@borrowing
def _dot(weights: np.ndarray, at: int, vectors: np.ndarray, count: int) -> Any:
    summed = load_tall(vectors, 0) * item(weights, at)
    for index in range(1, count):
        summed = multiply_add(
            load_tall(vectors, index * TALL_LANES), item(weights, at + index), summed
        )
    return summed
