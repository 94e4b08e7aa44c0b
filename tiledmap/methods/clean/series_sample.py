"""The sample of a series: the same cells of every date, read when they are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice

import numpy as np

from ...damage.across_dates import MOST_DATES_READ, SeriesSample
from ...engine.job import Job
from ...engine.scene import Staged, StagedSeries
from ...geometry import TileGrid, Window
from ...priors.images import Cells
from ..survey import CELL, busy_tiles, encoding_of, read_cells, spread_windows

DATES_KEPT = MOST_DATES_READ + 8  # what a few steps for neighbouring dates read between them
_DATES_SEARCHED = 8


def cell_count(bands: int) -> int:
    return min(max(192 // bands, 24), 64)


def fullest_dates(dates: Sequence[Staged], count: int) -> list[int]:
    """Of the dates with nearly the most valid samples, `count` that are spread over the series."""
    valid = np.array([staged.valid_samples for staged in dates])
    least = min(0.9 * valid.max(), max(np.sort(valid)[-count:][0], 0.5 * valid.max()))
    full = np.flatnonzero(valid >= least)
    return sorted({int(full[(2 * n + 1) * len(full) // (2 * count)]) for n in range(count)})


def choose_cells(job: Job, series: StagedSeries, count: int) -> list[Window]:
    """Evenly spread cells in which some date has data, in an order fixed by the size and seed."""
    dates, order = series.dates, spread_windows(TileGrid.square(job.grid.bounds, CELL), job.seed)
    # Dates may cover different parts of the grid, so the fullest of each stretch of time has a say.
    stretches = np.array_split(np.arange(len(dates)), min(_DATES_SEARCHED, len(dates)))
    searched = [max((dates[x] for x in run), key=lambda x: x.valid_samples) for run in stretches]
    chosen: list[Window] = []
    while len(chosen) < count and (windows := list(islice(order, count))):
        empty = windows
        for staged in searched:
            found = {cell.corners[0] for cell in _cells_with_data(staged, empty)}
            empty = [window for window in empty if window[:2] not in found]
        chosen += [window for window in windows if window not in empty]
    return chosen[:count] or [TileGrid.square(job.grid.bounds, CELL).full_window(0, 0)]


def _cells_with_data(staged: Staged, windows: list[Window]) -> list[Cells]:
    return read_cells(staged.scene, staged.grid, busy_tiles(staged.grid, staged.tiles), windows)


def sample_series(
    job: Job, windows: list[Window], series: StagedSeries, bands: list[int]
) -> SeriesSample:
    info, corners = series.dates[0].scene.info, tuple(window[:2] for window in windows)

    @lru_cache(DATES_KEPT)
    def cells(date: int) -> Cells:
        shape = (len(bands), len(windows), *windows[0].shape)
        pixels, valid = np.zeros(shape, info.dtype), np.zeros(shape, bool)
        for cell in _cells_with_data(series.dates[date], windows):
            at = corners.index(cell.corners[0])
            valid[:, at] = cell.valid[bands, 0]
            pixels[:, at] = np.where(valid[:, at], cell.pixels[bands, 0], 0)
        return Cells(pixels, valid, corners)

    counts = np.array([staged.valid_in_bands for staged in series.dates])[:, bands]
    shares, encoding = counts.mean(axis=1) / info.bounds.area, encoding_of(info)
    encoding = replace(encoding, bands=tuple(encoding.bands[band] for band in bands))
    return SeriesSample(np.array(series.days, float), cells, shares, encoding, job.seed)
