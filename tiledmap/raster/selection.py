"""The choice of bands and nodata on top of a source."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import UsageError
from .source import Reader, Source


class Selection(Source):
    """Some bands of a source, counted from 1. An alpha band that is left out becomes the mask."""

    def __init__(self, source: Source, bands: Sequence[int] | None, nodata: float | None) -> None:
        whole = source.info if nodata is None else source.info.with_nodata(nodata)
        count = len(whole.bands)
        self.source, self.name, self.layout = source, source.name, source.layout
        self.files, self.notes = source.files, source.notes
        indices = [band - 1 for band in bands] if bands else list(range(count))
        if max(indices) >= count:
            raise UsageError(
                f"--bands asks for band {max(indices) + 1}, but {self.name} has {count}; "
                f"choose from 1 to {count}"
            )
        chosen = tuple(whole.bands[band] for band in indices)
        if all(band.colour == "alpha" for band in chosen):
            raise UsageError(f"only the alpha band of {self.name} is chosen; add others to --bands")
        if whole.masks > 1:
            masks = [[count + band] for band in indices]
        else:
            shared = [band for band in whole.alpha_bands if band not in indices]
            shared += [count] * whole.masks
            masks = [shared] if shared else []
        self.info = replace(whole, bands=chosen, masks=len(masks))
        self.choose = partial(_choose, None if indices == list(range(count)) else indices, masks)

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self.source.open() as read:
            yield lambda window: self.choose(read(window))


def _choose(bands: list[int] | None, masks: list[list[int]], planes: np.ndarray) -> np.ndarray:
    if bands is None:
        return planes
    return np.concatenate([planes[bands], *(planes[of].all(axis=0, keepdims=True) for of in masks)])
