"""A time series as an input: a list of rasters, or one raster whose bands are dates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ...errors import UsageError
from ...geometry import Window
from ..formats.folders import output_names
from ..grids import Grid, off_grid
from ..info import RasterInfo
from ..metadata.orbits import orbit_of, orbits_along
from ..metadata.times import Times, time_in, times_in, times_in_tags, times_of_bands
from ..provenance import plainly_elsewhere
from ..source import COMPLEX_NOTE, Source, band_of
from ..storage.locations import last_name
from .cube import Cube

_FIRST_MADE, _REVISIT = datetime(2024, 1, 1), timedelta(10)


@dataclass(frozen=True)
class Series:
    """Each date is a source of its own. A single raster is a series of one date."""

    name: str
    dates: Sequence[Source]
    times: Times
    notes: tuple[str, ...] = ()
    # At most one of these three is set, and tells how the results are put together.
    file_names: Sequence[str] = ()  # each date becomes a file, in a folder
    raster: Source | None = None  # each date is a band of this, or a run of its bands
    cube: Cube | None = None
    band_files: Sequence[Sequence[str]] = ()  # of each date, if each band is to be a file instead
    orbits: Sequence[str] = ()  # of each date; empty where it is not known
    made_from: str = ""  # if these are periods, a digest of the dates behind them

    @property
    def outputs(self) -> dict[str, tuple[int, int | None]]:
        """For each file in the folder of results, its date, and its band if it has but one."""
        if not self.band_files:
            return {name: (date, None) for date, name in enumerate(self.file_names)}
        files = enumerate(self.band_files)
        return {name: (date, band) for date, own in files for band, name in enumerate(own)}

    def in_order(self, keys: Sequence[int] = ()) -> Series:
        """That of the `keys`, or else of time."""
        order = np.argsort(
            keys or self.times.days or range(len(self.dates)), kind="stable"
        ).tolist()
        return self.only(order)

    def only(self, dates: list[int]) -> Series:
        """The raster that they are bands of stays whole."""
        lists = {x: getattr(self, x) for x in ("dates", "orbits", "file_names", "band_files")}
        parts: dict[str, Any] = {k: x and [x[at] for at in dates] for k, x in lists.items()}
        if cube := self.cube:
            parts["cube"] = Cube(cube.dataset.isel({cube.time: dates}), cube.name, cube.files)
        return replace(self, times=self.times.only(dates), **parts)

    @property
    def labels(self) -> list[str]:
        """Of each date: its day, or else its file's name or its number."""
        plain = self.file_names or [str(at + 1) for at in range(len(self.dates))]
        pairs = zip(self.times.moments, plain, strict=True)
        return [f"{moment:%Y-%m-%d}" if moment else name for moment, name in pairs]

    @classmethod
    def of_one(cls, source: Source) -> Series:
        return cls(source.name, [source], Times(times_of_files([source]), [0.0]))


def times_of_files(sources: Sequence[Source]) -> list[datetime | None]:
    """Each takes the first of its times that the others do not all share.

    One that they share is that of their data set, their order or their processing.
    """
    stated = list(map(_stated_times, sources))
    places = {place for own in stated for place in own}
    shared = {x for x in places if len({own.get(x) for own in stated}) == 1}
    told = (
        [x for place, x in own.items() if place not in shared] or list(own.values())
        for own in stated
    )
    return [next(iter(moments), None) for moments in told]


def _stated_times(source: Source) -> dict[object, datetime]:
    """By where each is written, the most telling first."""
    info = source.info
    holders = info.tags.get("", {}), info.tags.get("IMAGERY", {}), info.bands[0].tags
    tagged, along = times_in_tags(*holders), times_of_bands(info)
    found: dict[Any, Any] = {key: x for key, x in tagged.items() if "coverage" not in key}
    found |= (
        {"axis": along.moments[0]} if along and len(along.moments) == 1 and along.moments[0] else {}
    )
    return found | dict(times_in(last_name(source.name))) | tagged


