"""The sample of a series: the same cells of every date, stored so that any worker can read them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from ...damage.across_dates import MOST_DATES_READ, SeriesSample
from ...engine.job import Job
from ...engine.layer import Layer
from ...engine.scene import Staged
from ...geometry import Tile, TileGrid, Window
from ...priors.images import Cells
from ...raster.info import RasterInfo
from ..survey import CELL, busy_tiles, encoding_of, read_cells, spread_windows
from .stack import Stack

REACH = 64  # the steps of a series look about this far
_DATES_SEARCHED = 8


def pixels_read(side: int, info: RasterInfo) -> int:
    """Of each date that a step is given for a square of this side."""
    return min(info.height, side + 2 * REACH) * min(info.width, side + 2 * REACH)


def sample_bytes(info: RasterInfo, dates: int) -> int:
    """What learning one step holds."""
    count = len(info.data_bands)
    cells = min(_cell_count(count) * CELL**2, info.bounds.snapped(CELL).area)
    return cells * min(count, 8) * min(dates, MOST_DATES_READ) * (np.dtype(info.dtype).itemsize + 1)


def _cell_count(bands: int) -> int:
    return min(max(192 // bands, 24), 64)


def sample_series(stack: Stack, bands: list[int], dates: Sequence[Staged] = ()) -> SeriesSample:
    """Of the stack's dates as they are now, or of another view of them."""
    job, info, dates = stack.job, stack.info, dates or stack.dates
    if not stack.cells:
        # Dates may cover different ground, so the fullest of each stretch of time has a say.
        runs = np.array_split(np.arange(len(dates)), min(_DATES_SEARCHED, len(dates)))
        fullest = [max((dates[x] for x in run), key=lambda x: x.valid_samples) for run in runs]
        (stack.cells,) = stack.estimate([partial(_choose_cells, fullest)])
    rows, columns = stack.cells[0].shape
    grid = TileGrid(Window(0, 0, len(dates) * rows, columns), rows, columns)
    layer = job.layer(2 * len(bands) * len(stack.cells), info.dtype, grid)
    stored = _StoredCells(layer, stack.cells, bands, stack.recent_cells)
    job.run("estimating", stored.write, [_Date(*x) for x in zip(grid, dates, strict=True)])
    counts = np.array([staged.valid_in_bands for staged in dates])[:, bands]
    shares, encoding = counts.mean(axis=1) / info.bounds.area, encoding_of(info)
    encoding = replace(encoding, bands=tuple(encoding.bands[band] for band in bands))
    days, orbits = np.array(stack.days, float), stack.orbits if radar_bands(stack, bands) else ()
    return SeriesSample(days, stored.read, shares, encoding, job.seed, orbits)


def radar_bands(stack: Stack, bands: list[int]) -> list[int]:
    """Those of them that have speckle, or are named as radar."""
    said = encoding_of(stack.info).bands
    speckled = [at for at, x in enumerate(stack.judgements) if x.sar_scale]
    return [x for x in bands if x in speckled or said[x].log_odds()["intensity"] > 2]


def _choose_cells(dates: Sequence[Staged], job: Job) -> list[Window]:
    """Evenly spread cells in which some date has data, in an order fixed by the size and seed."""
    lattice = TileGrid.square(job.grid.bounds, CELL)
    order, count = spread_windows(lattice, job.seed), _cell_count(len(dates[0].valid_in_bands))
    chosen: list[Window] = []
    while len(chosen) < count and (windows := list(islice(order, count))):
        empty = windows
        for staged in dates:
            found = {cell.corners[0] for cell in _cells_with_data(staged, empty)}
            empty = [window for window in empty if window[:2] not in found]
        chosen += [window for window in windows if window not in empty]
    return chosen[:count] or [lattice.full_window(0, 0)]


def _cells_with_data(staged: Staged, windows: list[Window]) -> list[Cells]:
    return read_cells(staged.scene, staged.grid, busy_tiles(staged.grid, staged.tiles), windows)


@dataclass(frozen=True)
class _Date:
    tile: Tile  # of the sample's layer
    staged: Staged

    def __str__(self) -> str:
        return str(self.tile)


@dataclass(frozen=True)
class _StoredCells:
    """A tile for each date. Its planes are each band's cells, and then their validity."""

    layer: Layer
    windows: list[Window]
    bands: list[int]
    recent: dict[tuple[str, int], Cells]  # as neighbouring dates share most of their guides

    def write(self, date: _Date) -> None:
        shape, corners = date.tile.window.shape, [window[:2] for window in self.windows]
        planes = np.zeros((2, len(self.bands), len(corners), *shape), self.layer.dtype)
        for cell in _cells_with_data(date.staged, self.windows):
            valid = cell.valid[self.bands, 0]
            pixels = np.where(valid, cell.pixels[self.bands, 0], 0)
            planes[:, :, corners.index(cell.corners[0])] = pixels, valid
        self.layer.write(date.tile, planes.reshape(-1, *shape))

    def read(self, date: int) -> Cells:
        key = self.layer.url, date
        self.recent[key] = cells = self.recent.pop(key, None) or self._decoded(date)
        for stale in list(self.recent)[:-MOST_DATES_READ]:
            self.recent.pop(stale, None)
        return cells

    def _decoded(self, date: int) -> Cells:
        planes = self.layer.read(self.layer.grid.tile(date, 0).window)
        pixels, valid = planes.reshape(2, len(self.bands), -1, *planes.shape[1:])
        return Cells(pixels.copy(), valid != 0, tuple(window[:2] for window in self.windows))
