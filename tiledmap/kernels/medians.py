"""Medians of small neighbourhoods, sixteen pixels at a time."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, load, store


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
    padded = np.pad(
        image.reshape(-1, height, width).astype(np.float32),
        ((0, 0), (reach, reach), (reach, reach)),
        "reflect",
    )
    offsets = np.add.outer(np.arange(side) * padded.shape[2], np.arange(side)).ravel()
    offsets = offsets if centre else np.delete(offsets, len(offsets) // 2)
    flat = np.concatenate([padded.ravel(), np.zeros(offsets[-1] + LANES, np.float32)])
    result = np.empty(padded.size + LANES, np.float32)
    _medians(flat, offsets, sorting_network(len(offsets)), result)
    return result[: padded.size].reshape(padded.shape)[:, :height, :width].reshape(image.shape)


@kernel
def _medians(image: np.ndarray, offsets: np.ndarray, pairs: np.ndarray, result: np.ndarray) -> None:
    count = len(offsets)
    held = np.empty(count * LANES, np.float32)
    for at in range(0, len(result) - LANES, LANES):
        for index in range(count):
            store(held, index * LANES, load(image, at + offsets[index]))
        for step in range(len(pairs)):
            first, second = pairs[step, 0], pairs[step, 1]
            one, other = load(held, first), load(held, second)
            store(held, first, min(one, other))
            store(held, second, max(one, other))
        store(
            result,
            at,
            (load(held, (count - 1) // 2 * LANES) + load(held, count // 2 * LANES)) * 0.5,
        )
