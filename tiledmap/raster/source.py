"""The reading side of every format, and the choice of bands and nodata on top of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ..errors import UsageError
from ..geometry import Window
from .info import Band, RasterInfo

Reader = Callable[[Window], np.ndarray]
_SPATIAL_NAMES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"))


class Source(ABC):
    """A raster that can be pickled and then opened by each task, as handles cannot be shared."""

    info: RasterInfo
    name = "the array"
    # Cheap to read: any window, any run of whole rows, or only whole rows from the top down.
    layout: Literal["tiles", "strips", "stream"] = "tiles"
    files: tuple[str, ...] = ()  # none if the pixels exist only in this process
    notes: tuple[str, ...] = ()

    @abstractmethod
    def open(self) -> AbstractContextManager[Reader]:
        """A function from a window inside the raster to its planes."""


def check_dtype(dtype: np.dtype, name: str) -> np.dtype:
    """The type in which pixels of this type are restored."""
    if dtype.kind not in "biufc":
        raise UsageError(f"{name} holds {dtype}, not numbers; convert it to integers or floats")
    if dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise UsageError(f"{name} holds {dtype}; convert it to 64-bit floats")
    if dtype.kind == "c":
        return np.dtype(f"f{dtype.itemsize // 2}")
    return np.dtype({"b1": "u1", "f2": "f4"}.get(dtype.str[1:], dtype.str[1:]))


COMPLEX_NOTE = "Complex pixels are taken as SAR intensity (re² + im²); the phase is not kept."


def real_planes(pixels: np.ndarray, info: RasterInfo) -> np.ndarray:
    if pixels.dtype.kind == "c":
        pixels = pixels.real**2 + pixels.imag**2
    return pixels.astype(info.dtype, copy=False)


def raster_order(names: Sequence[Any]) -> list[int]:
    """The order in which to take named axes, so that y and x come last."""
    pair = next((pair for pair in _SPATIAL_NAMES if set(pair) <= set(names)), ())
    spatial = [names.index(name) for name in pair]
    return [axis for axis in range(len(names)) if axis not in spatial] + spatial


class ArraySource(Source):
    """A (band, y, x) array; a masked one brings a mask for each band."""

    def __init__(self, array: Any, nodata: float | None = None, *, masked: bool = False) -> None:
        count, height, width = array.shape
        dtype = check_dtype(array.dtype, self.name).name
        maximum = 1 if array.dtype == bool else None
        self.array = array
        self.info = RasterInfo(
            height, width, dtype, (Band(),) * count, nodata, count * masked, maximum
        )
        self.notes = (COMPLEX_NOTE,) if array.dtype.kind == "c" else ()

    @contextmanager
    def open(self) -> Iterator[Reader]:
        yield lambda window: array_planes(self.array[window.inside(self.info.bounds)], self.info)


def array_planes(block: np.ndarray, info: RasterInfo) -> np.ndarray:
    pixels = real_planes(np.ma.getdata(block), info)
    return np.concatenate([pixels, ~np.ma.getmaskarray(block)]) if info.masks else pixels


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
