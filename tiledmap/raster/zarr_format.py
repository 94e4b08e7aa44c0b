"""Zarr as an input or output, laid out as xarray and rioxarray expect."""

from __future__ import annotations

import base64
import json
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..errors import InputError, TiledmapError, UsageError
from ..geometry import Window
from ..locations import parent_of, zarr_store
from .info import Band, Georeferencing, RasterInfo
from .sink import BLOCK, Request, Writer
from .source import ArraySource, Reader, Source, raster_order, real_planes
from .storage import read_failure

FORMAT_VERSION = 1  # of the attribute that holds what the CF conventions have no place for
ZARR_MARKS = {".zgroup", ".zarray", "zarr.json"}
_DATA, _MASK, _MAPPING, _DETAILS = "band_data", "mask", "spatial_ref", "tiledmap"


def _dimensions(array: Any) -> list[str | None]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return list(names) if names and len(names) == array.ndim else [None] * array.ndim


def _read_window(array: Any, window: Window) -> np.ndarray:
    """As (band, y, x), however the array's axes are stored."""
    order, index = raster_order(_dimensions(array)), [slice(None)] * array.ndim
    index[order[-2]], index[order[-1]] = (
        slice(window.top, window.bottom),
        slice(window.left, window.right),
    )
    pixels: np.ndarray = array[tuple(index)]
    return pixels.transpose(order).reshape(-1, *window.shape)


class ZarrSource(Source):
    """An array of (y, x) or (band, y, x), or a group that holds just one."""

    def __init__(self, location: str) -> None:
        self.name, self.files = location, (location,)
        with self._translated_errors():
            self.array, group = _find_array(location)
            shape = (1, *np.take(self.array.shape, raster_order(_dimensions(self.array))).tolist())[
                -3:
            ]
            plain = ArraySource(np.broadcast_to(np.zeros((), self.array.dtype), shape))
            self.info, self.notes = _describe(plain.info, self.array, group), plain.notes
            self.mask = group[_MASK] if self.info.masks else None

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        try:
            yield
        except TiledmapError:
            raise
        except Exception as error:  # each codec has exceptions of its own
            raise read_failure(self, error, "check that the store is whole") from None

    @contextmanager
    def open(self) -> Iterator[Reader]:
        def read(window: Window) -> np.ndarray:
            with self._translated_errors():
                planes = real_planes(_read_window(self.array, window), self.info)
                if self.mask is None:
                    return planes
                return np.concatenate([planes, _read_window(self.mask, window) != 0])

        yield read


def _find_array(location: str) -> tuple[Any, Any]:
    node: Any = zarr.open(zarr_store(location), mode="r")
    if isinstance(node, zarr.Array):
        if node.ndim not in (2, 3):
            raise UsageError(f"{location} has {node.ndim} axes; give (y, x) or (band, y, x)")
        try:
            return node, zarr.open_group(zarr_store(parent_of(location)), mode="r")
        except FileNotFoundError:
            return node, {}
    rasters = {name: array for name, array in node.arrays() if array.ndim in (2, 3)}
    if _DATA in rasters:
        return rasters[_DATA], node
    if len(rasters) != 1:
        raise UsageError(
            f"{location} holds {len(rasters)} rasters ({', '.join(sorted(rasters))}); "
            f"name one, as in {location}/NAME"
        )
    return rasters.popitem()[1], node


def _describe(plain: RasterInfo, array: Any, group: Any) -> RasterInfo:
    attributes = dict(array.attrs)
    if _DETAILS in attributes:
        stored = json.loads(attributes[_DETAILS])
        if stored.pop("format_version") > FORMAT_VERSION:
            raise InputError("this zarr store was written by a later tiledmap; upgrade to read it")
        stored["bands"] = tuple(Band(**band) for band in stored["bands"])
        info = RasterInfo(**stored | {"place": Georeferencing(**stored["place"])})
        # Other programs copy attributes along while they crop, sort, scale or convert.
        numbers = list(range(1, len(info.bands) + 1))
        in_order = "band" not in group or np.ravel(group["band"][...]).tolist() == numbers
        described = (info.bounds, len(info.bands), info.dtype)
        if in_order and described == (plain.bounds, len(plain.bands), plain.dtype):
            place = _current(info, _locate(array, group))
            return replace(info, masks=info.masks * (_MASK in group), place=place)
    nodata: Any = attributes.get("_FillValue", attributes.get("nodata"))
    if isinstance(nodata, str):  # xarray's spelling of a float in zarr 3
        (nodata,) = struct.unpack("<d", base64.b64decode(nodata))
    elif nodata is None and array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        nodata = array.fill_value
    band = Band(
        scale=attributes.get("scale_factor", 1.0),
        offset=attributes.get("add_offset", 0.0),
        unit=str(attributes.get("units", "")),
    )
    info = replace(plain, bands=(band,) * len(plain.bands), place=_locate(array, group))
    return info.with_declared_nodata(nodata if np.isreal(nodata) else None)


