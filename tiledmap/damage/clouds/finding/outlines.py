"""Telling a change on the ground from a cloud by its outline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .shapes import widened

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

        places, is_outline = np.flatnonzero(found), widened(~found)
        owners, rims = patches.take(places), np.flatnonzero(found & is_outline)

        def share(cells: np.ndarray, among: np.ndarray) -> np.ndarray:
            of = patches.take(among)
            sums, sizes = (np.bincount(x, minlength=count + 1) for x in (of[cells.take(among)], of))
            return np.asarray(sums / np.maximum(sizes, 1))

        texture, height = widened(self.new_texture), widened(self.rise)
        usual = max(float(np.median(texture[~found][:: found.size // 4000 | 1])), 0)
        is_sharp = texture - usual > max(_SHARP, 4 * self.roughness) * height + _FAINTEST_EDGE
        is_ground = share(is_sharp, rims) > 0.6
        if not is_ground.any():
            return np.zeros_like(found)
        is_ground &= share(self.is_blot, places) < 0.3
        is_ground &= (np.bincount(owners) > _SMALL) | (share(self.is_puff, places) < 0.5)
        return np.asarray(is_ground[patches] & found)