def series_of_files(name: str, sources: Sequence[Source]) -> Series:
    times, names = Times.of(times_of_files(sources)), output_names([x.name for x in sources])
    undated = [x.name for x, moment in zip(sources, times.moments, strict=True) if not moment]
    notes = [_in_order(f"{x} has no date in its tags or its name") for x in undated[:1]]
    return Series(
        name,
        sources,
        times,
        tuple(notes),
        [names[x.name] for x in sources],
        orbits=[orbit_of(last_name(x.name), x.info.tags.get("", {})) for x in sources],
    )


def series_of_copies(source: Source, count: int) -> Series:
    """One raster as if it had been taken every ten days."""
    moments = [_FIRST_MADE + date * _REVISIT for date in range(count)]
    names = [f"{moment:%Y-%m-%d}.tif" for moment in moments]
    return Series(source.name, [source] * count, Times.of(moments), file_names=names)


def series_of_bands(source: Source, bands: Sequence[int], times: Times | None) -> Series:
    """`bands` are counted from 0. Without `times`, the bands' own names and tags are searched."""
    every = source.info.bands
    times = times or Times.of(
        [next(iter(times_in_tags(x.tags).values()), None) or time_in(x.description) for x in every]
    )
    times = times.only(bands)
    notes = undated_notes(source.name, times)
    return Series(source.name, [band_of(source, x) for x in bands], times, notes, raster=source)


def undated_notes(name: str, times: Times) -> tuple[str, ...]:
    return () if times.days else (_in_order(f"Not every image of {name} has a date"),)


def _in_order(reason: str) -> str:
    return f"{reason}, so the images are taken in the order given, evenly spaced."


def in_natural_order(names: Sequence[str]) -> list[str]:
    """As a person counts: t2 comes before t10."""
    return sorted(names, key=lambda x: re.sub(r"\d+", lambda digits: digits[0].zfill(20), x))


def common_grid(dates: Sequence[Source]) -> tuple[Window, list[Window]]:
    """The bounds that hold all the dates, and where each lies in them."""
    windows = [_window_on(dates[0], date) for date in dates]
    top, left = min(x.top for x in windows), min(x.left for x in windows)
    windows = [x.moved(-top, -left) for x in windows]
    return Window(0, 0, max(x.bottom for x in windows), max(x.right for x in windows)), windows


def _window_on(first: Source, date: Source) -> Window:
    one, other = first.info, date.info
    if reason := _other_bands(one, other):
        raise UsageError(
            f"{date.name} has {reason} {first.name}; give dates with the same bands, stored alike"
        )
    if (window := window_within(one, other)) is None:
        raise off_grid(date.name, first.name)
    return window


def window_within(one: RasterInfo, other: RasterInfo) -> Window | None:
    """Where `other` lies in the pixels of `one`; None unless they are on one lattice."""
    if not (one.place.transform and other.place.transform):
        is_same = one.bounds == other.bounds and not plainly_elsewhere(one, other.place)
        return other.bounds if is_same else None
    return Grid.of(one, "").aligned(Grid.of(other, ""))


def _other_bands(one: RasterInfo, other: RasterInfo) -> str:
    first, second = ([info.bands[x] for x in info.data_bands] for info in (one, other))
    names = [x.description for x in first], [x.description for x in second]
    if len(first) != len(second):
        return f"{len(second)} bands, against {len(first)} in"
    if names[0] != names[1] and sorted(names[0]) == sorted(names[1]):
        return "its bands in another order than"
    if one.dtype != other.dtype:
        return f"{other.dtype} pixels, against {one.dtype} in"
    if [(x.scale, x.offset) for x in first] != [(x.scale, x.offset) for x in second]:
        return "another scale or offset than"
    return ""


def series_of_cube(cube: Cube) -> Series:
    times, is_complex = (
        cube.times,
        any(cube.dataset[x.name].dtype.kind == "c" for x in cube.variables),
    )
    notes = undated_notes(cube.name, times) + (COMPLEX_NOTE,) * is_complex
    return Series(
        cube.name,
        list(map(cube.date, range(len(times.moments)))),
        times,
        notes + cube.notes,
        cube=cube,
        orbits=orbits_along(cube.dataset, cube.time),
    )