def _current(stored: RasterInfo, found: Georeferencing) -> Georeferencing:
    """The stored place has every digit, but holds only while the coordinates agree with it."""
    place = replace(stored.place, crs=found.crs or stored.place.crs)
    if found.transform is None:
        return place
    if place.transform is not None:
        old, new = (np.reshape(x, (2, 3)) for x in (place.transform, found.transform))
        drift = np.abs(old - new) @ (stored.width, stored.height, 1)
        if (drift <= 0.01 * np.abs(old[:, :2]).max()).all():
            return place
    return Georeferencing(place.crs, found.transform)


def _locate(array: Any, group: Any) -> Georeferencing:
    name = array.attrs.get("grid_mapping", _MAPPING)
    mapping = dict(group[name].attrs) if name in group else {}
    crs = (
        mapping.get("crs_wkt")
        or mapping.get("spatial_ref")
        or array.attrs.get("_CRS", {}).get("wkt")
    )
    transform = None
    if "GeoTransform" in mapping:
        c, a, b, f, d, e = map(float, mapping["GeoTransform"].split())
        transform = (a, b, c, d, e, f)
    names = _dimensions(array)
    spatial = (names[axis] for axis in raster_order(names)[-2:])
    axes = [group[name][:] for name in spatial if name and name in group]
    rotated = transform is not None and (transform[1] or transform[3])
    # Coordinates come first: slicing in xarray leaves the stored transform as it was.
    if len(axes) == 2 and all(len(x) > 1 and x.dtype.kind in "fiu" for x in axes) and not rotated:
        (top, height), (left, width) = (
            (float(x[0]), float(x[-1] - x[0]) / (len(x) - 1)) for x in axes
        )
        transform = (width, 0.0, left - width / 2, 0.0, height, top - height / 2)
    return Georeferencing(crs, transform)


@contextmanager
def write_zarr(path: str, info: RasterInfo, request: Request) -> Iterator[Writer]:
    # Format 2 is the one that both xarray and GDAL read without warnings.
    group: Any = zarr.create_group(Path(path), zarr_format=2, attributes=info.tags.get("", {}))

    def add(name: str, axes: list[str], attributes: Mapping[str, Any], **layout: Any) -> Any:
        return group.create_array(
            name,
            attributes={"_ARRAY_DIMENSIONS": axes, **attributes},
            config={"write_empty_chunks": True},
            **{"fill_value": None} | layout,
        )

    count, shape, place = len(info.bands), info.bounds.shape, info.place
    add("band", ["band"], {}, data=np.arange(1, count + 1))
    attributes = _cf_attributes(info)
    mapping = dict.fromkeys(("crs_wkt", "spatial_ref"), place.crs) if place.crs else {}
    if place.transform:
        a, b, c, d, e, f = place.transform
        mapping["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))
        if not (b or d):
            add("x", ["x"], {"axis": "X"}, data=c + a * (np.arange(info.width) + 0.5))
            add("y", ["y"], {"axis": "Y"}, data=f + e * (np.arange(info.height) + 0.5))
    if mapping:
        add(_MAPPING, [], mapping, data=np.array(0))
        attributes |= {"grid_mapping": _MAPPING, "coordinates": _MAPPING}
    if place.crs:
        attributes["_CRS"] = {"wkt": place.crs}  # where GDAL looks
    chunks = (min(BLOCK, info.height), min(BLOCK, info.width))
    data = add(
        _DATA,
        ["band", "y", "x"],
        attributes,
        shape=(count, *shape),
        chunks=(min(count, 16), *chunks),
        dtype=info.dtype,
        fill_value=None if info.nodata is None else np.dtype(info.dtype).type(info.nodata),
    )
    mask = (
        add(_MASK, ["y", "x"], {}, shape=shape, chunks=chunks, dtype="uint8")
        if info.masks
        else None
    )

    def write(window: Window, planes: np.ndarray) -> None:
        data[window.inside(info.bounds)] = planes[:count]
        if mask is not None:
            mask[window.inside(info.bounds)] = planes[count:].any(axis=0)

    yield write
    zarr.consolidate_metadata(Path(path), zarr_format=2)


def _cf_attributes(info: RasterInfo) -> dict[str, Any]:
    attributes: dict[str, Any] = {
        _DETAILS: json.dumps({"format_version": FORMAT_VERSION} | asdict(info))
    }
    for name, field, default in (
        ("scale_factor", "scale", 1),
        ("add_offset", "offset", 0),
        ("units", "unit", ""),
    ):
        values = {getattr(band, field) for band in info.bands}
        if len(values) == 1 and values != {default}:
            attributes[name] = values.pop()
    if any(band.description for band in info.bands):
        attributes["long_name"] = [band.description for band in info.bands]
    return attributes
