"""A date as cells of a few pixels, each with a colour and a texture."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class Looks:
    """Of one date, as (y, x) by cells."""

    colour: np.ndarray  # the mean of each band, in the units of the scenery
    texture: np.ndarray  # the mean size of the Laplacian in the telling bands
    pixels: np.ndarray  # how many hold data
    masked: np.ndarray  # the share of its pixels that the given mask distrusts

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
