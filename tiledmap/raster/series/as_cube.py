"""A cube for dates that did not come as one: a variable of (time, y, x) for each band."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import UsageError
from ..formats.zarr.variable import MAPPING
from ..info import Band, RasterInfo
from ..metadata.cf import range_attributes
from ..metadata.cf_place import grid_mapping, pixel_centres
from ..rescaling import without_encoding
from .cube import Cube
from .dates import Series


def as_cube(series: Series) -> Series:
    """Its dates must have one extent. The Dataset holds no pixels."""
    import xarray

    info, infos = series.dates[0].info, [x.info for x in series.dates]
    if any(x.masks or x.alpha_bands for x in infos) or len({str(x.nodata) for x in infos}) > 1:
        raise UsageError(
            f"a cube marks missing data by one value, and the dates of {series.name} do not; "
            "write a folder, or give them one nodata value"
        )
    moments, shape = series.times.moments, (len(infos), *info.bounds.shape)
    times = np.array(moments, "datetime64[ns]") if all(moments) else np.arange(len(infos))
    coordinates: dict[str, Any] = {"time": times}
    coordinates |= {
        name: (name, x, {"axis": name.upper()}) for name, x in pixel_centres(info).items()
    }
    if mapping := grid_mapping(info.place):
        coordinates[MAPPING] = (), 0, mapping
    if len(set(series.orbits)) > 1:
        coordinates["relative_orbit"] = "time", np.array(series.orbits, object)
    blank = np.broadcast_to(np.dtype(info.dtype).type(0), shape)
    placed = {"grid_mapping": MAPPING, "coordinates": MAPPING} if mapping else {}
    variables = {
        name: (("time", "y", "x"), blank, _attributes(band, info) | placed)
        for name, band in zip(_names(info, set(coordinates)), info.bands, strict=True)
    }
    tags = [without_encoding(x.tags.get("", {})) for x in infos]
    shared = {k: x for k, x in tags[0].items() if all(own.get(k) == x for own in tags)}
    dataset = xarray.Dataset(variables, coordinates, {_legal(k): x for k, x in shared.items()})
    return replace(series, file_names=(), band_files=(), cube=Cube(dataset, series.name))


def _legal(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name).strip("_-")[:100] or "tag"


def _names(info: RasterInfo, taken: set[str]) -> list[str]:
    names = [_legal(x.description) if x.description else "" for x in info.bands]
    is_free = all(names) and len({*names, *taken, "x", "y"}) == len(names) + len(taken | {"x", "y"})
    return names if is_free else [f"band_{at + 1}" for at in range(len(names))]


def _attributes(band: Band, info: RasterInfo) -> dict[str, Any]:
    attributes: dict[str, Any] = {_legal(k): x for k, x in without_encoding(band.tags).items()}
    if (band.scale, band.offset) != (1, 0):
        attributes |= {"scale_factor": band.scale, "add_offset": band.offset}
    nodata = band.nodata if info.nodata is None else info.nodata
    if nodata is not None:
        attributes["_FillValue"] = np.dtype(info.dtype).type(nodata)
    # xarray cannot write a variable whose missing_value differs from its _FillValue.
    if others := [x for x in info.markers(band) if x != nodata]:
        attributes["other_missing_values"] = others
    return (
        attributes
        | range_attributes(band.valid_range, info)
        | ({"units": band.unit} if band.unit else {})
    )
