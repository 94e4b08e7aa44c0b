"""Reading whatever GDAL opens."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.enums import MaskFlags

from ..errors import UsageError
from ..geometry import Window
from ..locations import normalised
from .gdal_access import GDAL_ERRORS, environment, gdal_path, open_dataset
from .info import Band, Georeferencing, RasterInfo
from .patch import storable
from .source import COMPLEX_NOTE, Reader, Source, check_dtype, real_planes
from .storage import read_failure

# Domains that describe how the input was stored, or that are carried in another way.
_STORAGE_DOMAINS = {"IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "RPC", "TILING_SCHEME"}
_STREAM_DRIVERS = {"PNG", "JPEG", "GIF", "BIGGIF", "AAIGrid", "XYZ"}


def gdal_window(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.bottom), (window.left, window.right)


def lie_apart(one: Georeferencing, other: Georeferencing) -> bool:
    """Whether they contradict each other; what only one of them states does not count."""
    if (
        one.transform
        and other.transform
        and not np.allclose(one.transform, other.transform, 1e-9, 0)
    ):
        return True
    return bool(one.crs and other.crs) and CRS.from_wkt(one.crs) != CRS.from_wkt(other.crs)


class GdalSource(Source):
    def __init__(self, location: str) -> None:
        self.name = location
        self.path = gdal_path(location)
        with self._dataset() as dataset:
            if not dataset.count and len(dataset.subdatasets) == 1:
                self.path = dataset.subdatasets[0]
            elif not dataset.count:
                names = ", ".join(dataset.subdatasets[:4]) or "none"
                raise UsageError(f"{location} has no bands; name one of its subdatasets: {names}")
        with self._dataset() as dataset:
            self.files = tuple(map(normalised, dataset.files)) or (location,)
            self.notes = (COMPLEX_NOTE,) if "complex" in dataset.dtypes[0] else ()
            self.info = _describe(dataset)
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
                dataset = open_dataset(self.path)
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
            yield partial(_read, dataset, self.info)


def _read(dataset: Any, info: RasterInfo, window: Window) -> np.ndarray:
    region = gdal_window(window)
    if len(set(dataset.dtypes)) == 1:
        planes = real_planes(dataset.read(window=region), info)
    else:
        planes = np.stack(
            [real_planes(dataset.read(i, window=region), info) for i in dataset.indexes]
        )
    if info.nodata is not None and len({str(dataset.nodatavals[b]) for b in info.data_bands}) > 1:
        # The output has one nodata value, so every band changes over to it.
        for band in info.data_bands:
            present = dataset.read_masks(band + 1, window=region) != 0
            planes[band] = np.where(present, storable(planes[band], info), info.nodata)
    if info.masks:
        planes = np.concatenate([planes, dataset.read_masks([1], window=region) != 0])
    return planes


def _describe(dataset: Any) -> RasterInfo:
    kinds = [name.replace("complex_int16", "complex64") for name in dataset.dtypes]
    dtype = check_dtype(np.result_type(*kinds), dataset.name)
    nbits = int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 0)) or None
    nbits = 16 if set(kinds) == {"float16"} else nbits  # as GDAL before 3.11 describes these
    flags = dataset.mask_flag_enums[0]
    domains = [
        name
        for name in dataset.tag_namespaces()
        if name and name not in _STORAGE_DOMAINS and not name.startswith(("xml:", "json:"))
    ]
    info = RasterInfo(
        dataset.height,
        dataset.width,
        dtype.name,
        tuple(_describe_band(dataset, index) for index in dataset.indexes),
        masks=int(MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags),
        maximum=2**nbits - 1 if nbits and dtype.kind == "u" else None,
        nbits=nbits,
        place=_locate(dataset),
        tags={"": _own_tags(dataset)} | {name: dataset.tags(ns=name) for name in domains},
    )
    declared = [value for value in dataset.nodatavals if value is not None]
    return replace(info, nodata=next(filter(info.can_store, declared), None))


def _own_tags(dataset: Any) -> dict[str, str]:
    """NODATA_VALUES is carried as a mask, which GDAL would not let it be written beside."""
    return {name: value for name, value in dataset.tags().items() if name != "NODATA_VALUES"}


def _describe_band(dataset: Any, index: int) -> Band:
    colour = dataset.colorinterp[index - 1].name
    try:
        palette = [entry for _, entry in sorted(dataset.colormap(index).items())]
    except ValueError:
        palette = []
    # Scale and offset apply to the complex parts, not to the intensity made from them.
    is_real = "complex" not in dataset.dtypes[index - 1]
    return Band(
        colour,
        dataset.descriptions[index - 1] or "",
        dataset.scales[index - 1] if is_real else 1.0,
        dataset.offsets[index - 1] if is_real else 0.0,
        dataset.units[index - 1] or "",
        {k: v for k, v in dataset.tags(index).items() if not k.startswith("STATISTICS_")},
        palette,
    )


def _locate(dataset: Any) -> Georeferencing:
    points, points_crs = dataset.gcps
    unplaced = dataset.transform.is_identity and not dataset.crs
    return Georeferencing(
        crs=dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None,
        transform=None if unplaced else tuple(dataset.transform)[:6],
        gcps=[point.asdict() for point in points],
        gcp_crs=points_crs.to_wkt(version="WKT2_2019") if points_crs else None,
        rpcs=dataset.tags(ns="RPC"),
    )
