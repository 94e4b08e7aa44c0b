"""Masks of samples that are not to be trusted: rasters, or a product's own quality band."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ...errors import UsageError
from ...geometry import Window
from ..formats.folders import rasters_in
from ..formats.registry import is_folder_of_rasters, open_source
from ..metadata.times import time_in, times_of_bands
from ..source import Source
from ..storage.locations import last_name, normalised
from .dates import Series, band_of, window_within

# From a window's planes and its place to what is distrusted there, as (1 or band, y, x).
Distrust = Callable[[np.ndarray, Window], np.ndarray]
_SCL_DISTRUSTED = (0, 1, 3, 8, 9, 10)  # no data, defective, cloud shadow, cloud (two), cirrus
_QA_DISTRUSTED = 0b11111  # fill, dilated cloud, cirrus, cloud, cloud shadow
_QUALITY_BANDS = {"scl": r"scl|scene classification", "qa_pixel": r"qa pixel"}
_NAME_TAGS = ("long_name", "netcdf_varname", "bandname", "band_name")


@dataclass(frozen=True)
class QualityBand:
    kind: str
    band: int
    files: tuple[str, ...] = ()

    @contextmanager
    def open(self) -> Iterator[Distrust]:
        yield self._distrusted

    def _distrusted(self, planes: np.ndarray, window: Window) -> np.ndarray:
        codes = planes[self.band : self.band + 1]
        if self.kind == "scl":
            return np.isin(codes, _SCL_DISTRUSTED) | np.isnan(codes)
        return np.nan_to_num(codes, nan=1, posinf=1, neginf=1).astype(int) & _QA_DISTRUSTED != 0


@dataclass(frozen=True)
class MaskRaster:
    source: Source
    corner: tuple[int, int]  # of the image, in the mask's pixels
    bands: list[int]  # one for all of the image's chosen bands, or one for each

    @property
    def files(self) -> tuple[str, ...]:
        return self.source.files

    @contextmanager
    def open(self) -> Iterator[Distrust]:
        with self.source.open() as read:
            yield lambda planes, window: read(window.moved(*self.corner))[self.bands] != 0


Mask = QualityBand | MaskRaster


def masks_for(series: Series, mask: str, bands: tuple[int, ...] | None) -> list[Mask]:
    """One for each date. `bands` are those of a date that the run reads, from 1."""
    if mask.lower() in _QUALITY_BANDS:
        return [_quality_band(date, mask.lower()) for date in series.dates]
    location = normalised(mask)
    if is_folder_of_rasters(location):
        sources = list(map(open_source, _matched(series, location)))
    else:
        sources = _by_date(series, open_source(location))
    return [_placed(x, date, bands) for x, date in zip(sources, series.dates, strict=True)]


def _quality_band(date: Source, kind: str) -> QualityBand:
    for index, band in enumerate(date.info.bands):
        names = band.description, *(x for key, x in band.tags.items() if key.lower() in _NAME_TAGS)
        words = re.sub(r"[\W_]+", " ", " ".join(names).lower())
        if re.search(rf"\b({_QUALITY_BANDS[kind]})\b", words):
            return QualityBand(kind, index)
    raise UsageError(
        f"{date.name} has no band or variable named {kind.upper()}; give that band this name, or "
        "give --mask a raster or a folder of them, in which non-zero means do not trust"
    )


def _by_date(series: Series, mask: Source) -> list[Source]:
    """A mask with as many bands as there are dates has one for each, in the same order."""
    count, info = len(series.dates), mask.info
    times = times_of_bands(info)
    if times and all(series.times.moments) and set(series.times.moments) <= set(times.moments):
        if list(times.moments) != list(series.times.moments):
            return [band_of(mask, times.moments.index(x)) for x in series.times.moments]
    elif not times and len(info.bands) == len(series.dates[0].info.bands):
        return [mask] * count
    if len(info.bands) == count:
        return [band_of(mask, date) for date in range(count)]
    return [mask] * count


def _matched(series: Series, folder: str) -> list[str]:
    """Each date's mask has its name, or else its time, or else its day."""
    found = defaultdict(list)
    for file in rasters_in(folder)[0]:
        for key in _keys(file, time_in(last_name(file))):
            found[key].append(file)
    chosen = []
    for date, moment in zip(series.dates, series.times.moments, strict=True):
        is_file = not (series.raster or series.cube)
        keys = _keys(date.name if is_file else "", moment)
        files = next((found[key] for key in keys if key in found), [])
        if len(files) != 1:
            which = date.name + (f" on {moment:%Y-%m-%d}" if moment and not is_file else "")
            raise UsageError(
                f"{folder} has {len(files) or 'no'} masks for {which}; give each image one mask, "
                "with the same name or with the same date in its name"
            )
        chosen.append(files[0])
    return chosen


def _keys(file: str, moment: datetime | None) -> list[object]:
    stem = os.path.splitext(last_name(file))[0]
    plain = re.sub(r"(?i)[-_.]?(cloud[-_]?mask|clouds?|mask)[-_.]?", "", stem)
    return [last_name(file), (stem,), (plain, ""), *((moment, moment.date()) if moment else ())]


def _placed(mask: Source, date: Source, bands: tuple[int, ...] | None) -> MaskRaster:
    window, own, count = window_within(mask.info, date.info), mask.info, len(date.info.bands)
    if window is None or not own.bounds.covers(window):
        raise UsageError(
            f"the mask {mask.name} does not cover {date.name} on the same grid; bring it onto "
            "that grid, as with gdalwarp -r near"
        )
    if len(own.bands) == count > 1:
        return MaskRaster(mask, window[:2], [x - 1 for x in bands or range(1, count + 1)])
    if len(own.data_bands) != 1:
        raise UsageError(
            f"the mask {mask.name} has {len(own.bands)} bands; give it one, or one for each "
            "band or each date of the input"
        )
    return MaskRaster(mask, window[:2], own.data_bands)
