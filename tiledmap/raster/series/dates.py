"""A time series as an input: a list of rasters, or one raster whose bands are dates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from ...errors import UsageError
from ...geometry import Window
from ..formats.folders import output_names
from ..info import RasterInfo
from ..metadata.times import Times, time_in, time_in_tags
from ..provenance import plainly_elsewhere
from ..source import COMPLEX_NOTE, ArraySource, Reader, Source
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
    raster: Source | None = None  # each date is a band of this
    cube: Cube | None = None

    @property
    def labels(self) -> list[str]:
        """Of each date: its day, or else its file's name or its number."""
        plain = self.file_names or [str(at + 1) for at in range(len(self.dates))]
        pairs = zip(self.times.moments, plain, strict=True)
        return [f"{moment:%Y-%m-%d}" if moment else name for moment, name in pairs]

    @classmethod
    def of_one(cls, source: Source) -> Series:
        return cls(source.name, [source], Times([time_of(source)], [0.0]))


def time_of(source: Source) -> datetime | None:
    info = source.info
    holders = info.tags.get("", {}), info.tags.get("IMAGERY", {}), info.bands[0].tags
    return time_in_tags(*holders) or time_in(last_name(source.name))


def series_of_files(name: str, sources: Sequence[Source]) -> Series:
    times, names = Times.of(list(map(time_of, sources))), output_names([x.name for x in sources])
    undated = [x.name for x, moment in zip(sources, times.moments, strict=True) if not moment]
    notes = [_in_order(f"{x} has no date in its tags or its name") for x in undated[:1]]
    return Series(name, sources, times, tuple(notes), [names[x.name] for x in sources])


def series_of_copies(source: Source, count: int) -> Series:
    """One raster as if it had been taken every ten days."""
    moments = [_FIRST_MADE + date * _REVISIT for date in range(count)]
    names = [f"{moment:%Y-%m-%d}.tif" for moment in moments]
    return Series(source.name, [source] * count, Times.of(moments), file_names=names)


def series_of_bands(source: Source, bands: Sequence[int], times: Times | None) -> Series:
    """`bands` are counted from 0. Without `times`, the bands' own names and tags are searched."""
    every = source.info.bands
    times = times or Times.of([time_in_tags(x.tags) or time_in(x.description) for x in every])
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


def band_of(source: Source, band: int) -> Source:
    whole = source.info
    info = replace(whole, bands=(whole.bands[band],), masks=min(whole.masks, 1), axis=None)
    if not isinstance(source, ArraySource):
        return _OneBand(source, band, info)
    part = ArraySource(source.array[band : band + 1])
    part.info = info
    return part


class _OneBand(Source):
    def __init__(self, source: Source, band: int, info: RasterInfo) -> None:
        self.whole, self.band, self.info = source, band, info
        self.name, self.layout, self.files = source.name, source.layout, source.files

    def open(self) -> AbstractContextManager[Reader]:
        return self.whole.open_band(self.band)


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
        raise UsageError(
            f"{date.name} is not on the grid of {first.name}; bring the dates onto one grid, "
            "as with gdalwarp -t_srs CRS -tr XRES YRES -tap"
        )
    return window


def window_within(one: RasterInfo, other: RasterInfo) -> Window | None:
    """Where `other` lies in the pixels of `one`; None unless they are on one lattice."""
    if not (one.place.transform and other.place.transform):
        is_same = one.bounds == other.bounds and not plainly_elsewhere(one, other.place)
        return other.bounds if is_same else None
    first, second = (np.reshape(x.place.transform or (), (2, 3)) for x in (one, other))
    shift = np.linalg.lstsq(first[:, :2], second[:, 2] - first[:, 2])[0].round()
    first = np.column_stack([first[:, :2], first @ (*shift, 1)])
    expected = replace(one.place, transform=first.ravel().tolist())
    if plainly_elsewhere(other, expected):
        return None
    return other.bounds.moved(int(shift[1]), int(shift[0]))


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
        cube.name, list(map(cube.date, range(len(times.moments)))), times, notes, cube=cube
    )
