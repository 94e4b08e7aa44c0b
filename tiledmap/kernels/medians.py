"""Medians of small neighbourhoods, sixteen pixels at a time."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from .jit import borrowing, kernel
from .simd import LANES, aligned_floats, item, load, store


def sorting_network(count: int) -> np.ndarray:
    """Batcher's merge exchange: pairs to put in order, one after another."""
    pairs, top = [], 1 << (count - 1).bit_length() - 1
    for p in (top >> shift for shift in range(top.bit_length())):
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(count - d) if i & p == r]
            d, q, r = q - p, q >> 1, p
    return np.array(pairs) * LANES


def median(image: np.ndarray, side: int, *, centre: bool = True) -> np.ndarray:
    """Take medians over squares of `side` in (..., y, x), mirrored at the edges."""
    reach, (height, width) = side // 2, image.shape[-2:]
    planes = image.reshape(-1, height, width).astype(np.float32, copy=False)
    padded = np.pad(planes, ((0, 0), (reach, reach), (reach, reach + LANES)), "reflect")
    result = np.empty(image.size + LANES, np.float32)
    if side == 3 and centre:
        _medians_of_nine(padded, width, result)
    else:
        offsets = np.add.outer(np.arange(side) * padded.shape[2], np.arange(side)).ravel()
        offsets = offsets if centre else np.delete(offsets, len(offsets) // 2)
        _medians(padded, height, width, offsets, _median_network(len(offsets)), result)
    return result[: image.size].reshape(image.shape)


@cache
def _median_network(count: int) -> np.ndarray:
    """The pairs of the sorting network on which its middle depends."""
    needed, pairs = {(count - 1) // 2 * LANES, count // 2 * LANES}, []
    for pair in sorting_network(count)[::-1].tolist():
        if needed.intersection(pair):
            needed.update(pair)
            pairs.append(pair)
    return np.array(pairs[::-1])


@kernel
def _medians(
    padded: np.ndarray,
    height: int,
    width: int,
    offsets: np.ndarray,
    pairs: np.ndarray,
    result: np.ndarray,
) -> None:
    count = len(offsets)
    held = aligned_floats(count * LANES)
    for row in range(len(padded) * height):
        start = (row // height * padded.shape[1] + row % height) * padded.shape[2]
        for x in range(0, width, LANES):
            for index in range(count):
                store(held, index * LANES, load(padded, start + x + item(offsets, index)))
            for step in range(0, pairs.size, 2):
                first, second = item(pairs, step), item(pairs, step + 1)
                one, other = load(held, first), load(held, second)
                store(held, first, min(one, other))
                store(held, second, max(one, other))
            middle = load(held, (count - 1) // 2 * LANES) + load(held, count // 2 * LANES)
            store(result, row * width + x, middle * 0.5)


@borrowing
def _in_order(a: Any, b: Any, c: Any) -> Any:
    low, high = min(a, b), max(a, b)
    return min(low, c), max(low, min(high, c)), max(high, c)


@borrowing
def _sorted_row(image: np.ndarray, at: int) -> Any:
    return _in_order(load(image, at), load(image, at + 1), load(image, at + 2))


@kernel
def _medians_of_nine(padded: np.ndarray, width: int, result: np.ndarray) -> None:
    """With each row in order, it is the middle of: the greatest low, the middle one of the middles,
    and the least high. That fits in registers.
    """
    height, pitch = padded.shape[1] - 2, padded.shape[2]
    for row in range(len(padded) * height):
        start = (row + 2 * (row // height)) * pitch
        for x in range(0, width, LANES):
            a, b = _sorted_row(padded, start + x), _sorted_row(padded, start + x + pitch)
            c = _sorted_row(padded, start + x + 2 * pitch)
            low, high = max(max(a[0], b[0]), c[0]), min(min(a[2], b[2]), c[2])
            store(result, row * width + x, _in_order(low, _in_order(a[1], b[1], c[1])[1], high)[1])
