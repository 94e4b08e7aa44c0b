"""Telling a change on the ground from a cloud by its outline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_SHARP = 0.15  # an edge's texture for each unit of its height, from which it is the ground's
_SMALL = 16  # cells; a cloud of this size has no room to thin out
_FAINTEST_EDGE = 0.01


@dataclass(frozen=True)
class Outlines:
    """A field, a lake or a roof ends within a pixel, and a cloud thins out."""

    new_texture: np.ndarray
    rise: np.ndarray
    is_blot: np.ndarray  # white on this date alone, which is cloud whatever its edge
    is_puff: np.ndarray  # more like cloud than ground, and on this date alone
    roughness: float

    def on_the_ground(self, found: np.ndarray) -> np.ndarray:
        """The patches that have a sharp outline."""
        if found.all() or not found.any():
            return np.zeros_like(found)
        patches, count = ndimage.label(found, np.ones((3, 3)))

        def share(cells: np.ndarray, of: np.ndarray) -> np.ndarray:
            sums, sizes = (np.bincount(of.ravel(), x, count + 1) for x in (cells.ravel(), None))
            return np.asarray(sums / np.maximum(sizes, 1))

        texture, height = (ndimage.maximum_filter(x, 3) for x in (self.new_texture, self.rise))
        usual = max(float(np.median(texture[~found])), 0)
        is_sharp = texture - usual > max(_SHARP, 4 * self.roughness) * height + _FAINTEST_EDGE
        outlines = patches * ndimage.maximum_filter(~found, 3)
        is_ground = (share(is_sharp, outlines) > 0.6) & (share(self.is_blot, patches) < 0.3)
        is_ground &= (np.bincount(patches.ravel()) > _SMALL) | (share(self.is_puff, patches) < 0.5)
        return np.asarray(is_ground[patches] & found)
