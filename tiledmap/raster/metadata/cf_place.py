"""Georeferencing from coordinates, grid mappings and the attributes that name a CRS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from rasterio.crs import CRS

from ..info import Georeferencing, RasterInfo
from ..storage.gdal_access import environment
from .cf import Attributes, numbers

Transform = tuple[float, ...]
_CRS_KEYS = (
    *("crs_wkt", "spatial_ref", "_CRS", "proj:wkt2", "proj:projjson", "proj:code", "proj:epsg"),
    *("crs", "esri_pe_string", "proj4", "proj4text"),
)
_TRANSFORM_KEYS = ("spatial:transform", "proj:transform", "transform")
PLACE_KEYS = (*_CRS_KEYS, *_TRANSFORM_KEYS, "GeoTransform", "grid_mapping")
_ROUNDING = 0.05  # of a pixel: how far coordinates written with few decimals stray from a grid
_METRES_IN_A_DEGREE = 111_000
_SAME = 0.001  # of a pixel


class NoGrid(Exception):
    """No affine transform gives these coordinates. The message says why."""


def names_crs(attributes: Attributes) -> bool:
    return any(attributes.get(key) for key in (*_CRS_KEYS, "grid_mapping_name"))


def declared_crs(holders: Sequence[Attributes]) -> str | None:
    """As WKT, from the first of these sets of attributes that has one that can be understood."""
    for attributes in holders:
        spellings = [attributes[key] for key in _CRS_KEYS if attributes.get(key)]
        for spelling in spellings + [attributes] * ("grid_mapping_name" in attributes):
            with suppress(Exception):  # PROJ's readers fail in many ways on foreign attributes
                return _wkt(spelling)
    return None


def _wkt(spelling: Any) -> str:
    if isinstance(spelling, dict):  # GDAL offers up to three spellings
        forms = (spelling[x] for x in ("wkt", "projjson", "url") if x in spelling)
        spelling = next(forms, spelling)
    if isinstance(spelling, str) and is_wkt(spelling):
        return spelling
    import pyproj  # slow to import; unlike GDAL it never takes the text for a file or URL to open

    is_mapping = isinstance(spelling, dict) and "grid_mapping_name" in spelling
    if is_mapping:
        spelling = {key: value for key, value in spelling.items() if key not in _CRS_KEYS}
    text = (pyproj.CRS.from_cf if is_mapping else pyproj.CRS.from_user_input)(spelling).to_wkt()
    if not is_wkt(text):
        raise ValueError(text)
    return text


def is_wkt(text: str) -> bool:
    with environment(), suppress(ValueError):
        return bool(CRS.from_wkt(text))
    return False


def declared_transform(holders: Sequence[Attributes]) -> Transform | None:
    for attributes in holders:
        if is_transform(terms := numbers(attributes.get("GeoTransform")), gdal_order=True):
            return tuple(float(terms[at]) for at in (1, 2, 0, 4, 5, 3))
        for key in _TRANSFORM_KEYS:
            if is_transform(terms := numbers(attributes.get(key))[:6]):
                return tuple(map(float, terms))
    return None


def is_transform(terms: Sequence[float], *, gdal_order: bool = False) -> bool:
    if len(terms) != 6 or not all(map(math.isfinite, terms)):
        return False
    a, b, _, d, e = terms[1:] if gdal_order else terms[:5]
    return a * e != b * d


def grid_transform(
    ys: np.ndarray | None, xs: np.ndarray | None, declared: Transform | None
) -> Transform | None:
    """Coordinates come first, since slicing in xarray leaves a declared transform as it was."""
    if (ys is None and xs is None) or (declared and (declared[1] or declared[3])):
        return declared
    height, top = _spacing("y", ys, (declared[4], declared[5]) if declared else None)
    width, left = _spacing("x", xs, (declared[0], declared[2]) if declared else None)
    return width, 0.0, left, 0.0, height, top


@np.errstate(all="ignore")
def _spacing(
    name: str, centres: np.ndarray | None, declared: tuple[float, float] | None
) -> tuple[float, float]:
    """The step along one axis, and the outer edge of its first pixel."""
    if centres is None:
        if declared is None:
            raise NoGrid(f"there are no {name} coordinates")
        return declared
    precision = float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0
    values, places = centres.astype(float), np.arange(len(centres)) + 0.5

    def fits(step: float, edge: float, share: float) -> bool:
        strays = np.abs(edge + step * places - values).max()
        return bool(step and math.isfinite(step) and strays <= share * abs(step) + precision)

    if declared and fits(*declared, _SAME):
        return declared  # it has every digit, where coordinates may have been rounded
    if len(values) > 1:
        step = float(values[-1] - values[0]) / (len(values) - 1)
    elif declared:
        step = declared[0]
    else:
        raise NoGrid(f"one {name} coordinate gives no pixel size")
    edge = float(values[0]) - step / 2
    if not fits(step, edge, _ROUNDING):
        raise NoGrid(f"the {name} coordinates are not evenly spaced")
    return step, edge


def pixel_metres(place: Georeferencing) -> float | None:
    """About how long a pixel is on the ground, if that is known."""
    if not (place.crs and place.transform):
        return None
    size = math.hypot(place.transform[1], place.transform[4])
    with environment(), suppress(ValueError):
        crs = CRS.from_wkt(place.crs)
        return size * (_METRES_IN_A_DEGREE if crs.is_geographic else crs.linear_units_factor[1])
    return None


def grid_mapping(place: Georeferencing) -> dict[str, str]:
    """The attributes of the variable that says where a cube or a zarr raster lies."""
    mapping = dict.fromkeys(("crs_wkt", "spatial_ref"), place.crs) if place.crs else {}
    if place.transform:
        a, b, c, d, e, f = place.transform
        mapping["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))
    return mapping


def pixel_centres(info: RasterInfo) -> dict[str, np.ndarray]:
    """The x and y coordinates, unless the grid is turned."""
    a, b, c, d, e, f = info.place.transform or (1,) * 6
    axes = () if b or d else (("x", c, a, info.width), ("y", f, e, info.height))
    return {name: edge + step * (np.arange(length) + 0.5) for name, edge, step, length in axes}
