"""What a run reads: one raster or the dates of a series, with the chosen bands and any mask."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.layer import Planes, View
from ..engine.scene import Staged, StagedSeries
from ..errors import UsageError
from ..geometry import TileGrid, Window
from ..methods.base import Method
from ..raster.info import RasterInfo
from ..raster.metadata.times import times_of_bands
from ..raster.selection import Selection
from ..raster.series.dates import Series, common_grid, series_of_bands
from ..raster.series.framing import Frame, Framed
from ..raster.series.masks import Mask
from ..raster.series.of_products import stacked
from ..raster.series.schedule import DAY, Schedule
from ..raster.source import Source
from ..raster.storage.locations import is_web, normalised
from .masking import find_masks
from .run_options import RunOptions

_AS_BANDS = (
    "An option has a value for each date, so the dates are restored as the bands of one image; "
    "give it one value to restore them as a series."
)


class Inputs:
    """`chosen` are the dates as the outputs hold them, and `dates` as the methods see them."""

    def __init__(self, given: Source | Series, method: Method, options: RunOptions) -> None:
        reading = method.how_to_read()
        self.whole: Selection | None = None  # the one raster that the result is, if it is one
        if raster := given if isinstance(given, Source) else given.raster:
            self.whole = Selection(raster, options.bands, options.nodata)
        if isinstance(given, Source) and self.whole:
            given = _as_series(self.whole, method)
        assert isinstance(given, Series)
        self.series, bands = given, None if given.raster else options.bands
        if self.whole and not given.raster:
            self.chosen = [self.whole]
        else:
            self.chosen = [Selection(date, bands, options.nodata) for date in given.dates]
        self.bands = (self.whole or self.chosen[0]).numbers
        if reading.max_days is not None and (len(self.chosen) == 1 or not given.times.days):
            raise UsageError(
                f"--max-days needs a series with dates, which {given.name} is not; drop it, or "
                "give --series=True and images that have their dates in their names or tags"
            )
        self.days = given.times.days or list(map(float, range(len(self.chosen))))
        bounds, self.windows = common_grid(self.chosen)
        masks, mask_notes = find_masks(given, self.chosen, reading)
        self.mask_files = _unique([x.files for x in masks if x])
        self.schedule: Schedule | None = None
        if reading.has_schedule:
            self.schedule = Schedule.of(given, reading.every, reading.between, reading.max_days)
        frame = partial(
            _framed, bounds, (reading.distrusts or bool(reading.every)) and len(self.chosen) > 1
        )
        self.dates = list(map(frame, self.chosen, self.windows, masks))
        self.name, self.info = given.name, max((x.info for x in self.dates), key=lambda x: x.planes)
        like = [normalised(options.like)] if options.like else []
        self.files = _unique([*(date.files for date in self.dates), like])
        # A catalogue's files on the web cannot be watched, but they last as long as its items do.
        sources = [*given.dates, *(x.source for mask in masks if mask for x in mask.layers)]
        self.vouched_for = {y for x in sources if x and x.is_joined for y in x.files if is_web(y)}
        described = [self.whole] if self.whole else self.chosen
        self.notes = _unique(
            [given.notes, *(x.notes for x in described), mask_notes, _spared_note(self.dates[0])]
        )
        self.labels, self.orbits = given.labels, list(given.orbits)
        self.named = [x.name for x in self.dates if x.files and not x.source.is_joined]
        if self.schedule:
            self.keep(self.schedule.read)

    def keep(self, dates: Sequence[int]) -> None:
        """Leave the others out of all that goes by date, except `series`."""
        for name in ("chosen", "dates", "windows", "days", "labels", "orbits"):
            if every := getattr(self, name):
                setattr(self, name, [every[at] for at in dates])

    @property
    def likeliest(self) -> int:
        """The date that a period is stored like: one that has a way to mark missing data."""
        ways = [(x.info.masks, x.info.nodata is not None) for x in self.chosen]
        return ways.index(max(ways))

    def as_staged(self, staged: Sequence[Staged]) -> StagedSeries:
        series = StagedSeries(staged, self.days, self.windows, self.labels, self.orbits)
        if not self.schedule:
            return series
        origin, days = self.series.times.moments[0], self.series.times.days
        assert origin and days
        periods = [
            (days[0] + (start - origin) / DAY, days[0] + (stop - origin) / DAY, f"{start:%Y-%m-%d}")
            for start, stop in self.schedule.periods
        ]
        return replace(series, written=self.schedule.written, periods=periods, like=self.likeliest)

    def own(self, date: int, layer: Planes) -> Planes:
        """A date's staged or restored planes, as its own raster has them."""
        source = self.dates[date]
        if not isinstance(source, Framed):
            return layer
        own = source.frame.own
        grid = TileGrid(own.bounds, layer.grid.rows, layer.grid.columns)
        return View(layer.url, grid, own.planes, partial(_read_unframed, layer, source.frame))

    def cropped(self, date: int, layer: Planes) -> Planes:
        """The part of planes on the grid of the series that a date's own raster covers."""
        grid = TileGrid(self.chosen[date].info.bounds, layer.grid.rows, layer.grid.columns)
        return View(layer.url, grid, layer.planes, partial(_read_moved, layer, self.windows[date]))

    @staticmethod
    def stacked(layers: Sequence[Planes], info: RasterInfo) -> Planes:
        """The dates' planes as those of one raster without masks."""
        if len(layers) == 1:
            return layers[0]
        return View(layers[0].url, layers[0].grid, info.planes, partial(_read_stacked, layers))

    def joined(self, layers: Sequence[Planes]) -> Planes:
        """The planes of `whole`, from those of each date as its own raster has them."""
        assert self.whole
        if not self.series.raster:
            return layers[0]
        info = self.whole.info
        return View(layers[0].url, layers[0].grid, info.planes, partial(_read_all, layers, info))


