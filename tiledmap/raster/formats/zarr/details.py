"""The `tiledmap` attribute, which holds what the CF conventions have no place for.

Other programs copy attributes along while they crop, sort, scale or convert an array. So the
attribute only adds to what the store itself says, and only where it still applies.
"""

from __future__ import annotations

import json
import math
import types
import typing
from dataclasses import asdict, is_dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp

from ....errors import InputError, TiledmapError
from ...info import Band, Georeferencing, RasterInfo
from ...metadata.cf import ENCODING_KEYS, range_attributes
from ...metadata.cf_labels import as_text, coordinate_tags
from ...metadata.cf_place import is_transform, is_wkt

FORMAT_VERSION = 2
DETAILS = "tiledmap"
# The fields of a band that CF can state, if they are the same for all bands.
SHARED_FIELDS = {"scale": "scale_factor", "offset": "add_offset", "unit": "units"}
_VALUE_FIELDS = (*SHARED_FIELDS, "valid_range", "missing_values", "nodata")
_hints = cache(typing.get_type_hints)


def dump_details(info: RasterInfo) -> str:
    return json.dumps({"format_version": FORMAT_VERSION} | asdict(info))


def load_details(text: Any, location: str) -> RasterInfo:
    try:
        stored = {**json.loads(text)}
        if stored.pop("format_version") > FORMAT_VERSION:
            raise InputError("this zarr store was written by a later tiledmap; upgrade to read it")
        info: RasterInfo = _typed(stored, RasterInfo)
        if _is_sound(info):
            return info
    except TiledmapError:
        raise
    except Exception:  # json, NumPy and the checks each fail in their own ways
        pass
    raise InputError(f"the {DETAILS} attribute of {location} is damaged; remove that attribute")


