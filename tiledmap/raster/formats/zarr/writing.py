"""Zarr as an output, laid out as xarray, rioxarray and GDAL expect."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ....geometry import Window
from ...info import Band, RasterInfo
from ...metadata.cf import range_attributes
from ...metadata.cf_labels import attributes_of, coordinate_values
from ...metadata.cf_place import grid_mapping, pixel_centres
from ...sink import BLOCK, Request, Writer
from .chunks import Chunk, ChunkEncoder, Chunking
from .details import DETAILS, SHARED_FIELDS, dump_details
from .variable import DATA, MAPPING, MASK

_BANDS_IN_CHUNK = 16


@contextmanager
def write_zarr(path: str, info: RasterInfo, request: Request) -> Iterator[Writer]:
    encode = lay_out_zarr(path, info)

    def write(window: Window, planes: np.ndarray) -> None:
        for key, content in encode(window, planes):
            Path(path, key).write_bytes(content)

    yield write


def lay_out_zarr(path: str, info: RasterInfo) -> ChunkEncoder:
    """Write all of the store but the chunks of its pixels and its mask."""
    owned = attributes_of(info)
    attributes = owned["variable"]
    # Format 2 is the one that both xarray and GDAL read without warnings.
    group: Any = zarr.create_group(Path(path), zarr_format=2, attributes=owned["group"])
    axis, coordinates = _add_band_axis(group, info)
    attributes |= _cf_attributes(info, attributes.get("long_name"))
    if _add_place(group, info, owned):
        attributes["grid_mapping"] = MAPPING
        coordinates.append(MAPPING)
    if coordinates:
        attributes["coordinates"] = " ".join(coordinates)
    if info.place.crs:
        attributes["_CRS"] = {"wkt": info.place.crs}  # where GDAL looks
    axes = [axis, "y", "x"]
    fill = None if info.nodata is None else np.dtype(info.dtype).type(info.nodata)
    chunking = _layout(info, 3)
    data = _add(group, DATA, axes, attributes, dtype=info.dtype, fill_value=fill, **chunking)
    rank, mask = 3 if info.masks > 1 else 2, None
    if info.masks:
        mask = Chunking.of(
            _add(group, MASK, axes[-rank:], {}, dtype="uint8", **_layout(info, rank))
        )
    zarr.consolidate_metadata(Path(path), zarr_format=2)
    return partial(_chunks, len(info.bands), Chunking.of(data), mask)


def _chunks(
    bands: int, data: Chunking, mask: Chunking | None, window: Window, planes: np.ndarray
) -> Iterator[Chunk]:
    corner = (0, window.top, window.left)
    yield from data.encode(corner, planes[:bands])
    if mask:
        valid = (planes[bands:] if len(mask.shape) == 3 else planes[bands]) != 0
        yield from mask.encode(corner[-valid.ndim :], valid)


def _layout(info: RasterInfo, rank: int) -> dict[str, tuple[int, ...]]:
    shape = (len(info.bands), *info.bounds.shape)
    chunks = tuple(map(min, shape, (_BANDS_IN_CHUNK, BLOCK, BLOCK)))
    return {"shape": shape[-rank:], "chunks": chunks[-rank:]}


def _add(
    group: Any, name: str, axes: list[str], attributes: Mapping[str, Any], **layout: Any
) -> Any:
    return group.create_array(
        name,
        attributes={"_ARRAY_DIMENSIONS": axes, **attributes},
        config={"write_empty_chunks": True},
        **{"fill_value": None} | layout,
    )


def _add_band_axis(group: Any, info: RasterInfo) -> tuple[str, list[str]]:
    """The name of the axis, and the names of its coordinates apart from the one that it indexes."""
    axis = _free_name(info.axis["name"]) if info.axis else "band"
    entries = info.axis["coordinates"] if info.axis else {}
    own = [name for name, entry in entries.items() if "attribute_of" not in entry]
    coordinates = {_free_name(name): entries[name] for name in own}
    for name, entry in coordinates.items():
        _add(group, name, [axis], entry["attributes"], data=coordinate_values(entry))
    if axis == "band" and axis not in coordinates:
        _add(group, axis, [axis], {}, data=np.arange(1, len(info.bands) + 1))
    return axis, [name for name in coordinates if name != axis]


def _free_name(name: str) -> str:
    """One that is a plain file name, and that none of the output's own arrays has."""
    name = re.sub(r"[^\w-]", "_", name)[:60]
    return f"{name}_" if name.lower() in ("", "x", "y", DATA, MASK, MAPPING) else name


def _add_place(group: Any, info: RasterInfo, owned: Mapping[str, dict[str, Any]]) -> bool:
    """Whether there is a grid mapping."""
    for name, centres in pixel_centres(info).items():
        _add(group, name, [name], owned[name] | {"axis": name.upper()}, data=centres)
    if mapping := grid_mapping(info.place):
        _add(group, MAPPING, [], mapping, data=np.array(0))
    return bool(mapping)


def _cf_attributes(info: RasterInfo, long_name: str | None) -> dict[str, Any]:
    """`long_name` is that of the whole variable, if it had one."""
    attributes: dict[str, Any] = {DETAILS: dump_details(info)}
    for field, name in SHARED_FIELDS.items():
        values = {getattr(band, field) for band in info.bands}
        if len(values) == 1 and values != {getattr(Band(), field)}:
            attributes[name] = values.pop()
    ranges = [range_attributes(band.valid_range, info) for band in info.bands]
    if ranges.count(ranges[0]) == len(ranges):
        attributes |= ranges[0]
    shared = set.intersection(*(set(band.missing_values) for band in info.bands))
    if others := [*info.other_nodata, *sorted(shared)]:
        attributes["missing_value"] = others if len(others) > 1 else others[0]
    if long_name is None and any(band.description for band in info.bands):
        attributes["long_name"] = [band.description for band in info.bands]
    return attributes