def _unique(groups: Sequence[Sequence[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item for group in groups for item in group))


def _as_series(chosen: Selection, method: Method) -> Series:
    source, reading, bands = chosen.source, method.how_to_read(), chosen.numbers
    if source.is_joined:
        return Series.of_one(source)
    times, count = times_of_bands(source.info), len(chosen.info.bands)
    # An option with a value for each band shows that the caller takes the dates for bands.
    by_band = any(isinstance(x, tuple) for x in method.given_options("per_band").values())
    is_series = reading.series or (reading.time_axis and times is not None and not by_band)
    if reading.series and not reading.has_schedule and (count == 1 or source.info.alpha_bands):
        raise UsageError(
            f"--series=True needs several dates, and {source.name} is one image; give a folder or "
            "a list of rasters, and a folder for the results"
        )
    if not is_series or count == 1 or source.info.alpha_bands:
        is_passed_over = reading.time_axis and times is not None and by_band
        return replace(Series.of_one(source), notes=(_AS_BANDS,) * is_passed_over)
    return series_of_bands(source, [x - 1 for x in bands or range(1, count + 1)], times)


def _framed(
    bounds: Window,
    always: bool,
    date: Selection,
    window: Window,
    mask: Mask | None,
) -> Selection:
    if mask is None and window == bounds and not always:
        return date
    from ..methods.survey import quality_bands  # it loads the models of damage, which is slow

    info, numbers = date.info, date.numbers or range(1, len(date.info.bands) + 1)
    own = [at for at, number in enumerate(numbers) if mask and number - 1 in mask.own_bands]
    spared = sorted({*quality_bands(info), *own})
    if len(spared) == len(info.data_bands):  # then they are what is restored
        return Framed(date, Frame(info, window, mask, own), bounds)
    return Framed(date, Frame(info, window, mask, spared), bounds, own)


def _spared_note(date: Selection) -> tuple[str, ...]:
    if not (isinstance(date, Framed) and date.frame.mask and date.frame.spared):
        return ()
    names = (date.info.bands[at].description or f"band {at + 1}" for at in date.frame.spared)
    return (f"The mask is not applied to what describes the images: {', '.join(names)}.",)


def _read_moved(layer: Planes, place: Window, window: Window) -> np.ndarray:
    return layer.read(window.moved(place.top, place.left))


def _read_stacked(layers: Sequence[Planes], window: Window) -> np.ndarray:
    return np.concatenate([layer.read(window) for layer in layers])


def _read_unframed(layer: Planes, frame: Frame, window: Window) -> np.ndarray:
    return frame.unframed(_read_moved(layer, frame.window, window))


def _read_all(layers: Sequence[Planes], info: RasterInfo, window: Window) -> np.ndarray:
    return stacked([x.read(window) for x in layers], len(info.bands) // len(layers), info.masks)
