"""Reading whatever GDAL opens."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from rasterio.crs import CRS

from ....errors import UsageError
from ....geometry import Window
from ....redaction import redact
from ...info import Georeferencing, RasterInfo
from ...metadata.missing import is_marked
from ...source import COMPLEX_NOTE, Reader, Source, real_planes
from ...storage.gdal_access import (
    GDAL_ERRORS,
    confirm_read,
    environment,
    files_of,
    gdal_path,
    open_dataset,
)
from ...storage.locations import innermost, is_web, last_name
from ...storage.objects import failure_to_read, is_remote, unreachable
from ...storage.retries import retrying
from ...storage.sidecars import readable_sidecars
from .metadata import describe, loss_notes

_NO_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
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
        self.path, self.settings = gdal_path(location), dict[str, str]()
        # GDAL would add each sidecar's ending to the query, and might find the raster for ever.
        if is_web(location) and re.search(r"(?i)://.*\?|%3F", location):
            self.settings = _NO_SIDECARS
        self.mask_flags: Any = None
        self._describe()
        if is_remote(location):
            self._confirm_sidecars()

    def _describe(self) -> None:
        with self._dataset() as dataset:
            before = self.path, self.open_options
            self.files = files_of(dataset) or (self.name,)
            if dataset.driver == "netCDF":  # or it reads flags as nodata, and they are lost
                self.open_options = {"HONOUR_VALID_RANGE": "NO"}
            if not dataset.count and len(dataset.subdatasets) == 1:
                self.path = dataset.subdatasets[0]
            elif not dataset.count:
                names = ", ".join(dataset.subdatasets[:4]) or "none"
                raise UsageError(f"{self.name} has no bands; name one of its subdatasets: {names}")
            # The sources of a VRT decide the settings under which it must be opened.
            if before == (self.path, self.open_options) and dataset.driver != "VRT":
                self._take_in(dataset)
                return
        with self._dataset() as dataset:
            self.files = files_of(dataset) or (self.name,)
            self._take_in(dataset)

    def _take_in(self, dataset: Any) -> None:
        self.notes = (COMPLEX_NOTE,) if "complex" in dataset.dtypes[0] else ()
        self.info = _without_secrets(describe(dataset), self.files)
        self.notes += tuple(loss_notes(dataset, self.info))
        self.driver = dataset.driver
        if dataset.driver in _STREAM_DRIVERS or dataset.block_shapes[0] == dataset.shape:
            self.layout = "stream"
        elif dataset.block_shapes[0][1] >= dataset.width:
            self.layout = "strips"
        if dataset.driver == "GTiff":  # a cut-off file shows at its last block
            height, width = dataset.shape
            dataset.read(dataset.count, window=((height - 1, height), (width - 1, width)))
        if self.info.masks and any(map(is_remote, self.files)):
            self.mask_flags = dataset.mask_flag_enums

    def _confirm_sidecars(self) -> None:
        sidecars = readable_sidecars(self.name)
        if not sidecars:
            if self.driver == "GTiff" and len(self.files) == 1:  # no task need look for any
                self.settings = _NO_SIDECARS
            return
        self._describe()  # now that they are known to load
        for mask in (x for x in sidecars if x.endswith(f"{last_name(self.name)}.msk")):
            if not any(file.endswith(".msk") for file in self.files):
                raise unreachable(mask, "GDAL does not load it as a mask")

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        with (
            environment(self.path, *self.files, **self.settings),
            self._translated_errors(),
            open_dataset(self.path, **self.open_options) as dataset,
        ):
            if self.mask_flags and dataset.mask_flag_enums != self.mask_flags:
                raise unreachable(self.name, "its mask did not load")
            yield dataset

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        try:
            yield
        except GDAL_ERRORS as error:
            remedy = "check that it is a raster, and not truncated or damaged"
            raise failure_to_read(self.name, self.files, error, remedy) from None

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self._dataset() as dataset:
            yield self._patient(partial(_read, with_quick_indexes(dataset), self.info))

    @contextmanager
    def open_band(self, band: int) -> Iterator[Reader]:
        with self._dataset() as dataset:
            if dataset.driver != "VRT":  # a read of which is confirmed for all bands at once
                quick = with_quick_indexes(dataset)
                yield self._patient(partial(_read_band, quick, self.info, band + 1))
                return
        with super().open_band(band) as read:
            yield read

    def _patient(self, read: Reader) -> Reader:
        """GDAL does not retry a read of several ranges at once, nor an answer that is cut short."""
        if not any(map(is_remote, self.files)):
            return read
        return lambda window: retrying(partial(read, window), GDAL_ERRORS)


def _without_secrets(info: RasterInfo, files: Sequence[str]) -> RasterInfo:
    """Some tags, such as those of geolocation arrays, name the file by its whole address."""
    secret = [x for x in map(innermost, files) if is_remote(x) and redact(x) != x]

    def cleaned(tags: dict[str, str]) -> dict[str, str]:
        return {k: redact(x) if any(name in x for name in secret) else x for k, x in tags.items()}

    return replace(info, tags={domain: cleaned(tags) for domain, tags in info.tags.items()})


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
