"""Bit planes of 16-bit words: their pair statistics, and the cut problem that each poses."""

from __future__ import annotations

from typing import Any

import numpy as np

from .diffusion import DOWN, EDGE, RIGHT
from .jit import borrowing, kernel


@kernel
def count_pairs(words: np.ndarray, valid: np.ndarray, planes: int) -> np.ndarray:
    """For axial and then diagonal pairs of valid pixels: the unequal ones by plane, then all.

    The arrays have a border of one pixel; a pair counts where its upper or left pixel lies.
    """
    height, width = words.shape[0] - 2, words.shape[1] - 2
    counts = np.zeros((2, planes + 1), np.int64)
    changed = np.empty(width, np.uint16)
    for y in range(1, height + 1):
        for kind, down, across in ((0, 0, 1), (0, 1, 0), (1, 1, 1), (1, 1, -1)):
            here, there = words[y, 1:], words[y + down, 1 + across :]
            here_valid, there_valid = valid[y, 1:], valid[y + down, 1 + across :]
            pairs = 0
            for x in range(width):
                both = here_valid[x] & there_valid[x]
                changed[x] = here[x] ^ there[x] if both else 0
                pairs += both
            counts[kind, planes] += pairs
            for plane in range(planes):
                unequal = np.int32(0)
                for x in range(width):
                    unequal = np.int32(unequal + (changed[x] >> plane & 1))
                counts[kind, plane] += unequal
    return counts


@kernel
def pose_plane(
    words: np.ndarray,
    valid: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    bit: int,
    alpha: int,
    coupling_bits: int,
    field: np.ndarray,
    links: np.ndarray,
) -> None:
    """The cut problem of the pixels whose `bit` differs between the bounds `low` and `high`.

    `words` and `valid` hold each observation, and all inputs a border of one pixel. Neighbours are
    coupled if they are valid and their `coupling_bits` of `low` agree. A proven neighbour becomes
    part of the field, which has no border. `links` has one, so that it shows the links that leave.
    """
    height, width = field.shape
    bit16, coupling = np.uint16(bit), np.uint16(coupling_bits)
    # Beyond four edges' worth the data decide alone; the cap keeps sums within their types.
    cap, strength = np.int32(5 * EDGE), np.int32(min(alpha, 5 * EDGE))
    votes = np.empty(width, np.int16)
    for y in range(height):
        for look in range(len(words)):
            seen, present = words[look, y + 1, 1:], valid[look, y + 1, 1:]
            for x in range(width):
                vote = np.int16(1 if seen[x] & bit16 else -1) * present[x]
                votes[x] = votes[x] + vote if look else vote
        gain = field[y]
        above = low[y], high[y], valid[0, y]
        own = low[y + 1], high[y + 1], valid[0, y + 1]
        below = low[y + 2], high[y + 2], valid[0, y + 2]
        for x in range(width):
            bits = own[0][x + 1], bit16, coupling
            pulls = _pull(own, x, *bits) + _pull(own, x + 2, *bits)
            pulls += _pull(above, x + 1, *bits) + _pull(below, x + 1, *bits)
            data = min(max(np.int32(votes[x] * strength), -cap), cap)
            is_open = (own[0][x + 1] ^ own[1][x + 1]) & bit16 != 0
            gain[x] = np.int32(data + np.int16(pulls) * EDGE) if is_open else np.int32(0)
    for y in range(height + 2):
        link = links[y]
        for x in range(width + 1 if y <= height else 0, width + 2):
            link[x] = 0
        if y > height:
            break
        own_low, own_high, under_low, under_high = low[y], high[y], low[y + 1], high[y + 1]
        for x in range(width + 1):
            bits = own_low[x], np.uint16((own_low[x] ^ own_high[x]) & bit16), coupling
            right = _is_linked(own_low[x + 1], own_high[x + 1], *bits)
            link[x] = right * RIGHT | _is_linked(under_low[x], under_high[x], *bits) * DOWN


@borrowing
def _pull(row: Any, x: int, own_low: Any, bit: Any, coupling: Any) -> Any:
    """A proven, coupled neighbour pulls by 1 or -1. `row` holds its bounds and its validity."""
    low, high, present = row[0][x], row[1][x], row[2][x]
    counts = present & (np.uint16((low ^ high) & bit | (low ^ own_low) & coupling) == 0)
    return np.int16(1 if low & bit else -1) if counts else np.int16(0)


@borrowing
def _is_linked(low: Any, high: Any, own_low: Any, own_doubt: Any, coupling: Any) -> Any:
    return (np.uint16((low ^ high) & own_doubt) != 0) & (np.uint16((low ^ own_low) & coupling) == 0)


@kernel
def tighten(
    low: np.ndarray, high: np.ndarray, least: np.ndarray, most: np.ndarray, bit: int
) -> None:
    """Put two cuts into `bit` of the bounds, which have a border, where that bit is unproven."""
    for y in range(least.shape[0]):
        lower, upper, under, over = low[y + 1, 1:], high[y + 1, 1:], least[y], most[y]
        for x in range(len(under)):
            unproven = np.uint16((lower[x] ^ upper[x]) & bit)
            lower[x] |= unproven if under[x] else 0
            upper[x] ^= 0 if over[x] else unproven


@kernel
def count_differing(low: np.ndarray, high: np.ndarray, left: int, right: int, bit: int) -> int:
    """The pixels between two columns whose `bit` differs between the bounds."""
    total, bit16 = 0, np.uint16(bit)
    for y in range(len(low)):
        lower, upper, count = low[y, left:right], high[y, left:right], np.int32(0)
        for x in range(len(lower)):
            count = np.int32(count + ((lower[x] ^ upper[x]) & bit16 != 0))
        total += int(count)
    return total
