"""Attributes and the coordinates of the band axis, as tags and back."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..info import RasterInfo
from .cf import ENCODING_KEYS, Attributes
from .cf_place import PLACE_KEYS

# Tags are text and have one home. This domain remembers each attribute's type and owner.
ATTRIBUTES_DOMAIN = "ZARR_ATTRIBUTES"
LAYOUT_KEYS = ("_ARRAY_DIMENSIONS", "_NCZARR_ARRAY", "_nczarr_array", "coordinates", "bounds")
_NOT_CARRIED = {
    *ENCODING_KEYS,
    *PLACE_KEYS,
    *LAYOUT_KEYS,
    *("tiledmap", "actual_range", "ancillary_variables", "cell_measures", "zarr_conventions"),
}
_OF_BANDS = re.compile(
    r"band|channel|wavelength|wvl|fwhm|bbl|irradiance|scale|offset|^(dates|times|long_name|units)$",
    re.IGNORECASE,
)
_FIRST_GREGORIAN_YEAR = 1583
_SHORT_UNITS = {
    "d": "day",
    "h": "hour",
    "hr": "hour",
    "min": "minute",
    "s": "second",
    "sec": "second",
}
_SHORT_UNITS |= {
    "ms": "millisecond",
    "msec": "millisecond",
    "us": "microsecond",
    "ns": "nanosecond",
}


def as_text(value: Any) -> str:
    """GDAL ends a text at its first NUL, and takes nothing but UTF-8."""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text.replace("\0", " ").encode("utf-8", "replace").decode()


def carried(attributes: Attributes) -> dict[str, Any]:
    """A variable's attributes, without those that are written anew or describe the old pixels."""
    return {
        key: value
        for key, value in attributes.items()
        if key not in _NOT_CARRIED
        and not key.startswith("STATISTICS_")
        and not (key in ("long_name", "units") and not isinstance(value, str))
    }


def lists_bands(key: object, value: Any, count: int) -> bool:
    """Whether an attribute has an entry for each band. A fitting length alone may be chance."""
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    is_named = bool(_OF_BANDS.search(str(key)))
    return is_list and is_named and len(value) == count and all(map(np.isscalar, value))


def with_attributes(info: RasterInfo, owned: Mapping[str, Attributes]) -> RasterInfo:
    """Attributes, by their owner, become tags. Names and units are left to the bands."""
    tags = {name: tags for name, tags in info.tags.items() if name != ATTRIBUTES_DOMAIN}
    shown = _shown(owned)
    if shown != owned["group"] or owned["variable"].keys() - {"units"} or owned["y"] or owned["x"]:
        tags[ATTRIBUTES_DOMAIN] = {owner: json.dumps(owned[owner]) for owner in owned}
    return replace(info, tags=tags).with_tags(shown)


def _shown(owned: Mapping[str, Attributes]) -> dict[str, str]:
    variable = {k: v for k, v in owned["variable"].items() if k not in ("long_name", "units")}
    shown = {as_text(k): as_text(v) for k, v in {**owned["group"], **variable}.items()}
    # As a tag this one would make GDAL mask pixels, which as an attribute it does not.
    return {key: text for key, text in shown.items() if key.upper() != "NODATA_VALUES"}


def attributes_of(info: RasterInfo) -> dict[str, dict[str, Any]]:
    """By their owner. A tag that was added or changed is the group's."""
    tags, remembered = info.tags.get("", {}), info.tags.get(ATTRIBUTES_DOMAIN, {})
    owned: dict[str, dict[str, Any]] = {"group": {}, "variable": {}, "y": {}, "x": {}}
    for owner in owned:
        with suppress(KeyError, TypeError, ValueError):
            owned[owner] = {**json.loads(remembered[owner])}
    shown = _shown(owned)
    changed = {key: text for key, text in tags.items() if shown.get(key) != text}
    variable = {k: v for k, v in carried(owned["variable"]).items() if k not in changed}
    owned |= {"group": owned["group"] | changed, "variable": variable}
    for name, entry in (info.axis["coordinates"] if info.axis else {}).items():
        if (owner := entry.get("attribute_of")) in ("group", "variable"):
            owned[owner][name] = list(entry["values"])
    return owned


def coordinate(values: np.ndarray, attributes: Attributes) -> dict[str, Any] | None:
    """An entry of `RasterInfo.axis`, or None for values that JSON cannot hold."""
    kind, dtype = values.dtype.kind, values.dtype.name
    if kind in "SUTO":
        dtype = "str"
        texts = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.tolist())
        listed = [as_text(str(x)) for x in texts]
    elif kind in "biufMm":
        listed = (values.astype("int64") if kind in "Mm" else values).tolist()
    else:
        return None
    kept = {k: v for k, v in attributes.items() if k not in (*LAYOUT_KEYS, "_FillValue")}
    return {"values": listed, "dtype": dtype, "attributes": kept}


def coordinate_values(entry: Mapping[str, Any]) -> np.ndarray:
    return np.array(entry["values"], entry["dtype"])


def coordinate_tags(name: str, entry: Mapping[str, Any]) -> list[dict[str, str]]:
    """For each band, its place along the axis in words that need no decoding."""
    name, attributes = as_text(name), entry["attributes"]
    values = coordinate_values(entry)
    if {"scale_factor", "add_offset"} & set(attributes):
        with suppress(TypeError, ValueError, OverflowError):
            scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
            values = values * float(scale) + float(offset)
    if dates := _dates(values, attributes):
        return [{name: date} for date in dates]
    described = [key for key in ("units", "calendar") if key in attributes]
    units = {f"{name}_{key}": as_text(attributes[key]) for key in described}
    return [{name: str(value)} | units for value in values]


def time_unit(word: str) -> str:
    """In full and in the singular, whichever of CF's spellings it has."""
    word = word.lower()
    return _SHORT_UNITS.get(word) or _SHORT_UNITS.get(word := word.removesuffix("s"), word)


def _dates(values: np.ndarray, attributes: Attributes) -> list[str] | None:
    """In ISO 8601. None unless these are times in the calendar that Python has."""
    units = re.fullmatch(r"\s*(\w+) since (.+?)(?: ?UTC)?\s*", str(attributes.get("units")))
    calendar = str(attributes.get("calendar", "standard")).lower()
    if not units or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return None
    with suppress(TypeError, ValueError, OverflowError):
        padded = re.sub(r"(?<![\d.])\d(?!\d)", r"0\g<0>", units[2])
        start, unit = datetime.fromisoformat(padded), time_unit(units[1])
        is_nano = unit == "nanosecond"
        step = timedelta(**{"microseconds" if is_nano else f"{unit}s": 1})
        dates = [start + step * (x / 1000 if is_nano else x) for x in values.tolist()]
        if calendar == "proleptic_gregorian" or min(start, *dates).year >= _FIRST_GREGORIAN_YEAR:
            return [date.isoformat() for date in dates]
    return None
