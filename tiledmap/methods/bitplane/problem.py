"""One plane's cut problem over a window, given what has been proven so far.

*Bounds* are two words for each sample, `low` and `high`. A bit on which they agree is proven; the
others are 0 in `low` and 1 in `high`. They are stored as *flips*, the bits in which `low` differs
from the data, and *doubts*, those in which it differs from `high`; both are mostly 0, and compress.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.layer import Layer
from ...engine.scene import Scene
from ...geometry import Window
from ...kernels.diffusion import DOWN, EDGE, RIGHT
from ...kernels.dominance import settled
from ...kernels.planes import count_differing, pose_plane, tighten

# The pixels on each side of a window, in the order east, south, west, north.
SIDES: tuple[Any, ...] = (np.s_[:, -1], np.s_[-1, :], np.s_[:, 0], np.s_[0, :])


class Plane(NamedTuple):
    band: int
    number: int  # 0 is the least significant
    alpha: int  # in ten-thousandths
    coupling_bits: int  # neighbours are coupled only where these proven bits agree

    @property
    def bit(self) -> int:
        return 1 << self.number


def as_words(pixels: np.ndarray) -> np.ndarray:
    """The stored bits, which are what bit errors strike: two's complement if signed."""
    return pixels.view(f"u{pixels.itemsize}").astype(np.uint16, copy=False)


@dataclass(frozen=True)
class Problem:
    field: np.ndarray  # what each unproven pixel gains by being 1
    links: np.ndarray  # between unproven pixels inside the window
    outward: tuple[np.ndarray, ...]  # for each of SIDES: links to unproven pixels beyond it


@dataclass(frozen=True)
class Evidence:
    """The observations and the bounds over a window and a border of one pixel."""

    words: np.ndarray  # band, observation, y, x
    valid: np.ndarray
    low: np.ndarray  # band, y, x
    high: np.ndarray

    def pose(self, plane: Plane) -> Problem:
        band, (rows, columns) = plane.band, self.low.shape[1:]
        field = np.empty((rows - 2, columns - 2), np.int32)
        links = np.empty((rows, columns), np.uint8)
        inputs = self.words[band], self.valid[band], self.low[band], self.high[band]
        pose_plane(*inputs, plane.bit, plane.alpha, plane.coupling_bits, field, links)
        sides = (
            links[1:-1, -2] & RIGHT,
            links[-2, 1:-1] & DOWN,
            links[1:-1, 0] & RIGHT,
            links[0, 1:-1] & DOWN,
        )
        inner = links[1:-1, 1:-1].copy()
        inner[:, -1] &= DOWN
        inner[-1, :] &= RIGHT
        return Problem(field, inner, tuple(side != 0 for side in sides))

    def settle(self, plane: Plane) -> None:
        """Prove what local dominance can; it holds for one observation and unbroken couplings."""
        is_plain = self.words.shape[1] == 1 and not plane.coupling_bits
        if is_plain and 2 * EDGE < plane.alpha < 4 * EDGE:
            words, valid = self.words[plane.band, 0], self.valid[plane.band, 0]
            ones, zeros = settled(words & plane.bit != 0, valid, plane.alpha / EDGE)
            self.tighten(plane, ones[1:-1, 1:-1], ~zeros[1:-1, 1:-1])

    def tighten(self, plane: Plane, least: np.ndarray, most: np.ndarray) -> None:
        low, high = self.low[plane.band], self.high[plane.band]
        tighten(low, high, np.ascontiguousarray(least), most, plane.bit)

    def stored(self, index: Any) -> np.ndarray:
        """Encode part of the window's bounds for storage: the flips, and then the doubts."""
        low = self.low[index]
        stored = np.empty((2, *low.shape), np.uint16)
        np.bitwise_xor(low, self.words[:, 0][index], out=stored[0])
        np.bitwise_xor(low, self.high[index], out=stored[1])
        return stored.reshape(-1, *low.shape[1:])

    def count_unproven(self, plane: Plane, index: Any) -> int:
        _, rows, columns = index
        low, high = self.low[plane.band, rows], self.high[plane.band, rows]
        return count_differing(low, high, columns.start, columns.stop, plane.bit)

    def unproven(self, plane: Plane) -> np.ndarray:
        inside = plane.band, slice(1, -1), slice(1, -1)
        return (self.low[inside] ^ self.high[inside]) & plane.bit != 0


@dataclass(frozen=True)
class Knowledge:
    """The layers from which a task reads the observations and the bounds."""

    scenes: tuple[Scene, ...]
    bounds: Layer | None  # None before the first round, when the bounds are the data
    opening: tuple[Plane, ...] = ()  # planes that this round starts on

    def read(self, window: Window) -> Evidence:
        frame = window.grown(1)
        patches = [scene.read(frame) for scene in self.scenes]
        words = np.stack([as_words(patch.pixels) for patch in patches], axis=1)
        valid = np.stack([patch.valid for patch in patches], axis=1)
        if self.bounds is None:
            low, high = words[:, 0].copy(), words[:, 0].copy()
        else:
            low, high = np.split(self.bounds.read(frame), 2)
            low ^= words[:, 0]
            high ^= low
        for band in {plane.band for plane in self.opening}:
            bits = valid[band, 0] * np.uint16(sum(p.bit for p in self.opening if p.band == band))
            low[band] &= ~bits
            high[band] |= bits
        return Evidence(words, valid, low, high)


def link_pairs(links: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `numbers` of the two ends of each link."""
    right, down = links[:, :-1] & RIGHT != 0, links[:-1] & DOWN != 0
    tails = np.concatenate([numbers[:, :-1][right], numbers[:-1][down]])
    return tails, np.concatenate([numbers[:, 1:][right], numbers[1:][down]])
