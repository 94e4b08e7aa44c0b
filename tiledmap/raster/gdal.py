"""Reading whatever GDAL opens."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from rasterio.crs import CRS

from ..errors import UsageError
from ..geometry import Window
from .gdal_access import GDAL_ERRORS, confirm_read, environment, files_of, gdal_path, open_dataset
from .gdal_metadata import describe, loss_notes
from .info import Georeferencing, RasterInfo
from .missing import is_marked
from .source import COMPLEX_NOTE, Reader, Source, real_planes
from .storage import read_failure

_STREAM_DRIVERS = {"PNG", "JPEG", "GIF", "BIGGIF", "AAIGrid", "XYZ"}


def gdal_window(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.bottom), (window.left, window.right)


def with_quick_indexes(dataset: Any) -> Any:
    """rasterio lists all bands anew for each one that it reads or writes: seconds for thousands."""
    dataset.__class__ = _with_index_range(dataset.__class__)
    return dataset


@cache
def _with_index_range(kind: type) -> type:
    return type(kind.__name__, (kind,), {"indexes": property(lambda x: range(1, x.count + 1))})


def lie_apart(one: Georeferencing, other: Georeferencing) -> bool:
    """Whether they contradict each other; what only one of them states does not count."""
    first, second = one.transform, other.transform
    if first and second and not np.allclose(first, second, 1e-9, 0):
        return True
    return bool(one.crs and other.crs) and CRS.from_wkt(one.crs) != CRS.from_wkt(other.crs)


class GdalSource(Source):
    def __init__(self, location: str) -> None:
        self.name = location
        self.open_options: dict[str, str] = {}
        self.path = gdal_path(location)
        with self._dataset() as dataset:
            self.files = files_of(dataset)  # they decide the settings of each later opening
            if dataset.driver == "netCDF":  # or it reads flags as nodata, and they are lost
                self.open_options = {"HONOUR_VALID_RANGE": "NO"}
            if not dataset.count and len(dataset.subdatasets) == 1:
                self.path = dataset.subdatasets[0]
            elif not dataset.count:
                names = ", ".join(dataset.subdatasets[:4]) or "none"
                raise UsageError(f"{location} has no bands; name one of its subdatasets: {names}")
        with self._dataset() as dataset:
            self.files = files_of(dataset) or (location,)
            self.notes = (COMPLEX_NOTE,) if "complex" in dataset.dtypes[0] else ()
            self.info = describe(dataset)
            self.notes += tuple(loss_notes(dataset, self.info))
            if dataset.driver in _STREAM_DRIVERS or dataset.block_shapes[0] == dataset.shape:
                self.layout = "stream"
            elif dataset.block_shapes[0][1] >= dataset.width:
                self.layout = "strips"
            if dataset.driver == "GTiff":  # a cut-off file shows at its last block
                height, width = dataset.shape
                dataset.read(dataset.count, window=((height - 1, height), (width - 1, width)))

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        with environment(self.path, *self.files):
            with self._translated_errors():
                dataset = open_dataset(self.path, **self.open_options)
            with dataset, self._translated_errors():
                yield dataset

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        try:
            yield
        except GDAL_ERRORS as error:
            remedy = "check that it is a raster, and not truncated or damaged"
            raise read_failure(self, error, remedy) from None

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self._dataset() as dataset:
            yield partial(_read, with_quick_indexes(dataset), self.info)

    @contextmanager
    def open_band(self, band: int) -> Iterator[Reader]:
        with self._dataset() as dataset:
            if dataset.driver != "VRT":  # a read of which is confirmed for all bands at once
                yield partial(_read_band, with_quick_indexes(dataset), self.info, band + 1)
                return
        with super().open_band(band) as read:
            yield read


def _read_band(dataset: Any, info: RasterInfo, index: int, window: Window) -> np.ndarray:
    planes = [_read_converted(dataset, info, index, gdal_window(window))]
    if info.masks:
        planes.append(dataset.read_masks(min(index, info.masks), window=gdal_window(window)) != 0)
    return np.stack(planes)


def _read(dataset: Any, info: RasterInfo, window: Window) -> np.ndarray:
    region, kinds = gdal_window(window), set(dataset.dtypes)
    if len(kinds) == 1 and "complex" not in kinds.pop():
        planes = real_planes(dataset.read(list(dataset.indexes), window=region), info)
    else:
        planes = np.stack([_read_converted(dataset, info, i, region) for i in dataset.indexes])
    confirm_read(dataset, planes, region)
    if info.masks:
        masks = dataset.read_masks(list(range(1, info.masks + 1)), window=region)
        planes = np.concatenate([planes, masks != 0])
    return planes


def _read_converted(dataset: Any, info: RasterInfo, index: int, region: Any) -> np.ndarray:
    """In the raster's type. What is nodata shows only in the band's own, and in its real part."""
    stored = dataset.read(index, window=region)
    with np.errstate(over="ignore"):
        pixels = real_planes(stored, info)
    nodata = info.bands[index - 1].nodata if info.nodata is None else info.nodata
    if nodata is not None and stored.dtype.kind in "fc":
        pixels[is_marked(stored.real, [nodata])] = nodata
    return pixels
