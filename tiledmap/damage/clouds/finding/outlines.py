"""Telling a change on the ground from a cloud by its outline."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from .scenery import Scenery
from .shapes import widened

_SHARP = 0.15  # an edge's texture for each unit of its height, from which it is the ground's
_SMALL = 16  # cells; a cloud of this size has no room to thin out
_FAINTEST_EDGE = 0.01
_WHOLE, _NONE = 0.6, 0.1  # a step is all but complete a cell inside, and absent a cell outside
_RESOLVED = 3  # cells in a cloud's fringe, from which that cannot pass for a step


@dataclass(frozen=True)
class Outlines:
    """A field, a lake or a roof ends within a pixel, and a cloud thins out."""

    new_texture: np.ndarray
    rise: np.ndarray
    may_be_field: np.ndarray  # unmasked and whiter than before; a shadow may end as abruptly
    is_blot: np.ndarray  # white on this date alone, which is cloud whatever its edge
    is_puff: np.ndarray  # more like cloud than ground, and on this date alone
    scenery: Scenery

    def on_the_ground(self, found: np.ndarray, least: int = 0) -> np.ndarray:
        """The patches that have a sharp outline, and more cells than the `least`."""
        if found.all() or not found.any():
            return np.zeros_like(found)
        patches, count = ndimage.label(found, np.ones((3, 3)))

        def share(flags: np.ndarray, owners: np.ndarray) -> np.ndarray:
            sums, sizes = (np.bincount(x, minlength=count + 1) for x in (owners[flags], owners))
            return np.asarray(sums / np.maximum(sizes, 1))

        rims, (texture, height) = np.flatnonzero(found & widened(~found)), self._around
        thinned = np.sort(texture[~found][:: found.size // 4000 | 1])
        usual, steep = max(thinned[len(thinned) // 2], 0), max(_SHARP, 4 * self.scenery.roughness)
        is_sharp = texture.take(rims) - usual > steep * height.take(rims) + _FAINTEST_EDGE
        is_ground = share(is_sharp, owners := patches.take(rims)) > 0.6
        if self.scenery.fringe >= _RESOLVED:
            is_ground |= share(self._is_step.take(rims), owners) > 0.75
        if not is_ground.any():
            return np.zeros_like(found)
        places = np.flatnonzero(found)
        places = places[is_ground.take(patches.take(places))]
        sizes = np.bincount(owners := patches.take(places), minlength=count + 1)
        is_ground &= (share(self.is_blot.take(places), owners) < 0.3) & (sizes > least)
        is_ground &= (sizes > _SMALL) | (share(self.is_puff.take(places), owners) < 0.5)
        return np.asarray(is_ground.take(patches))

    @cached_property
    def _around(self) -> tuple[np.ndarray, np.ndarray]:
        """The most new texture, and the greatest rise, beside each cell."""
        return widened(self.new_texture), widened(self.rise)

    @cached_property
    def _is_step(self) -> np.ndarray:
        height = self._around[1]
        is_step = (height > _WHOLE * widened(height, 2)) & (-widened(-self.rise) < _NONE * height)
        return np.asarray(is_step & self.may_be_field)
