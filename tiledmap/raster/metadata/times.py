"""When an image was taken, from its tags, its name, or its place along a time axis."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..info import RasterInfo
from . import cf, cf_labels

_YEAR = r"(?P<year>19[6-9]\d|20\d\d)"
_CLOCK = (
    r"(?:[T _]?(?P<hour>[01]\d|2[0-3])(?P<colon>[:-]?)(?P<minute>[0-5]\d)"
    r"(?P=colon)(?P<second>[0-5]\d))?"
)
_DAY = rf"{_YEAR}(?P<mark>[-_.:/]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d){_CLOCK}(?!\d)"
# Products name the day of acquisition before that of processing, so the first match counts.
_SPELLINGS = (
    rf"_V{_DAY}",  # except Sentinel-2's long names, which mark it with a V
    rf"^L[COTEM]\d{{7}}{_YEAR}(?P<ordinal>\d{{3}})[A-Z]{{3}}",  # a Landsat scene identifier
    rf"(?:\bA|_A|doy){_YEAR}(?P<ordinal>\d{{3}})(?!\d)",  # MODIS and VIIRS
    rf"(?<!\d){_DAY}",  # Sentinel, Landsat, OPERA and ISO 8601
    rf"(?<!\d){_YEAR}(?P<ordinal>\d{{3}}){_CLOCK}(?!\d)",  # Harmonized Landsat and Sentinel
    rf"(?<!\d){_YEAR}[-_](?P<month>\d\d)(?!\d)",  # a monthly composite
)
# TIFFTAG_DATETIME is not among these, as it mostly tells when the file was written.
_TAGS = re.compile(
    r"acquisition(start)?(date|time|datetime)|dateacquired|sensing(start)?(date|time)"
    r"|productstarttime|zerodopplerstarttime|rangebeginningdate|(ncglobal)?timecoveragestart"
    r"|(start)?(datetime|date|time)"
)
_ZONE = re.compile(r"(?:\.\d+)? ?([-+])(0\d|1[0-4])(?::?([0-5]\d))?(?!\d)")
_AXIS_NAMES = re.compile(r"(?i)t|(\w+_)?(time|date|datetime|day)s?")
_IN_A_DAY = {"day": 1, "hour": 24, "minute": 1440, "second": 86_400}
_IN_A_DAY |= {"millisecond": 864 * 10**5, "microsecond": 864 * 10**8, "nanosecond": 864 * 10**11}


@dataclass(frozen=True)
class Times:
    """Of each date of a series, in the order in which the dates are stored."""

    moments: Sequence[datetime | None]
    days: Sequence[float] | None  # since any origin; None unless all of them are known

    @classmethod
    def of(cls, moments: Sequence[datetime | None]) -> Times:
        known = [moment for moment in moments if moment]
        days = [(moment - known[0]) / timedelta(1) for moment in known]
        return cls(moments, days if len(known) == len(moments) else None)

    def only(self, dates: Sequence[int]) -> Times:
        return Times([self.moments[i] for i in dates], self.days and [self.days[i] for i in dates])


def time_in(text: str) -> datetime | None:
    return next((moment for _, moment in times_in(text)), None)


def times_in(text: str) -> Iterator[tuple[tuple[int, int], datetime]]:
    """In UTC, the likeliest first. With each come the numbers of its spelling and of its match."""
    for kind, spelling in enumerate(_SPELLINGS):
        for at, found in enumerate(re.finditer(spelling, text, re.IGNORECASE)):
            parts = {k: int(x) for k, x in found.groupdict().items() if x and x.isdigit()}
            later = timedelta(parts.pop("ordinal", 1) - 1)
            with suppress(ValueError):
                moment = datetime(**{"month": 1, "day": 1} | parts) + later  # type: ignore[arg-type]
                if moment.year == parts["year"]:
                    yield (kind, at), moment - _zone(found)


def _zone(time: re.Match[str]) -> timedelta:
    """How far ahead of UTC it says that it is. After a clock without colons, digits are no zone."""
    zone = _ZONE.match(time.string, time.end())
    if not (zone and time.groupdict().get("hour") and (":" in time[0] or zone[1] == "+")):
        return timedelta()
    return timedelta(hours=int(zone[2]), minutes=int(zone[3] or 0)) * int(f"{zone[1]}1")


def times_in_tags(*holders: Mapping[str, str]) -> dict[str, datetime]:
    """By their keys, in lower case."""
    keys = ((re.sub(r"[^a-z]", "", key.lower()), x) for tags in holders for key, x in tags.items())
    found: dict[str, datetime] = {}
    for key, text in keys:
        if _TAGS.fullmatch(key) and (moment := time_in(text)):
            found.setdefault(key, moment)
    return found


def is_time_axis(name: str, dtype: Any, attributes: cf.Attributes) -> bool:
    """`dtype` and `attributes` are those of the axis's coordinate."""
    is_declared = attributes.get("axis") == "T" or attributes.get("standard_name") == "time"
    counts_time = " since " in str(attributes.get("units")) or str(dtype).startswith("datetime")
    return is_declared or counts_time or bool(_AXIS_NAMES.fullmatch(name))


def times_along(values: np.ndarray, attributes: cf.Attributes) -> Times:
    """From a coordinate, whether it is decoded, text, or numbers in any of CF's calendars."""
    if values.dtype.kind == "M":
        return Times.of(values.astype("datetime64[us]").tolist())
    if values.dtype.kind not in "iuf":
        return Times.of([time_in(str(value)) for value in values])
    tags = cf_labels.coordinate_tags("time", cf_labels.coordinate(values, attributes) or {})
    if all(tag.keys() == {"time"} for tag in tags) and "units" in attributes:
        return Times.of([time_in_utc(tag["time"]) for tag in tags])
    unit = cf_labels.time_unit(str(attributes.get("units")).partition(" ")[0])
    if unit in _IN_A_DAY and np.isfinite(values).all():
        return Times([None] * len(values), (values / _IN_A_DAY[unit]).tolist())
    return Times.of([time_in(str(value)) for value in values])


def time_in_utc(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=None) - (moment.utcoffset() or timedelta())


def times_of_bands(info: RasterInfo) -> Times | None:
    """None unless the raster says that its bands run along time."""
    tags, count = info.tags.get("", {}), len(info.bands)
    if info.axis:
        name = info.axis["name"]
        entry = info.axis["coordinates"].get(name)
        if not entry:
            return Times.of([None] * count) if is_time_axis(name, None, {}) else None
        values, attributes = cf_labels.coordinate_values(entry), entry["attributes"]
    else:  # GDAL spells a netCDF's further axes as tags
        name = tags.get("NETCDF_DIM_EXTRA", "").strip("{}")
        values = np.array(cf.numbers(tags.get(f"NETCDF_DIM_{name}_VALUES")))
        attributes = {k.partition("#")[2]: x for k, x in tags.items() if k.startswith(f"{name}#")}
    if len(values) == count and is_time_axis(name, values.dtype, attributes):
        return times_along(values, attributes)
    return None
