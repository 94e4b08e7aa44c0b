"""The round that settles each cell's state, and reading those states back as pixels.

The field is solved on blocks fixed to the raster, for runs of dates fixed to the series, and each
task sees a margin of both. So tiles change nothing, and memory does not grow with the series.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ....damage.clouds.finding.cells import Looks
from ....damage.clouds.finding.field import find_clouds
from ....damage.clouds.finding.scenery import Scenery
from ....damage.clouds.finding.states import State
from ....engine.layer import Layer, Planes, View
from ....engine.process import one_blas_thread
from ....engine.scene import Scene
from ....geometry import Tile, TileGrid, Window
from ....priors.images import Bands, column, in_every_band, squared
from ....raster.patch import Patch
from ...survey import quality_bands
from ..side_layouts import NO_DATA
from ..stack import Stack
from .from_dates import within

BLOCK_CELLS, MARGIN_CELLS = 128, 16
RUN, CONTEXT = 40, 12  # dates that a task decides, and those on each side that it also sees
_DOUBT_STEPS = 32  # in one of the scenery's units
COUNTED = ("pixels", "masked", "cloud", "shadow", "margin", "in_doubt")


@dataclass(frozen=True)
class Unmasked:
    """A framed date without its frame, so that what lies under the given mask can be seen."""

    framed: Scene

    @property
    def scene(self) -> Scene:
        info = self.framed.info
        return Scene(replace(info, masks=info.masks - len(info.bands)), cast(Layer, self))

    def expect(self, windows: object) -> None:
        """It is stored, so this gains nothing."""

    def read(self, window: Window) -> np.ndarray:
        return self.both(window)[1].planes

    def both(self, window: Window) -> tuple[Patch, Patch]:
        """With the frame and without. The date's own masks follow those of the frame."""
        patch, count = self.framed.read(window), len(self.framed.info.bands)
        planes = np.concatenate([patch.planes[:count], patch.planes[2 * count :]])
        return patch, Patch(self.scene.info, window, planes)


@dataclass(frozen=True)
class States:
    """A layer of each cell's state and doubt, with the dates one below another."""

    layer: Layer
    rows: int  # of each date
    cell: int

    def read(self, date: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """By pixels. The doubt is in the scenery's units."""
        snapped = window.snapped(self.cell)
        cells = Window(*(edge // self.cell for edge in snapped)).moved(date * self.rows, 0)
        planes = self.layer.read(cells).repeat(self.cell, 1).repeat(self.cell, 2)
        states, doubt = planes[window.inside(snapped)]
        return states, doubt / np.float32(_DOUBT_STEPS)


def search(stack: Stack, scenery: Scenery, bands: list[int]) -> tuple[States, list[dict[str, int]]]:
    """The states, and for each date how many pixels each of `COUNTED` has."""
    job, count = stack.job, len(stack.dates)
    cells = Window(0, 0, *(-(-side // scenery.cell) for side in job.grid.bounds.shape))
    blocks = TileGrid.square(cells, BLOCK_CELLS)
    rows = blocks.counts[0] * blocks.rows
    grid = replace(blocks, bounds=Window(0, 0, count * rows, cells.right))
    states = States(job.layer(2, np.uint8, grid), rows, scenery.cell)
    runs = np.array_split(np.arange(count), -(-count // RUN) if count > RUN + 2 * CONTEXT else 1)
    parts = [_Part(range(run[0], run[-1] + 1), block) for run in runs for block in blocks]
    dates = [Unmasked(x.scene) for x in stack.dates]
    task = _Search(dates, stack.extents, np.array(stack.days), scenery, bands, states)
    sums = np.zeros((count, len(COUNTED)), int)
    for part, counts in zip(parts, job.run("finding clouds", task, parts), strict=True):
        sums[part.dates] += counts
    return states, [dict(zip(COUNTED, row, strict=True)) for row in sums.tolist()]


@dataclass(frozen=True)
class _Part:
    dates: range
    block: Tile  # of cells

    def __str__(self) -> str:
        return f"{self.dates.start}-{self.block}"


@dataclass(frozen=True)
class _Search:
    dates: list[Unmasked]
    extents: list[Window]
    days: np.ndarray
    scenery: Scenery
    bands: list[int]
    states: States

    def __call__(self, part: _Part) -> list[list[int]]:
        grid, side = self.states.layer.grid, self.scenery.cell
        around = part.block.window.grown(MARGIN_CELLS)
        window = Window(*(edge * side for edge in around)) & self.dates[0].framed.info.bounds
        seen = range(len(self.dates))[
            max(part.dates.start - CONTEXT, 0) : part.dates.stop + CONTEXT
        ]
        looks = [self._looks(date, window) for date in seen]
        with one_blas_thread():
            skies = find_clouds(looks, self.days[seen], self.scenery)
        core, counts = part.block.window.inside(around & self.states.layer.grid.bounds), []
        for date in part.dates:
            sky, own = skies[date - seen.start], looks[date - seen.start]
            states, doubt = sky.states[core], np.rint(_DOUBT_STEPS * sky.doubt[core]).clip(0, 255)
            tile = grid.tile(
                date * self.states.rows // grid.rows + part.block.row, part.block.column
            )
            padding = (0, 0), (0, tile.window.shape[0] - len(states)), (0, 0)
            self.states.layer.write(tile, np.pad([states, doubt], padding))
            pixels, masked = own.pixels[core], np.rint(own.pixels * own.masked)[core]
            found = [
                (pixels - masked)[states == x] for x in (State.CLOUD, State.SHADOW, State.MARGIN)
            ]
            counts.append([int(x.sum()) for x in (pixels, masked, *found, pixels[doubt > 0])])
        return counts

    def _looks(self, date: int, window: Window) -> Looks:
        framed, plain = self.dates[date].both(window)
        valid = plain.valid[self.bands].all(axis=0) & within(self.extents[date], window)
        masked = ~in_every_band(framed.valid[self.bands])
        return self.scenery.looks(plain.pixels[self.bands], valid, masked)


@dataclass(frozen=True)
class Distrust:
    """The operator for one date. Where its state may be wrong, the variance says by how much."""

    states: States
    date: int
    units: list[float]  # of each band, the stored size of the scenery's unit
    reach = 0

    def __call__(self, data: Bands) -> Bands:
        states, doubt = self.states.read(
            self.date, Window(0, 0, *data.valid.shape[1:]).moved(*data.corner)
        )
        if data.variance is not None:
            data = data.doubted(squared(column(self.units) * doubt), data.valid)
        return replace(data, distrusted=np.broadcast_to(states != State.CLEAR, data.valid.shape))


def cloud_mask(given: Scene, extent: Window, states: States | None, date: int) -> Planes:
    """The pixels of `--cloud-mask`."""
    return View(
        given.layer.url, given.layer.grid, 1, partial(_codes, Unmasked(given), extent, states, date)
    )


def _codes(
    given: Unmasked, extent: Window, states: States | None, date: int, window: Window
) -> np.ndarray:
    framed, plain = given.both(window)
    codes = states.read(date, window)[0] if states else np.zeros(window.shape, np.uint8)
    codes[(codes == State.CLEAR) & (plain.valid & ~framed.valid).any(axis=0)] = State.MARGIN
    images = sorted(set(range(len(plain.valid))) - set(quality_bands(plain.info))) or slice(None)
    codes[~(plain.valid[images].any(axis=0) & within(extent, window))] = NO_DATA
    return codes[None]