def _typed(value: Any, hint: Any) -> Any:
    """A value from JSON as the annotated type, or else an error."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any:
        return value
    if isinstance(hint, type) and is_dataclass(hint):
        return hint(**{key: _typed(item, _hints(hint)[key]) for key, item in value.items()})
    if origin is types.UnionType:
        return None if value is None else _typed(value, arguments[0])
    if origin is dict:
        return {as_text(key): _typed(item, arguments[1]) for key, item in value.items()}
    if origin and isinstance(value, list):
        return tuple(_typed(item, arguments[0]) for item in value)
    if type(value) is hint or (hint is float and type(value) is int and math.isfinite(value)):
        return as_text(value) if hint is str else value
    raise TypeError(hint)


def _is_sound(info: RasterInfo) -> bool:
    dtype, place = np.dtype(info.dtype), info.place
    for name, entry in (info.axis["coordinates"] if info.axis else {}).items():
        if len(coordinate_tags(name, entry)) != len(info.bands):
            return False
    marks = [info.nodata, *info.other_nodata]
    marks += [value for band in info.bands for value in (band.nodata, *band.missing_values)]
    return (
        dtype.kind in "iuf"
        and (info.axis is None or isinstance(info.axis["name"], str))
        and bool(info.data_bands)
        and all(map(_is_sound_band, info.bands))
        and all(info.can_store(value) for value in marks if value is not None)
        and (info.maximum is None or 0 < info.maximum < 256**dtype.itemsize)
        and (info.nbits is None or 0 < info.nbits <= 8 * dtype.itemsize)
        and (place.transform is None or len(place.transform) == 6)
        and all(is_wkt(crs) for crs in (place.crs, place.gcp_crs) if crs)
        and all(map(_is_sound_point, place.gcps))
    )


def _is_sound_band(band: Band) -> bool:
    return (
        band.colour in ColorInterp.__members__
        and all(map(math.isfinite, (band.scale, band.offset)))
        and all(len(x) in (3, 4) and 0 <= min(x) <= max(x) < 2**15 for x in band.palette)
        and (band.valid_range is None or len(band.valid_range) == 2)
        and (band.valid_range is None or band.valid_range[0] <= band.valid_range[1])
    )


def _is_sound_point(point: dict[str, Any]) -> bool:
    terms = [point["row"], point["col"], point["x"], point["y"], point.get("z") or 0]
    known = {"row", "col", "x", "y", "z", "id", "info"}
    is_named = all(isinstance(point.get(key), str | None) for key in ("id", "info"))
    return point.keys() <= known and is_named and all(map(math.isfinite, terms))


def band_places(stored: RasterInfo, found: RasterInfo) -> list[int] | None:
    """Where each band of the store is among those described; None if that cannot be told."""
    count, before, now = len(stored.bands), _labels(stored), _labels(found)
    if stored.axis is None or stored.axis["name"] == "band":
        before.setdefault("band", [str(number + 1) for number in range(count)])
    shared = sorted(before.keys() & now.keys())
    for name in shared:
        places = {label: at for at, label in enumerate(before[name])}
        if len(places) == count and places.keys() >= set(now[name]):
            return [places[label] for label in now[name]]
    is_unchanged = len(found.bands) == count and all(now[x] == before[x] for x in shared)
    return list(range(count)) if is_unchanged else None


def _labels(info: RasterInfo) -> dict[str, list[str]]:
    coordinates = info.axis["coordinates"] if info.axis else {}
    return {
        name: [tags[as_text(name)] for tags in coordinate_tags(name, entry)]
        for name, entry in coordinates.items()
    }


def merged(found: RasterInfo, stored: RasterInfo, places: list[int] | None) -> RasterInfo:
    """What the store says, with the details that it has no way to say."""
    info = replace(found, tags=stored.tags, plain_text=stored.plain_text)
    if places is None:
        return info
    olds = [stored.bands[at] for at in places]
    # A field that differed from band to band was never in the store's own attributes.
    unsaid = [
        name
        for name in _VALUE_FIELDS
        if len({getattr(band, name) for band in stored.bands}) > 1
        and not any(getattr(band, name) != getattr(Band(), name) for band in found.bands)
    ]
    outdated = {f"{name}{end}" for name in _labels(stored) for end in ("", "_units", "_calendar")}
    if not has_same_encoding(found, stored):
        outdated |= set(ENCODING_KEYS)
    bands = [_band(*pair, unsaid, outdated) for pair in zip(found.bands, olds, strict=True)]
    if found.dtype == stored.dtype and not any(map(_is_repacked, bands, olds)):
        return replace(info, bands=tuple(bands), maximum=stored.maximum, nbits=stored.nbits)
    return replace(info, bands=tuple(map(_with_new_values, bands, olds)))


def has_same_encoding(found: RasterInfo, stored: RasterInfo) -> bool:
    """If not, the tags that repeat the encoding are out of date."""
    band = found.bands[0]
    return (
        (found.dtype, str(found.nodata)) == (stored.dtype, str(stored.nodata))
        and (band.scale == 1 or band.scale == stored.bands[0].scale)
        and (band.offset == 0 or band.offset == stored.bands[0].offset)
        and (not band.valid_range or _has_same_range(band, stored.bands[0], stored))
    )


def _band(found: Band, old: Band, unsaid: list[str], outdated: set[str]) -> Band:
    said = {*_VALUE_FIELDS, "description"} - {*unsaid}
    tags = {key: text for key, text in old.tags.items() if key not in outdated}
    return replace(old, tags=tags, **{name: getattr(found, name) for name in said})


def _is_repacked(band: Band, old: Band) -> bool:
    return (band.scale, band.offset) != (old.scale, old.offset)


def _has_same_range(band: Band, old: Band, info: RasterInfo) -> bool:
    return range_attributes(band.valid_range, info) == range_attributes(old.valid_range, info)


def _with_new_values(band: Band, old: Band) -> Band:
    """Of a band that was converted or packed anew, so that its stored values are others."""
    colour = "undefined" if band.colour == "palette" else band.colour
    band = replace(band, colour=colour, palette=(), categories=(), attribute_table="")
    if not _is_repacked(band, old):
        return band
    limits = band.valid_range
    if limits and band.scale and old.scale and tuple(limits) == old.valid_range:
        # xarray leaves the range in the units of the old packing. Rounding needs some room.
        low, high = sorted((x * old.scale + old.offset - band.offset) / band.scale for x in limits)
        limits = low - 1e-6 * abs(low), high + 1e-6 * abs(high)
    return replace(band, valid_range=limits, nodata=None, missing_values=())


def stored_transform(place: Georeferencing) -> tuple[float, ...] | None:
    return tuple(place.transform) if place.transform and is_transform(place.transform) else None
