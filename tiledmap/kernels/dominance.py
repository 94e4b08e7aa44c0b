"""Pixels of a cut that their neighbourhood settles, found 64 at a time in machine words.

With 2 < α < 4, a set of equal pixels keeps its value if none of them has more than α edges leaving
it, as changing any part would cost more than it could save. So does an equal pixel beside a settled
one, while a pixel with four settled neighbours follows them. When errors are rare, that is nearly
every pixel. At lower α no finite set qualifies, as its corners have two edges leaving.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inline, kernel

_SPREADING_PASSES = 4  # later ones settle too few to matter


def settled(ones: np.ndarray, valid: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that are surely 1 and surely 0, given the data's ones."""
    width, present, words = ones.shape[1], _packed(valid), _packed(ones)
    data = np.array([words, ~words]) & present
    found = _settle(data.reshape(2, -1), present.shape[1], alpha > 3).reshape(data.shape)
    bits = np.unpackbits(found[:, 2:-2].view(np.uint8), 2, width, "little").view(bool)
    return bits[0], bits[1]


def _packed(flags: np.ndarray) -> np.ndarray:
    """Rows of words that end in at least one blank bit, between blank rows."""
    height, width = flags.shape
    rows = np.zeros((height + 4, width // 64 + 1), "<u8")
    rows.view(np.uint8)[2:-2, : -(-width // 8)] = np.packbits(flags, 1, "little")
    return rows


@inline
def _neighbours(words: np.ndarray, at: Any, row: Any) -> Any:
    one, last = np.uint64(1), np.uint64(63)
    west = words[at] << one | words[at - one] >> last
    east = words[at] >> one | words[at + one] << last
    return west, east, words[at - row], words[at + row]


@kernel
def _settle(data: np.ndarray, width: int, one_is_enough: bool) -> np.ndarray:
    """`data` and the result hold the ones and then the zeros."""
    row, count = np.uint64(width), data.shape[1] - 4 * width
    old, new = data.copy(), data.copy()
    while True:  # peel off the pixels with too few equal neighbours
        changed = np.uint64(0)
        for value in range(2):
            before, after = old[value], new[value]
            for offset in range(count):
                at = np.uint64(offset) + row + row
                a, b, c, d = _neighbours(before, at, row)
                held = a | b | c | d if one_is_enough else a & b | c & d | (a | b) & (c | d)
                after[at] = before[at] & held
                changed |= before[at] & ~held
        old, new = new, old
        if not changed:
            break
    for _ in range(_SPREADING_PASSES):
        for value in range(2):
            before, after, same, other = old[value], new[value], data[value], data[1 - value]
            for offset in range(count):
                at = np.uint64(offset) + row + row
                a, b, c, d = _neighbours(before, at, row)
                after[at] = before[at] | same[at] & (a | b | c | d) | other[at] & a & b & c & d
        old, new = new, old
    return old
