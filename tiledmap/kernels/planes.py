"""Bit planes of 16-bit words: their pair statistics, and the cut problem that each poses."""

from __future__ import annotations

import numpy as np

from .diffusion import DOWN, EDGE, RIGHT
from .jit import kernel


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
    for y in range(height):
        gain = field[y]
        gain[:] = 0
        for look in range(len(words)):
            seen, present = words[look, y + 1, 1:], valid[look, y + 1, 1:]
            for x in range(width):
                gain[x] += (strength if seen[x] & bit16 else -strength) if present[x] else 0
        for x in range(width):
            gain[x] = min(max(gain[x], -cap), cap)
        own_low, own_high = low[y + 1, 1:], high[y + 1, 1:]
        for down, across in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            row, start = y + 1 + down, 1 + across
            other_low, other_high = low[row, start:], high[row, start:]
            present = valid[0, row, start:]
            for x in range(width):
                proven = ((other_low[x] ^ other_high[x]) & bit16) == 0
                coupled = present[x] & (((other_low[x] ^ own_low[x]) & coupling) == 0)
                pull = np.int32(EDGE) if other_low[x] & bit16 else np.int32(-EDGE)
                gain[x] += pull if proven & coupled else np.int32(0)
        for x in range(width):
            gain[x] = gain[x] if (own_low[x] ^ own_high[x]) & bit16 else 0
    links[:] = 0
    for y in range(height + 1):
        own_low, own_high, link = low[y], high[y], links[y]
        for down, across, flag in ((0, 1, RIGHT), (1, 0, DOWN)):
            other_low, other_high = low[y + down, across:], high[y + down, across:]
            for x in range(width + 1):
                both_open = (own_low[x] ^ own_high[x]) & (other_low[x] ^ other_high[x]) & bit16
                coupled = ((own_low[x] ^ other_low[x]) & coupling) == 0
                link[x] |= flag if (both_open != 0) & coupled else 0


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
