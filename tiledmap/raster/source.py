"""The reading side of every format."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..errors import UsageError
from ..geometry import Window
from .info import Band, RasterInfo, check_size

Reader = Callable[[Window], np.ndarray]


class Source(ABC):
    """A raster that can be pickled and then opened by each task, as handles cannot be shared."""

    info: RasterInfo
    name = "the array"
    # Cheap to read: any window, any run of whole rows, or only whole rows from the top down.
    layout: Literal["tiles", "strips", "stream"] = "tiles"
    files: tuple[str, ...] = ()  # none if the pixels exist only in this process
    notes: tuple[str, ...] = ()
    least_side = 0  # of the windows that are cheap to read
    is_joined = False  # from a product, of which it has just the bands that were asked for

    @abstractmethod
    def open(self) -> AbstractContextManager[Reader]:
        """A function from a window inside the raster to its planes."""

    @contextmanager
    def open_band(self, band: int) -> Iterator[Reader]:
        """The same for one band and its mask. Formats that hold many read no more than that."""
        count, masks = len(self.info.bands), self.info.masks
        with self.open() as read:
            yield lambda window: read(window)[[band, *[count + band % (masks or 1)] * bool(masks)]]


def described_as(source: Source, info: RasterInfo) -> Source:
    """The same planes, with another meaning."""
    return _View(source, info, None)


def band_of(source: Source, band: int) -> Source:
    whole = source.info
    info = replace(whole, bands=(whole.bands[band],), masks=min(whole.masks, 1), axis=None)
    if not isinstance(source, ArraySource):
        return _View(source, info, band)
    part = ArraySource(source.array[band : band + 1])
    part.info = info
    return part


class _View(Source):
    def __init__(self, source: Source, info: RasterInfo, band: int | None) -> None:
        self.whole, self.band, self.info = source, band, info
        self.name, self.layout, self.files = source.name, source.layout, source.files
        self.notes = source.notes if band is None else ()

    def open(self) -> AbstractContextManager[Reader]:
        return self.whole.open() if self.band is None else self.whole.open_band(self.band)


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


def plain_info(shape: tuple[int, ...], dtype: np.dtype, name: str) -> RasterInfo:
    """Of a (band, y, x) array of which nothing else is known."""
    count, height, width = shape
    if not (count and height and width):
        raise UsageError(f"{name} is empty, with a shape of {shape}; give one that has pixels")
    check_size(height, width, count)
    maximum = 1 if dtype.kind == "b" else None
    type_name = check_dtype(dtype, name).name
    return RasterInfo(height, width, type_name, (Band(),) * count, maximum=maximum)


class ArraySource(Source):
    """A (band, y, x) array; a masked one brings a mask for each band."""

    def __init__(self, array: Any, nodata: float | None = None, *, masked: bool = False) -> None:
        self.array, plain = array, plain_info(array.shape, array.dtype, self.name)
        self.info = replace(plain, nodata=nodata, masks=len(plain.bands) * masked)
        self.notes = (COMPLEX_NOTE,) if array.dtype.kind == "c" else ()

    @contextmanager
    def open(self) -> Iterator[Reader]:
        yield lambda window: array_planes(self.array[window.inside(self.info.bounds)], self.info)


def array_planes(block: np.ndarray, info: RasterInfo) -> np.ndarray:
    pixels = real_planes(np.ma.getdata(block), info)
    return np.concatenate([pixels, ~np.ma.getmaskarray(block)]) if info.masks else pixels
