"""Sums and shapes over small squares of pixels. No result depends on where a window starts."""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy import ndimage

from ..kernels.squares import sum_squares

FLAT_SIDE = 7


def _all_in_run(flags: np.ndarray, length: int, axis: int) -> np.ndarray:
    flags = np.moveaxis(flags, axis, 0)
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        flags, covered = flags[:-step] & flags[step:], covered + step
    return np.moveaxis(flags, 0, axis)


def _level_runs(band: np.ndarray) -> np.ndarray:
    """Where FLAT_SIDE equal values start along a row."""
    return _all_in_run(band[:, 1:] == band[:, :-1], FLAT_SIDE - 1, 1)


def flat_areas(band: np.ndarray) -> np.ndarray:
    """The pixels of any square of FLAT_SIDE that holds one value."""
    # Every square lies across one of these rows, so they settle the usual case quickly.
    if not _level_runs(band[::FLAT_SIDE]).any():
        return np.zeros(band.shape, bool)
    corners = _all_in_run(_level_runs(band), FLAT_SIDE, 0)
    if not corners.any():
        return np.zeros(band.shape, bool)
    corners &= _all_in_run(band[1:] == band[:-1], FLAT_SIDE - 1, 0)[:, : corners.shape[1]]
    return _squares_at(corners, FLAT_SIDE)


def _squares_at(corners: np.ndarray, side: int) -> np.ndarray:
    blank = np.pad(~corners, side - 1, constant_values=True)
    return ~_all_in_run(_all_in_run(blank, side, 0), side, 1)


def opened(flags: np.ndarray, side: int) -> np.ndarray:
    """The pixels of any square of `side` that is all True."""
    corners = _all_in_run(_all_in_run(flags, side, 0), side, 1)
    return _squares_at(corners, side) if corners.any() else np.zeros(flags.shape, bool)


def box_sum(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Centred sums over the last two axes. A running sum would round by where the window starts."""
    for axis, length in ((-2, rows), (-1, columns)):
        values = ndimage.correlate1d(values, np.ones(length), axis, mode="constant")
    return values


def extended(values: np.ndarray, valid: np.ndarray, rings: int) -> np.ndarray:
    """Valid samples averaged outwards, ring by ring; 0 beyond that."""
    if valid.all():
        return values
    values, known = np.where(valid, values, 0), valid.astype(values.dtype)
    for _ in range(rings):
        count = box_sum(known, 3, 3)
        fresh = (known == 0) & (count > 0)
        if not fresh.any():
            break
        values[fresh] = box_sum(values, 3, 3)[fresh] / count[fresh]
        known[fresh] = 1
    return values


def all_around(flags: np.ndarray, reach: int) -> np.ndarray:
    """Where every flag within `reach` is True, over the last two axes. Beyond the edge none is."""
    padded = np.pad(flags, [(0, 0)] * (flags.ndim - 2) + [(reach, reach)] * 2)
    return _all_in_run(_all_in_run(padded, 2 * reach + 1, -2), 2 * reach + 1, -1)


def in_runs(flags: np.ndarray, length: int) -> np.ndarray:
    """The pixels of any run of `length` that is all True, along either of the last two axes."""
    found = np.zeros(flags.shape, bool)
    for axis in (-2, -1):
        if flags.shape[axis] >= length and (starts := _all_in_run(flags, length, axis)).any():
            margins = [(0, 0)] * flags.ndim
            margins[axis] = (length - 1, length - 1)
            found |= ~_all_in_run(np.pad(~starts, margins, constant_values=True), length, axis)
    return found


def _along_runs(combine: np.ufunc, values: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Each run of `length` reduced to one value, from runs whose lengths are powers of two."""
    values = np.moveaxis(values, axis, 0)
    count, start, parts = len(values) - length + 1, 0, []
    for bit in range(length.bit_length()):
        if bit:
            values = combine(values[: -(1 << bit - 1)], values[1 << bit - 1 :])
        if length >> bit & 1:
            parts.append(values[start : start + count])
            start += 1 << bit
    return np.moveaxis(reduce(combine, parts), 0, axis)


def square_sum(values: np.ndarray, side: int) -> np.ndarray:
    """Centred sums over (band, y, x), in its own type."""
    sums = np.empty(values.shape, values.dtype)
    sum_squares(np.require(values, requirements=("C", "W")), side // 2, sums)
    return sums


def covering_sum(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """From a value for each position of a box, the sum over the boxes that hold each pixel."""
    padded = np.pad(values, ((0, 0), (rows - 1, rows - 1), (columns - 1, columns - 1)))
    return _along_runs(np.add, _along_runs(np.add, padded, rows, 1), columns, 2)


def local_mean(values: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    """Of the valid samples in a square about each of (band, y, x); 0 where there are none."""
    counts = square_sum(valid.astype(values.dtype), side)
    return square_sum(np.where(valid, values, 0), side) / np.maximum(counts, 1)


def ring_maximum(values: np.ndarray, radius: int) -> np.ndarray:
    """The greatest of (band, y, x) on the rim of a square about each pixel; inf if that is 0."""
    padded, far = np.pad(values, ((0, 0), *[(radius, radius)] * 2)), 2 * radius
    rows, columns = (_along_runs(np.maximum, padded, far + 1, axis) for axis in (2, 1))
    sides = rows[:, :-far], rows[:, far:], columns[..., :-far], columns[..., far:]
    greatest = reduce(np.maximum, sides)
    return np.where(greatest > 0, greatest, np.inf)
