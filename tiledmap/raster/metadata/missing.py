"""Which values stand for no measurement, as GDAL and the CF conventions have it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..info import Band, RasterInfo
from .cf import RANGE_KEYS

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?\binf", re.IGNORECASE)
_ATTRIBUTES = (*RANGE_KEYS, "actual_range", "missing_value", "_fillvalue")
_COORDINATES = {"nc_global", "x", "y", "lat", "lon", "latitude", "longitude", "time", "crs"}
# GDAL's tolerance is that of 32-bit floats, for 64-bit ones too.
_EPSILON = float(np.finfo(np.float32).eps)


def is_marked(pixels: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Where the pixels have one of these values, or are floats that GDAL takes for one."""
    if len(markers) == 1 and pixels.dtype.kind != "f":
        return np.asarray(pixels == pixels.dtype.type(markers[0]))
    marked = np.zeros(pixels.shape, bool)
    for marker in map(pixels.dtype.type, markers):
        marked |= pixels == marker
        if pixels.dtype.kind == "f" and marker != 0:
            # The sum overflows near the end of the type. It does in GDAL too, which is why a tag
            # rounded to -3.4e38 still marks the lowest float.
            with np.errstate(over="ignore", invalid="ignore"):
                marked |= np.abs(pixels - marker) < _EPSILON * np.abs(pixels + marker) * 2
    return marked


def free_neighbour(value: float, direction: int, info: RasterInfo, band: Band) -> float | None:
    """The nearest value above (1) or below (-1) a marker that is data, if there is one."""
    (low, high), markers = info.data_range(band), info.markers(band)
    value = int(value) if info.is_integer else value
    share, least = (2**-10, 2**-14) if info.nbits == 16 else (2e-6, np.finfo(np.float32).tiny)
    for _ in markers:
        step = max(abs(value) * share, float(least))
        value += direction * (1 if info.is_integer else step)
        if not low <= value <= high:
            return None
        if not is_marked(np.array([value], info.dtype), markers).any():
            return value
    return None


def bands_as_tagged(info: RasterInfo) -> tuple[Band, ...]:
    """The bands with the valid ranges and missing values that their tags or the raster's give."""
    shared = {key.lower(): text for key, text in info.tags.get("", {}).items()}
    variable = _only_variable(shared)
    return tuple(_as_tagged(x, _attributes(x.tags, shared, variable), info) for x in info.bands)


def _as_tagged(band: Band, tags: Mapping[str, str], info: RasterInfo) -> Band:
    if not any(map(tags.get, _ATTRIBUTES)):
        return replace(band, valid_range=None, missing_values=())
    missing = _numbers(tags.get("missing_value", "")) + _numbers(tags.get("_fillvalue", ""))
    known = np.array(info.markers(band), info.dtype)
    further = [value for value in dict.fromkeys(missing) if info.can_store(value)]
    valid_range = _valid_range(tags, band, info)
    unmarked = [value for value in further if not is_marked(known, [value]).any()]
    return replace(band, valid_range=valid_range, missing_values=unmarked)


def _attributes(own: Mapping[str, str], shared: Mapping[str, str], variable: str) -> dict[str, str]:
    """A band's own tags overrule the raster's, where netCDF's are spelt `variable#attribute`."""
    own = {key.lower(): text for key, text in own.items()}
    variable = own.get("netcdf_varname", variable).lower()
    named = {name: shared.get(f"{variable}#{name}", shared.get(name, "")) for name in _ATTRIBUTES}
    if own.keys() & {"valid_min", "valid_max"}:
        named.pop("valid_range", None)
    return named | own


def _only_variable(tags: Mapping[str, str]) -> str:
    """Coordinates have valid ranges too, which say nothing of the pixels."""
    names = {key.partition("#")[0] for key in tags if "#" in key} - _COORDINATES
    names = {x for x in names if not {f"{x}#axis", f"netcdf_dim_{x}_def"} & tags.keys()}
    return names.pop() if len(names) == 1 else ""


def _numbers(text: str) -> list[float]:
    """Whole numbers keep all their digits, which a float would not."""
    words = _NUMBER.findall(text)
    return [int(x) if x.lstrip("+-").isdigit() and len(x) < 22 else float(x) for x in words]


def _valid_range(tags: Mapping[str, str], band: Band, info: RasterInfo) -> list[float] | None:
    ends = _numbers(tags.get("valid_range", ""))
    if len(ends) != 2:
        ends = (_numbers(tags.get("valid_min", "")) or [-math.inf])[:1]
        ends += (_numbers(tags.get("valid_max", "")) or [math.inf])[:1]
    if info.is_integer and band.scale and _is_unpacked(ends, tags, band):
        ends = sorted(float(np.rint((end - band.offset) / band.scale)) for end in ends)
    low, high = ends
    if info.limits[0] == 0 and high < 0 <= low:  # netCDF 3 has only signed numbers
        high += 2 ** (8 * np.dtype(info.dtype).itemsize)
    low, high = max(low, info.limits[0]), min(high, info.limits[1])
    return [low, high] if low < high and (low, high) != info.limits else None


def _is_unpacked(ends: Sequence[float], tags: Mapping[str, str], band: Band) -> bool:
    """Some producers give the range of scaled integers in physical units, against the convention.

    A fraction shows it, as does a range that holds `actual_range` only if it is left unscaled.
    """
    if (band.scale, band.offset) == (1, 0):
        return False
    if any(math.isfinite(end) and end % 1 for end in ends):
        return True
    actual = _numbers(tags.get("actual_range", ""))
    stored = [round((value - band.offset) / band.scale, 0) for value in actual]
    holds = [all(ends[0] <= value <= ends[1] for value in values) for values in (actual, stored)]
    return holds == [True, False]
