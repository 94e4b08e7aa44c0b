"""A date as the methods see it: on the grid of its series, and without what its mask distrusts.

Both are expressed by giving each band a mask plane, which every method already obeys. The
raster's own mask planes ride along behind those, so that `unframed` can give them back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...geometry import Window
from ..info import ROLE_TAG, RasterInfo
from ..selection import Converter, Selection
from ..source import Reader
from .masks import Distrust, Mask


@dataclass(frozen=True)
class Frame:
    own: RasterInfo
    window: Window  # where the date lies on the grid of the series
    mask: Mask | None = None
    spared: Sequence[int] = ()  # bands that describe the images, to which no mask applies

    def with_masks(self, planes: np.ndarray, distrusted: np.ndarray | None) -> np.ndarray:
        count = len(self.own.bands)
        trusted = np.ones((count, *planes.shape[1:]), bool)
        if distrusted is not None:
            trusted &= ~distrusted
            trusted[list(self.spared)] = True
        if self.own.masks:
            trusted &= planes[count:] != 0
        return np.concatenate([planes[:count], trusted, planes[count:]])

    def unframed(self, planes: np.ndarray) -> np.ndarray:
        """The raster's own planes. Its mask opens where samples were filled."""
        count = len(self.own.bands)
        if not self.own.masks:
            return planes[:count]
        known = planes[count : 2 * count] != 0
        if self.own.masks == 1:
            known = known[self.own.data_bands].all(axis=0, keepdims=True)
        return np.concatenate([planes[:count], known | (planes[2 * count :] != 0)])


class Framed(Selection):
    def __init__(
        self, chosen: Selection, frame: Frame, bounds: Window, flags: Sequence[int] = ()
    ) -> None:
        """`flags` are the bands that the mask is made from, whatever their names."""
        vars(self).update(vars(chosen))
        own, self.frame = chosen.info, frame
        masks = len(own.bands) + own.masks
        marked = (
            replace(x, tags=x.tags | {ROLE_TAG: "quality"}) if at in flags else x
            for at, x in enumerate(own.bands)
        )
        self.info = replace(
            own, height=bounds.bottom, width=bounds.right, masks=masks, bands=tuple(marked)
        )

    @property
    def converter(self) -> Converter:
        return partial(_convert, self.choose, self.frame)

    @contextmanager
    def open(self) -> Iterator[Reader]:
        mask = self.frame.mask
        with self.source.open() as read, mask.open() if mask else nullcontext() as distrust:
            yield partial(self._read, read, distrust)

    def _read(self, read: Reader, distrust: Distrust | None, window: Window) -> np.ndarray:
        place = self.frame.window
        planes, part = np.zeros((self.info.planes, *window.shape), self.info.dtype), window & place
        if part.area:
            own = part.moved(-place.top, -place.left)
            stored = read(own)
            distrusted = distrust(stored, own) if distrust else None
            planes[part.inside(window)] = self.frame.with_masks(self.choose(stored), distrusted)
        return planes


def _convert(
    choose: Callable[[np.ndarray], np.ndarray], frame: Frame, planes: np.ndarray, window: Window
) -> np.ndarray:
    with frame.mask.open() if frame.mask else nullcontext() as distrust:
        return frame.with_masks(choose(planes), distrust(planes, window) if distrust else None)
