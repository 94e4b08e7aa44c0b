"""Conditional means of Gaussian priors: over the dates of a pixel, and over a plane."""

from __future__ import annotations

import numpy as np

from .jit import borrowing, kernel

_RUN = 64  # pixels that are solved for side by side, which lets the loops vectorise
_CERTAIN = np.float32(1.000001)  # keeps the odds of a fully trusted sample finite


@kernel
def condition(
    values: np.ndarray, trust: np.ndarray, precision: np.ndarray, noise: np.ndarray
) -> None:
    """Replace each column z of `values`, which is (date, pixel), by the x that minimises

        x' P x + sum of P[d, d] · trust[d] / (1 - trust[d]) · (x[d] - z[d])².

    With standard normal `noise` of the same shape, x is drawn at random around that minimum.
    """
    dates, pixels = values.shape
    doubted = np.empty(dates, np.int64)
    known, steps = np.zeros((dates, _RUN), np.float32), np.zeros((dates, _RUN), np.float32)
    factor = np.zeros((dates * dates, _RUN), np.float32)
    for start in range(0, pixels, _RUN):
        width = min(_RUN, pixels - start)
        count = _find_doubted(trust, start, width, doubted)
        if count == 0:
            continue
        for date in range(dates):
            source = values[date, start : start + width]
            for x in range(width):
                known[date, x] = source[x]
        for row in range(count):
            date = doubted[row]
            _set_row(factor, steps, row, doubted, known, precision, trust[date, start:], width)
            _eliminate(factor, steps, row, dates, width)
        for row in range(count if noise.size else 0):
            for x in range(width):
                steps[row, x] += noise[doubted[row], start + x]
        _substitute_back(factor, steps, count, dates, width)
        for row in range(count):
            result = values[doubted[row], start : start + width]
            for x in range(width):
                result[x] += steps[row, x]


@borrowing
def _find_doubted(trust: np.ndarray, start: int, width: int, doubted: np.ndarray) -> int:
    count = 0
    for date in range(len(trust)):
        run, found = trust[date, start : start + width], False
        for x in range(width):
            found |= run[x] < 1
        doubted[count] = date
        count += found
    return count


@borrowing
def _set_row(
    factor: np.ndarray,
    steps: np.ndarray,
    row: int,
    doubted: np.ndarray,
    known: np.ndarray,
    precision: np.ndarray,
    trust: np.ndarray,
    width: int,
) -> None:
    date, first = doubted[row], row * len(known)
    for column in range(row + 1):
        entry, entries = precision[date, doubted[column]], factor[first + column]
        for x in range(width):
            entries[x] = entry
    diagonal, step = factor[first + row], steps[row]
    for x in range(width):
        diagonal[x] /= _CERTAIN - trust[x]
        step[x] = 0
    for other in range(len(known)):
        entry, source = precision[date, other], known[other]
        for x in range(width):
            step[x] -= entry * source[x]


@borrowing
def _eliminate(factor: np.ndarray, steps: np.ndarray, row: int, dates: int, width: int) -> None:
    """One row of Cholesky's factor and of the forward solve. The diagonal is kept inverted."""
    for column in range(row + 1):
        entry, pivot = factor[row * dates + column], factor[column * dates + column]
        for inner in range(column):
            _subtract(entry, factor[row * dates + inner], factor[column * dates + inner], width)
        if column < row:
            _multiply(entry, pivot, width)
            _subtract(steps[row], entry, steps[column], width)
    pivot = factor[row * dates + row]
    for x in range(width):
        pivot[x] = np.float32(1) / np.sqrt(pivot[x])
    _multiply(steps[row], pivot, width)


@borrowing
def _substitute_back(
    factor: np.ndarray, steps: np.ndarray, count: int, dates: int, width: int
) -> None:
    for row in range(count - 1, -1, -1):
        _multiply(steps[row], factor[row * dates + row], width)
        for column in range(row):
            _subtract(steps[column], factor[row * dates + column], steps[row], width)


@borrowing
def _subtract(total: np.ndarray, one: np.ndarray, other: np.ndarray, width: int) -> None:
    for x in range(width):
        total[x] -= one[x] * other[x]


@borrowing
def _multiply(total: np.ndarray, by: np.ndarray, width: int) -> None:
    for x in range(width):
        total[x] *= by[x]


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
