"""Which mask goes with which date. All times are in UTC, but a name may give a local day."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, time, timedelta

from ...errors import UsageError
from ..formats.folders import rasters_in
from ..formats.registry import open_source
from ..metadata.times import time_in, times_of_bands
from ..source import Source, band_of
from ..storage.locations import last_name
from .dates import Series, times_of_files

_FARTHEST_ZONE = timedelta(hours=14)


def masks_in_raster(series: Series, mask: Source) -> list[Source]:
    """One with times is matched by them. Else it has a band for each date, or serves them all."""
    count, info, moments = len(series.dates), mask.info, series.times.moments
    times = times_of_bands(info)
    if times and all(moments) and all(times.moments):
        return [band_of(mask, at) for at in by_time(series, times.moments, mask.name)]
    if len(info.bands) == count and (times or count != len(series.dates[0].info.bands)):
        return [band_of(mask, date) for date in range(count)]
    return [mask] * count


def masks_in_folder(series: Series, folder: str) -> list[Source]:
    """Each date's mask has its name, or else its time."""
    files, named = rasters_in(folder)[0], defaultdict(list)
    for file in files:
        for key in _spellings(file):
            named[key].append(file)
    chosen = [
        next((named[x] for x in _spellings(date.name) if x in named), []) for date in series.dates
    ]
    is_named = bool(series.file_names) or len(series.dates) == 1
    if is_named and all(len(own) == 1 for own in chosen):
        return [open_source(file) for (file,) in chosen]
    masks = list(map(open_source, files))
    known = {at: files.index(own[0]) for at, own in enumerate(chosen) if is_named and len(own) == 1}
    in_names = [time_in(last_name(file)) for file in files]
    moments = (
        in_names if all(in_names) and len(set(in_names)) == len(files) else times_of_files(masks)
    )
    return [masks[at] for at in by_time(series, moments, folder, known)]


def _spellings(file: str) -> list[object]:
    stem = os.path.splitext(last_name(file))[0]
    plain = re.sub(r"(?i)[-_.]?(cloud[-_]?mask|clouds?|mask)[-_.]?", "", stem)
    return [last_name(file), (stem,), (plain, "")]


def by_time(
    series: Series, masks: Sequence[datetime | None], name: str, known: dict[int, int] | None = None
) -> list[int]:
    """For each date the mask of its moment, or else of its day, or else of its day in some zone.

    The last never takes a mask that another date has.
    """
    chosen = dict(known or {})
    timed = {at: x for at, x in enumerate(masks) if x}
    for fits in (_is_same_moment, _is_same_day, _is_in_some_zone):
        taken = set(chosen.values()) if fits is _is_in_some_zone else ()
        for date, moment in enumerate(series.times.moments):
            if moment and date not in chosen:
                found = [at for at, x in timed.items() if at not in taken and fits(moment, x)]
                if len(found) > 1:
                    raise _unmatched(series, date, name, len(found))
                chosen |= {date: found[0]} if found else {}
    for date in sorted(set(range(len(series.dates))) - set(chosen)):
        raise _unmatched(series, date, name, 0)
    return [chosen[date] for date in range(len(series.dates))]


def _is_same_moment(image: datetime, mask: datetime) -> bool:
    return abs(image - mask) < timedelta(seconds=1)


def _is_same_day(image: datetime, mask: datetime) -> bool:
    return image.date() == mask.date()


def _is_in_some_zone(image: datetime, mask: datetime) -> bool:
    """A time of midnight stands for a whole day."""
    days = sum(x.time() == time() for x in (image, mask))
    middles = [x + timedelta(hours=12 * (x.time() == time())) for x in (image, mask)]
    return days < 2 and abs(middles[0] - middles[1]) <= _FARTHEST_ZONE + timedelta(hours=12 * days)


def _unmatched(series: Series, date: int, name: str, count: int) -> UsageError:
    moment, is_file = series.times.moments[date], not (series.raster or series.cube)
    which = series.dates[date].name + (f" on {moment:%Y-%m-%d}" if moment and not is_file else "")
    return UsageError(
        f"{name} has {count or 'no'} masks for {which}; give each image one mask, "
        "with the same name or with the same date in its name"
    )
