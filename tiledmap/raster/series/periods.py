"""How periods are described, as files, as the bands of one raster, or as a cube."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry import Window
from ..grids import Grid
from ..info import RasterInfo
from ..metadata.cf_labels import coordinate
from .cube import Cube
from .schedule import DAY, Period

_CF_TIME = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}


def undated(
    info: RasterInfo, window: Window, bounds: Window, dates: Sequence[RasterInfo]
) -> RasterInfo:
    """A date that lies at `window`, on the whole grid and with only what all `dates` say."""
    if window != bounds:
        info = Grid.of(info, "").part(bounds.moved(-window.top, -window.left)).describe(info)
    bands = []
    for own, at in zip(info.bands, range(len(info.bands)), strict=True):
        alike = [x.bands[at] for x in dates if at < len(x.bands)]
        name = own.description * all(x.description == own.description for x in alike)
        bands.append(
            replace(own, description=name, tags=_shared(own.tags, (x.tags for x in alike)))
        )
    tags = {k: _shared(own, (x.tags.get(k, {}) for x in dates)) for k, own in info.tags.items()}
    tags = {
        k: {y: z for y, z in own.items() if not y.startswith("NETCDF_DIM_")}
        for k, own in tags.items()
    }
    return replace(info, bands=tuple(bands), tags={k: x for k, x in tags.items() if x}, axis=None)


def _shared(tags: Mapping[str, str], others: Iterable[Mapping[str, str]]) -> dict[str, str]:
    for other in others:
        tags = {key: text for key, text in tags.items() if other.get(key) == text}
    return {key: text for key, text in tags.items() if not key.startswith("STATISTICS_")}


def covering(info: RasterInfo, period: Period) -> RasterInfo:
    ends = {"time_coverage_start": period[0], "time_coverage_end": period[1] - DAY}
    return info.with_tags({key: f"{x:%Y-%m-%d}" for key, x in ends.items()})


def as_bands(info: RasterInfo, periods: Sequence[Period]) -> RasterInfo:
    """Of an `undated` raster."""
    if len(periods) > 1:
        bands = tuple(
            replace(x, description=f"{start:%Y-%m-%d} {x.description}".strip())
            for start, _ in periods
            for x in info.bands
        )
        time = {"name": "time", "coordinates": {"time": coordinate(_days(periods), _CF_TIME)}}
        masks = len(bands) if info.masks > 1 else info.masks
        info = replace(info, bands=bands, masks=masks, axis=time if len(info.bands) == 1 else None)
    return covering(info, (periods[0][0], periods[-1][1]))


def as_cube_of(cube: Cube, periods: Sequence[Period]) -> tuple[Cube, list[str]]:
    """Also gives the names of what is left out, as it describes single dates."""
    assert cube.time is not None
    dataset, kept = cube.dataset, {cube.time, *(x.name for x in cube.variables)}
    dated = [k for k, x in dataset.variables.items() if cube.time in x.dims and k not in kept]
    old = dataset[cube.time]
    dataset = dataset.drop_vars(dated).isel({cube.time: [0] * len(periods)})
    names = {k: x for k, x in old.attrs.items() if k in ("standard_name", "long_name", "axis")}
    times: Any = cube.time, _days(periods), names | _CF_TIME
    if old.dtype.kind == "M":
        times = cube.time, _days(periods).astype("datetime64[D]").astype(old.dtype), names
    dataset = dataset.assign_coords({cube.time: times})
    for array in dataset.variables.values():
        if listed := array.attrs.get("coordinates"):
            left = " ".join(x for x in str(listed).split() if x not in dated)
            array.attrs = {
                k: x
                for k, x in (array.attrs | {"coordinates": left}).items()
                if k != "coordinates" or x
            }
    return Cube(dataset, cube.name, cube.files), list(map(str, dated))


def _days(periods: Sequence[Period]) -> np.ndarray:
    return np.array([start for start, _ in periods], "datetime64[D]").astype(np.int32)
