"""Applying the steps of a series. A task is one step on one tile, however long the series is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...damage.across_dates import SeriesStep
from ...engine.executor import Task
from ...engine.job import Deferred, Job, total
from ...engine.process import one_blas_thread
from ...engine.scene import Scene, StagedSeries
from ...geometry import Tile, TileGrid, Window
from ...priors.images import Bands, some_bands
from ...raster.patch import Patch

PIECE = 256  # a step is given no more than this at a time, unless it has blocks of its own
FILL_BLOCK = 512  # the side of the blocks on which holes are solved for
_STEPS_HELD = 8  # are learned and applied before the next ones are learned
Learner = Callable[[list[int]], SeriesStep | None]


@dataclass(frozen=True)
class Pass:
    """One kind of step over the whole series, for a few bands."""

    bands: list[int]
    groups: list[list[int]]  # the dates that each step writes
    learn: Learner
    fills: bool


def apply(job: Job, series: StagedSeries, work: Pass) -> StagedSeries:
    """The series with new scenes for the dates that were written. Steps read only the old ones."""
    dates, starts = list(series.dates), range(0, len(work.groups), _STEPS_HELD)
    busy = sorted({tile for staged in dates for tile in staged.tiles})
    # A block is solved whole, so smaller tiles would each solve it again.
    grid = TileGrid.square(job.grid.bounds, FILL_BLOCK) if work.fills else job.grid
    tiles = sorted({tile for own in busy for tile in grid.touching(own.window)})
    for number, start in enumerate(starts):
        groups = work.groups[start : start + _STEPS_HELD]
        for date in (date for group in groups for date in group):
            scene = dates[date].scene.successor(job, grid, tiles=tiles)
            dates[date] = replace(dates[date], scene=scene, tiles=busy)
        targets = [{date: dates[date].scene for date in group} for group in groups]
        task = Deferred(partial(_learn_task, job, series, work, targets))
        items = [_Item(step, tile) for step in range(len(groups)) for tile in tiles]
        filled = job.run("restoring", task, items, step=(number, len(starts)))
        for item, counts in zip(items, filled, strict=True) if work.fills else ():
            date = groups[item.step][0]  # a step that fills writes one date
            valid = total([list(dates[date].valid_in_bands), counts])
            dates[date] = replace(dates[date], valid_in_bands=valid)
    return replace(series, dates=dates)


@dataclass(frozen=True)
class _Item:
    step: int
    tile: Tile

    def __str__(self) -> str:
        return f"{self.step}-{self.tile}"


def _learn_task(
    job: Job, series: StagedSeries, work: Pass, targets: list[dict[int, Scene]]
) -> Task:
    def learn(index: int) -> _Application:
        written = targets[index]
        step = work.learn(list(written))
        scenes = {date: series.dates[date].scene for date in (step.reads if step else written)}
        extent = series.windows[min(written)] if work.fills else None
        return _Application(step, work.bands, scenes, written, extent)

    with one_blas_thread():
        return partial(_run_item, job.compute_here("estimating", learn, len(targets)))


def _run_item(applications: Sequence[_Application], item: _Item) -> np.ndarray:
    with one_blas_thread():
        return applications[item.step](item.tile)


@dataclass(frozen=True)
class _Application:
    step: SeriesStep | None
    bands: list[int]
    scenes: dict[int, Scene]
    targets: dict[int, Scene]
    extent: Window | None  # within which missing samples are filled, if any are

    def __call__(self, tile: Tile) -> np.ndarray:
        """Writes the tile of each target, and counts the samples filled in each band."""
        cores = {date: self.scenes[date].read(tile.window) for date in self.targets}
        variances = {date: self.scenes[date].read_variance(tile.window) for date in self.targets}
        filled = np.zeros(len(next(iter(cores.values())).pixels), int)
        for block in self._blocks(tile) if self.step else ():
            parts = {date: core.cropped(block & tile.window) for date, core in cores.items()}
            if any(self._wanted(part).any() for part in parts.values()):
                for date, result in self._solve(block, block & tile.window).items():
                    filled += self._store(parts[date], result)
                    if (variance := variances[date]) is not None and result.variance is not None:
                        part = (block & tile.window).inside(tile.window)
                        variance[part][self.bands] = result.variance
        for date, target in self.targets.items():
            target.write(tile, cores[date].planes, variances[date])
        return filled

    def _blocks(self, tile: Tile) -> list[Window]:
        assert self.step
        bounds = next(iter(self.scenes.values())).info.bounds if self.step.block else tile.window
        grid = TileGrid.square(bounds, self.step.block or PIECE)
        return [block.window for block in grid.touching(tile.window)]

    def _wanted(self, patch: Patch) -> np.ndarray:
        """The samples of a written date that the step may change."""
        if self.extent is None:
            return patch.valid[self.bands]
        gaps, part = np.zeros_like(patch.valid), patch.window & self.extent
        if part.area:
            gaps[part.inside(patch.window)] = True
        return (gaps & ~patch.valid & ~patch.flagged)[self.bands]

    def _solve(self, block: Window, part: Window) -> dict[int, Bands]:
        assert self.step
        given = []
        for date in self.step.reads:
            scene = self.scenes[date]
            window = block.grown(self.step.reach) & scene.info.bounds
            patch = scene.read(window)
            gaps = self._wanted(patch) if self.extent and date in self.targets else None
            variance = scene.read_variance(window) if date in self.targets else None
            pixels, valid = patch.pixels[self.bands], patch.valid[self.bands]
            data = Bands.of(pixels, valid, some_bands(variance, self.bands))
            given.append(replace(data, gaps=gaps, corner=window[:2]))
        results = zip(self.step.writes, self.step(given), strict=True)
        return {date: result.cropped(part.inside(window)) for date, result in results}

    def _store(self, part: Patch, result: Bands) -> np.ndarray:
        """Writes into the planes of `part`, which are a view of its tile's."""
        values, known = list(part.pixels), np.zeros_like(part.valid)
        usable = self._wanted(part) & result.valid & np.isfinite(result.values)
        for band, new, where in zip(self.bands, result.values, usable, strict=True):
            values[band], known[band] = np.where(where, new, values[band]), where
        filled = known if self.extent else None
        planes = part.with_values(values, filled)
        # Only what the step gave is stored, so all else keeps every bit.
        for band, index in enumerate(part.info.data_bands):
            np.copyto(planes[index], part.planes[index], where=~known[band])
        part.planes[...] = planes
        gained = Patch(part.info, part.window, planes).valid & ~part.valid
        return np.array([np.count_nonzero(band) for band in gained])
