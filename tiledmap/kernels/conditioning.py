"""Conditional means of a pixel given its other dates, sixteen pixels at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import borrowing, kernel
from .simd import LANES, absolute, item, load, multiply_add, prefetch, splat, sqrt, store, total

_AHEAD = 8 * LANES  # the dates are more streams than a processor follows by itself
_CERTAIN = 1.000001  # keeps the odds of a fully trusted sample finite


@kernel
def condition(
    values: np.ndarray,
    trust: np.ndarray,
    changes: np.ndarray,
    precision: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Replace each column z of `values`, which is (date, pixel), by the x that minimises

        x' P x + sum of P[d, d] · trust[d] / (1 - trust[d]) · (x[d] - z[d])².

    With standard normal `noise` of the same shape, x is drawn at random around that minimum.
    The pixels are a multiple of LANES. Runs of them in which nothing is trusted are left alone.
    `changes` are from `trust_changes`.
    """
    dates, pixels = values.shape
    doubted = np.empty(dates, np.int64)
    known, steps = np.empty(dates * LANES, np.float32), np.empty(dates * LANES, np.float32)
    factor = np.empty(dates * dates * LANES, np.float32)
    count = np.int64(0)
    for start in range(0, pixels, LANES):
        # Clouds are wide, so most runs are trusted just as the last was, and have its factor.
        is_new = changes[start // LANES]
        if is_new:
            count = _find_doubted(trust, start, doubted)
        for date in range(dates if count else 0):
            prefetch(values, date * pixels + start + _AHEAD)
            store(known, date * LANES, load(values, date * pixels + start))
        for row in range(count):
            if is_new:
                doubt = _CERTAIN - load(trust, doubted[row] * pixels + start)
                _factor_row(factor, row, doubted, precision, doubt)
            push = _dot(precision, doubted[row], known) * -1
            rest = push - _products(factor, row * dates, steps, 0, row)
            store(steps, row * LANES, rest * load(factor, (row * dates + row) * LANES))
        for row in range(count - 1, -1, -1):
            at, rest = doubted[row] * pixels + start, load(steps, row * LANES)
            if noise.size:
                rest += load(noise, at)
            for later in range(row + 1, count):
                rest -= load(factor, (later * dates + row) * LANES) * load(steps, later * LANES)
            step = rest * load(factor, (row * dates + row) * LANES)
            store(steps, row * LANES, step)
            store(values, at, load(values, at) + step)


@kernel
def trust_changes(trust: np.ndarray) -> np.ndarray:
    """For each run of LANES pixels, whether any trust differs from that in the run before."""
    changes = np.zeros(trust.shape[1] // LANES, np.bool_)
    changes[:1] = True
    for first in range(0, trust.size, trust.shape[1]):
        for run in range(1, len(changes)):
            step = load(trust, first + run * LANES) - load(trust, first + (run - 1) * LANES)
            changes[run] |= total(absolute(step)) > 0
    return changes


@borrowing
def _find_doubted(trust: np.ndarray, start: int, doubted: np.ndarray) -> int:
    count, overall = 0, 0.0
    for date in range(len(trust)):
        summed = total(load(trust, date * trust.shape[1] + start))
        doubted[count] = date
        count += summed < LANES
        overall += summed
    return count if overall else 0


@borrowing
def _factor_row(
    factor: np.ndarray, row: int, doubted: np.ndarray, precision: np.ndarray, doubt: Any
) -> None:
    """One row of Cholesky's factor for the doubted dates. The diagonal is kept inverted."""
    dates, date = len(doubted), doubted[row]
    for column in range(row):
        rest = precision[date, doubted[column]] - _products(
            factor, row * dates, factor, column * dates, column
        )
        pivot = load(factor, (column * dates + column) * LANES)
        store(factor, (row * dates + column) * LANES, rest * pivot)
    rest = precision[date, date] / doubt - _products(factor, row * dates, factor, row * dates, row)
    store(factor, (row * dates + row) * LANES, 1 / sqrt(rest))


@borrowing
def _products(one: np.ndarray, at: int, other: np.ndarray, other_at: int, count: int) -> Any:
    result = splat(np.float32(0))
    for index in range(count):
        left, right = load(one, (at + index) * LANES), load(other, (other_at + index) * LANES)
        result = multiply_add(left, right, result)
    return result


@borrowing
def _dot(weights: np.ndarray, row: int, vectors: np.ndarray) -> Any:
    """Two sums run side by side, so that neither waits for its last addition."""
    even, odd, count = splat(np.float32(0)), splat(np.float32(0)), weights.shape[1]
    for index in range(0, count - 1, 2):
        at = row * count + index
        even = multiply_add(load(vectors, index * LANES), item(weights, at), even)
        odd = multiply_add(load(vectors, (index + 1) * LANES), item(weights, at + 1), odd)
    if count % 2:
        even = multiply_add(load(vectors, (count - 1) * LANES), weights[row, count - 1], even)
    return even + odd
