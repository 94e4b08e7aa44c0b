"""A date as cells of a few pixels, each with a colour and a texture."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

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
        plane = values[telling].mean(axis=0)
        colour, pixels = pooled(values, valid, side)
        texture, shares = texture_of(plane, valid, side), pooled(masked, valid, side)[0]
        if shares.any():
            colour = np.where(shares < 1, pooled(values, valid & ~masked, side)[0], colour)
            outside = texture_of(plane, valid & ~masked, side)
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


def pooled(values: np.ndarray, valid: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of the valid pixels of (..., y, x), and how many those are."""
    counts = _sums(valid.astype(np.float32), side)
    return _sums(np.where(valid, values, np.float32(0)), side) / np.maximum(counts, 1), counts


def _sums(values: np.ndarray, side: int) -> np.ndarray:
    padding = [(0, 0)] * (values.ndim - 2) + [(0, -length % side) for length in values.shape[-2:]]
    values = np.pad(values, padding)
    rows = reduce(np.add, (values[..., at::side, :] for at in range(side)))
    return np.asarray(reduce(np.add, (rows[..., at::side] for at in range(side))))


def texture_of(plane: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    """Cloud hides the ground's fine detail, and a change on the ground does not."""
    inner = valid if valid.all() else ndimage.binary_erosion(valid, border_value=1)
    return pooled(np.abs(ndimage.laplace(plane, mode="nearest")), inner, side)[0]


def _ends_at(plane: np.ndarray, valid: np.ndarray, masked: np.ndarray) -> bool:
    """A real cloud goes on smoothly across the edge of its mask."""
    across, beside = [], []
    for values, ok, inside in ((plane, valid, masked), (plane.T, valid.T, masked.T)):
        steps, is_edge = np.abs(np.diff(values, axis=0)), inside[1:] != inside[:-1]
        at = is_edge[1:-1] & ~is_edge[:-2] & ~is_edge[2:] & ok[:-3] & ok[1:-2] & ok[2:-1] & ok[3:]
        across.append(steps[1:-1][at])
        beside.append((steps[:-2][at] + steps[2:][at]) / 2)
    edge, near = np.concatenate(across), np.concatenate(beside)
    return len(edge) >= _LEAST_EDGE and bool(edge.mean() > _EXACT * near.mean())
