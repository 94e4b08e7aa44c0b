"""A date as the methods see it: on the grid of its series, and without what its mask distrusts.

Both are expressed by trust planes, which every method obeys through `Patch`. The raster's own
mask planes ride along, so that `unframed` can give them back.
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
from ..trust import Trust, WithTrust
from .masks import Distrust, Mask


@dataclass(frozen=True)
class Frame:
    own: RasterInfo
    window: Window  # where the date lies on the grid of the series
    mask: Mask | None = None
    spared: Sequence[int] = ()  # bands that describe the images, to which no mask applies

    def with_trust(self, planes: np.ndarray, distrusted: np.ndarray | None) -> np.ndarray:
        """`distrusted` has one plane, or one for each band."""
        own, bands = self.own, range(len(self.own.bands))
        framed = np.empty((WithTrust.of(own).planes, *planes.shape[1:]), planes.dtype)
        framed[: own.planes], framed[own.planes :] = planes, 0
        trust = Trust(own, framed).give(bands, np.ones(planes.shape[1:], bool))
        if distrusted is not None:
            for at, where in enumerate(distrusted):
                masked = bands if len(distrusted) == 1 else [at]
                trust.take(set(masked) - set(self.spared), where)
        for at, mask in enumerate(planes[len(bands) :]):
            trust.take(bands if own.masks == 1 else [at], mask == 0)
        trust.store()
        return framed

    def unframed(self, planes: np.ndarray) -> np.ndarray:
        """The raster's own planes. Its mask opens where samples were filled."""
        own, count = self.own, len(self.own.bands)
        if not own.masks:
            return planes[:count]
        trust = Trust(own, planes)
        known = np.array([trust[band] for band in range(count)])
        if own.masks == 1:
            known = known[own.data_bands].min(axis=0, keepdims=True)
        return np.concatenate([planes[:count], known | (planes[count : own.planes] != 0)])


class Framed(Selection):
    def __init__(
        self, chosen: Selection, frame: Frame, bounds: Window, flags: Sequence[int] = ()
    ) -> None:
        """`flags` are the bands that the mask is made from, whatever their names."""
        vars(self).update(vars(chosen))
        own, self.frame = chosen.info, frame
        marked = (
            replace(x, tags=x.tags | {ROLE_TAG: "quality"}) if at in flags else x
            for at, x in enumerate(own.bands)
        )
        self.info = replace(
            WithTrust.of(own), height=bounds.bottom, width=bounds.right, bands=tuple(marked)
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
        if (part := window & place) == window:
            stored = read(own := window.moved(-place.top, -place.left))
            return self.frame.with_trust(
                self.choose(stored), distrust(stored, own) if distrust else None
            )
        planes = np.zeros((self.info.planes, *window.shape), self.info.dtype)
        if part.area:
            planes[part.inside(window)] = self._read(read, distrust, part)
        return planes


def _convert(
    choose: Callable[[np.ndarray], np.ndarray], frame: Frame, planes: np.ndarray, window: Window
) -> np.ndarray:
    with frame.mask.open() if frame.mask else nullcontext() as distrust:
        return frame.with_trust(choose(planes), distrust(planes, window) if distrust else None)
