"""A window as the single-site kernels hold it: four planes, by parity of row and column."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from ..geometry import Window
from .schedule import Schedule
from .simd import LANES, aligned, round_up

PIXELS = Schedule()
TILE = 2048  # these kernels are so fast that smaller tiles would be mostly halo and I/O
_PARITIES = ((0, 0), (0, 1), (1, 0), (1, 1))


class Lattice:
    """The updates that bring a tile, the `core`, through some sweeps. `window` adds its halo."""

    def __init__(self, core: Window, bounds: Window, sweeps: int) -> None:
        turns, needed = PIXELS.turns(core.grown(1), sweeps)
        self.window = (needed & bounds).snapped(2)
        self.turns = turns.reshape(sweeps, 4, 4)
        self.frame, self.core = np.array(self.window), core

    def split(self, image: np.ndarray, fill: Any) -> np.ndarray:
        """Split an image over `window` into the four planes, each with a border of `fill`."""
        rows, columns = (length // 2 for length in self.window.shape)
        planes = aligned((4, rows + 2, round_up(columns) + 3 * LANES), image.dtype)
        planes[:, 0] = planes[:, -1] = planes[..., :LANES] = planes[..., LANES + columns :] = fill
        for plane, (row, column) in zip(planes, _PARITIES, strict=True):
            plane[1:-1, LANES : LANES + columns] = image[row::2, column::2]
        return planes

    @property
    def core_corner(self) -> np.ndarray:
        """Where the core, grown to even edges, starts in each plane."""
        top, left, _, _ = self.core.snapped(2)
        return np.array([(top - self.window.top) // 2 + 1, (left - self.window.left) // 2 + LANES])

    @property
    def core_shape(self) -> tuple[int, int]:
        rows, columns = self.core.snapped(2).shape
        return rows // 2, columns // 2

    def join(self, planes: np.ndarray) -> np.ndarray:
        """Put the core together again from planes that `split` made."""
        (top, left), (rows, columns) = self.core_corner, self.core_shape
        return self.join_core(planes[:, top : top + rows, left : left + columns])

    def join_core(self, planes: np.ndarray) -> np.ndarray:
        """Put the core together from planes of `core_shape`, given as (..., plane, y, x)."""
        even = self.core.snapped(2)
        image = np.empty((*planes.shape[:-3], *even.shape), planes.dtype)
        for plane, (row, column) in enumerate(_PARITIES):
            image[..., row::2, column::2] = planes[..., plane, :, :]
        return image[self.core.inside(even)]


def halo_for(sweeps: int) -> int:
    """Longer rounds widen the halo; shorter ones move the state more often."""
    return PIXELS.halo(sweeps) + 2  # a pixel for the core's energy, and one to an even edge


def random_key(*counters: int) -> np.uint64:
    digest = hashlib.blake2b(np.array(counters, "<u8").tobytes(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def in_rounds(sweeps: int, length: int) -> list[range]:
    return [range(first, min(first + length, sweeps)) for first in range(0, sweeps, length)]
