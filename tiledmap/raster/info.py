"""Everything about a raster except its pixels, in values that JSON can hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import UsageError
from ..geometry import Window

# A mosaic of the globe at 10 m has 4 million columns, and 40 years of days make 15,000 bands.
LONGEST_SIDE = 10_000_000
MOST_BANDS = 20_000
ROLE_TAG = "TILEDMAP_ROLE"  # by which a source declares what a band is


def check_size(height: int, width: int, count: int) -> None:
    """Call it before anything is made for each band."""
    if max(height, width) > LONGEST_SIDE:
        raise UsageError(
            f"the raster is {width:,} x {height:,} pixels, and the limit is {LONGEST_SIDE:,} "
            "a side; check its header, or cut it into parts"
        )
    if count > MOST_BANDS:
        raise UsageError(
            f"the raster has {count:,} bands, and the limit is {MOST_BANDS:,}; "
            "check its header and the order of its axes, or cut it into parts"
        )


def is_document(domain: str) -> bool:
    """Such a domain of tags holds one text, here under the domain's own name."""
    return domain.startswith(("xml:", "json:"))


@dataclass(frozen=True)
class Band:
    colour: str = "undefined"  # a name of GDAL's colour interpretations
    description: str = ""
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    palette: Sequence[Sequence[int]] = ()
    # The least and the greatest measurement, in stored units. Other values are flags.
    valid_range: Sequence[float] | None = None
    domains: dict[str, dict[str, str]] = field(default_factory=dict)  # tags of other domains
    categories: Sequence[str] = ()  # the name of each class, by its value
    attribute_table: str = ""  # in GDAL's XML
    nodata: float | None = None  # only where the bands differ in it, and so the raster has none
    missing_values: Sequence[float] = ()  # those that its tags declare, beside nodata


@dataclass(frozen=True)
class Georeferencing:
    crs: str | None = None
    transform: Sequence[float] | None = None  # a, b, c, d, e, f of the affine map
    gcps: Sequence[dict[str, Any]] = ()
    gcp_crs: str | None = None
    rpcs: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.crs or self.transform or self.gcps or self.rpcs)


@dataclass(frozen=True)
class RasterInfo:
    """Pixels travel as *planes*: the bands, then `masks` planes that are 0 where there is no data.

    `masks` is 0, 1 for a mask shared by all bands, or the number of bands.
    """

    height: int
    width: int
    dtype: str
    bands: tuple[Band, ...]
    nodata: float | None = None
    masks: int = 0
    maximum: int | None = None  # Netpbm's maxval, or what NBITS allows
    nbits: int | None = None
    plain_text: bool = False
    place: Georeferencing = Georeferencing()
    tags: dict[str, dict[str, str]] = field(default_factory=dict)  # by domain; "" is the default
    other_nodata: Sequence[float] = ()  # as CF's missing_value beside _FillValue
    # What the bands of a labelled cube run along: {"name": str, "coordinates": {name:
    # {"values": one for each band, "dtype": str, "attributes": dict}}}.
    axis: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        check_size(self.height, self.width, len(self.bands))

    @property
    def bounds(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def trust_planes(self) -> int:
        """Further planes, which only a date in a frame has; see `trust.py`."""
        return 0

    @property
    def planes(self) -> int:
        return len(self.bands) + self.masks + self.trust_planes

    @property
    def pixel_bytes(self) -> int:
        return self.planes * np.dtype(self.dtype).itemsize

    @cached_property
    def data_bands(self) -> list[int]:
        return [index for index, band in enumerate(self.bands) if band.colour != "alpha"]

    @cached_property
    def alpha_bands(self) -> list[int]:
        return [index for index, band in enumerate(self.bands) if band.colour == "alpha"]

    @cached_property
    def has_palette(self) -> bool:
        return any(band.palette for band in self.bands)

    @cached_property
    def has_nodata_by_band(self) -> bool:
        return any(band.nodata is not None for band in self.bands)

    @property
    def is_integer(self) -> bool:
        return np.dtype(self.dtype).kind in "iu"

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that the raster can store."""
        if not self.is_integer:
            largest = float(np.finfo("float16" if self.nbits == 16 else self.dtype).max)
            return -largest, largest
        span = np.iinfo(self.dtype)
        return span.min, span.max if self.maximum is None else self.maximum

    @property
    def bit_depth(self) -> int:
        return self.maximum.bit_length() if self.maximum else 8 * np.dtype(self.dtype).itemsize

    def markers(self, band: Band) -> list[float]:
        """The values that mark missing data in a band, apart from NaN, which always does."""
        values = self.nodata, band.nodata, *self.other_nodata, *band.missing_values
        return [value for value in values if value is not None and not math.isnan(value)]

    def data_range(self, band: Band) -> tuple[float, float]:
        """The least and the greatest value that is a measurement in a band, as it is stored."""
        low, high = self.limits
        if band.valid_range is None:
            return low, high
        low, high = (min(max(end, low), high) for end in band.valid_range)
        if self.is_integer:
            return math.ceil(low), math.floor(high)
        stored = np.dtype(self.dtype).type
        return float(stored(low)), float(stored(high))

    def can_store(self, value: float) -> bool:
        if not self.is_integer:
            largest = float(np.finfo(self.dtype).max) * (1 + 1e-7)
            return not math.isfinite(value) or abs(value) <= largest
        span = np.iinfo(self.dtype)
        return span.min <= value <= span.max and value == int(value)

    def with_nodata(self, nodata: float) -> RasterInfo:
        if not self.can_store(nodata):
            raise UsageError(f"--nodata {nodata:g} is not a {self.dtype} value; give one that is")
        return replace(self, nodata=nodata, bands=self._bands_without_nodata())

    def with_shared_nodata(self) -> RasterInfo:
        """The bands' own nodata as the raster's, if they agree on it."""
        values = [self.bands[band].nodata for band in self.data_bands]
        if self.nodata is not None or len(set(map(str, values))) != 1:  # as text, NaN equals NaN
            return self
        return replace(self, nodata=values[0], bands=self._bands_without_nodata())

    def _bands_without_nodata(self) -> tuple[Band, ...]:
        return tuple(x if x.nodata is None else replace(x, nodata=None) for x in self.bands)

    def with_declared_nodata(self, nodata: Any) -> RasterInfo:
        """From an attribute, which counts only if it is a value that a sample can have."""
        try:
            value = float(nodata)
            if self.is_integer and isinstance(nodata, int | np.integer) and abs(value) >= 2**53:
                value = int(nodata)  # a float has too few digits
        except (TypeError, ValueError, OverflowError):
            return self
        return replace(self, nodata=value) if self.can_store(value) else self

    def with_tags(self, tags: dict[str, str]) -> RasterInfo:
        return replace(self, tags={**self.tags, "": {**self.tags.get("", {}), **tags}})

    def companion(self, description: str) -> RasterInfo:
        """A float raster on the same grid, with one band of measurements for each data band."""
        bands = tuple(Band(description=description) for _ in self.data_bands)
        registration = {k: v for k, v in self.tags.get("", {}).items() if k == "AREA_OR_POINT"}
        shape = self.height, self.width
        tags = {"": registration}
        return RasterInfo(*shape, "float32", bands, math.nan, place=self.place, tags=tags)
