"""A date as cells of a few pixels, each with a colour and a texture."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ....kernels.cells import laplacian_sizes, pool

_EXACT, _LEAST_EDGE = 3.0, 20  # times the steps beside a mask's edge; and its length in pixels


@dataclass(frozen=True)
class Looks:
    """Of one date, as (y, x) by cells."""

    colour: np.ndarray  # the mean of each band, in the units of the scenery
    texture: np.ndarray  # the mean size of the Laplacian in the telling bands
    pixels: np.ndarray  # how many hold data
    masked: np.ndarray  # the share of its pixels that the given mask distrusts
    is_exact: bool  # whether the picture changes just where that mask ends

    @classmethod
    def of(
        cls, values: np.ndarray, telling: slice, valid: np.ndarray, masked: np.ndarray, side: int
    ) -> Looks:
        """A cell is judged by its unmasked pixels, or if it has none, by what the mask holds."""
        plane = mean_plane(values[telling])
        sizes, free = laplacian_sizes(plane), valid & ~masked
        (colour, pixels), texture = pooled(values, valid, side), _texture(sizes, valid, side)
        shares = np.zeros_like(pixels)
        if (valid & masked).any():
            outside, left = pooled(values, free, side)
            shares = (pixels - left) / np.maximum(pixels, 1)
            colour, outside = np.where(left > 0, outside, colour), _texture(sizes, free, side)
            texture = np.where(outside > 0, outside, texture)
        return cls(
            colour, texture, pixels, shares, bool(shares.any()) and _ends_at(plane, valid, masked)
        )

    @property
    def seen(self) -> np.ndarray:
        return self.pixels > 0

    @property
    def is_free(self) -> np.ndarray:
        """Where it may tell other dates of the ground."""
        return np.asarray(self.seen & (self.masked == 0))


def mean_plane(planes: np.ndarray) -> np.ndarray:
    """NumPy's own mean takes twice as long over a few planes."""
    return np.asarray(reduce(np.add, planes) * (1 / len(planes)))


def pooled(values: np.ndarray, valid: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of the valid pixels of (..., y, x), and how many those are."""
    planes = np.ascontiguousarray(values, np.float32).reshape(-1, *valid.shape)
    means, counts = pool(planes, np.ascontiguousarray(valid), side)
    return means.reshape(*values.shape[:-2], *counts.shape), counts


def counted(flags: np.ndarray, side: int) -> np.ndarray:
    padded = np.pad(flags, [(0, -length % side) for length in flags.shape]).view(np.uint8)
    rows = reduce(np.add, (padded[at::side] for at in range(side)))
    return np.asarray(reduce(np.add, (rows[:, at::side] for at in range(side))))


def texture_of(plane: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    """Cloud hides the ground's fine detail, and a change on the ground does not."""
    return _texture(laplacian_sizes(np.ascontiguousarray(plane, np.float32)), valid, side)


def _texture(sizes: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    inner = valid.copy()
    for one, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        inner[one] &= valid[other]
        inner[:, one] &= valid[:, other]
    return pooled(sizes, inner, side)[0]


def _ends_at(plane: np.ndarray, valid: np.ndarray, masked: np.ndarray) -> bool:
    """A real cloud goes on smoothly across the edge of its mask."""
    across, beside, flat, width = [], [], masked.ravel(), plane.shape[1]
    for stride in (1, width):
        starts = np.flatnonzero(flat[stride : -2 * stride] != flat[2 * stride : -stride])
        places = starts + stride * np.arange(4)[:, None]  # two pixels on each side of the edge
        inside = flat.take(places)
        is_clean = (inside[0] == inside[1]) & (inside[2] == inside[3]) & valid.take(places).all(0)
        is_clean &= (starts % width < width - 3) | (stride == width)
        steps = np.abs(np.diff(plane.take(places[:, is_clean]), axis=0))
        across.append(steps[1])
        beside.append((steps[0] + steps[2]) / 2)
    edge, near = np.concatenate(across), np.concatenate(beside)
    return len(edge) >= _LEAST_EDGE and bool(edge.mean() > _EXACT * near.mean())
