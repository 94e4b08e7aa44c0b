"""What a raster says of all its bands at once, cut down to the bands that are chosen."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..info import RasterInfo

# A COG has the keys of ENVI's domain behind that prefix.
_ENVI_LIST = re.compile(
    r"(envi_)?(wavelengths?|fwhm|bbl|band[_ ]names|solar_irradiance|data_\w+_values)", re.IGNORECASE
)
_BAND_NAME = re.compile(r"Band_(\d{1,9})")


def with_bands(info: RasterInfo, indices: Sequence[int]) -> RasterInfo:
    """The description of these bands alone, in this order."""
    count = len(info.bands)
    if list(indices) == list(range(count)):
        return info
    tags = {name: _chosen_tags(tags, name, indices, count) for name, tags in info.tags.items()}
    bands = tuple(info.bands[index] for index in indices)
    axis = info.axis and _chosen_axis(info.axis, indices)
    return replace(info, bands=bands, tags=tags, axis=axis)


def _chosen_axis(axis: dict[str, Any], indices: Sequence[int]) -> dict[str, Any]:
    coordinates = {
        name: coordinate | {"values": [coordinate["values"][index] for index in indices]}
        for name, coordinate in axis["coordinates"].items()
    }
    return axis | {"coordinates": coordinates}


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.strip().strip("{}").split(",")]


def _listed(items: Sequence[object]) -> str:
    return "{" + ",".join(map(str, items)) + "}"


def _chosen_tags(
    tags: Mapping[str, str], domain: str, indices: Sequence[int], count: int
) -> dict[str, str]:
    chosen = {}
    for key, text in tags.items():
        name = f"{domain}_{key}" if domain else key
        if _ENVI_LIST.fullmatch(key) and len(items := _items(text)) == count:
            chosen[key] = _listed([items[index] for index in indices])
        elif name == "ENVI_bands":
            chosen[key] = str(len(indices))
        elif name == "ENVI_default_bands":
            numbers = {str(old + 1): new for new, old in enumerate(indices, 1)}
            if set(_items(text)) <= numbers.keys():
                chosen[key] = _listed([numbers[old] for old in _items(text)])
        elif not (key.startswith("NETCDF_DIM_") or _BAND_NAME.fullmatch(key)):
            chosen[key] = text
    names = {f"Band_{new}": tags.get(f"Band_{old + 1}") for new, old in enumerate(indices, 1)}
    named = {key: text for key, text in names.items() if text is not None}
    return chosen | named | _chosen_dimensions(tags, indices, count)


def _chosen_dimensions(
    tags: Mapping[str, str], indices: Sequence[int], count: int
) -> dict[str, str]:
    """netCDF's bands run through every combination of its further dimensions, the last fastest.

    A choice that is no such grid gets no lists; each band has its place in its own tags.
    """
    names = _items(tags.get("NETCDF_DIM_EXTRA", ""))
    axes = [_items(tags.get(f"NETCDF_DIM_{name}_VALUES", "")) for name in names]
    if "NETCDF_DIM_EXTRA" not in tags or math.prod(map(len, axes)) != count:
        return {}
    places = np.transpose(np.unravel_index(indices, [len(axis) for axis in axes])).tolist()
    kept = [list(dict.fromkeys(along)) for along in zip(*places, strict=True)]
    if math.prod(map(len, kept)) != len(places) or list(map(list, product(*kept))) != places:
        return {}
    chosen = {"NETCDF_DIM_EXTRA": tags["NETCDF_DIM_EXTRA"]}
    for name, axis, along in zip(names, axes, kept, strict=True):
        kind = _items(tags.get(f"NETCDF_DIM_{name}_DEF", ""))[1:]
        chosen[f"NETCDF_DIM_{name}_DEF"] = _listed([len(along), *kind])
        chosen[f"NETCDF_DIM_{name}_VALUES"] = _listed([axis[place] for place in along])
    return chosen
