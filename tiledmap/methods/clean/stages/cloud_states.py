"""The round that settles each cell's state, and reading those states back as pixels.

The field is solved on blocks fixed to the raster, for runs of dates fixed to the series, and each
task sees a margin of both. So tiles change nothing, and memory does not grow with the series.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ....damage.clouds.finding.cells import Looks, counted
from ....damage.clouds.finding.field import find_clouds
from ....damage.clouds.finding.scenery import Scenery
from ....damage.clouds.finding.states import State
from ....engine.layer import Edited, Layer, Planes, View
from ....engine.process import one_blas_thread
from ....engine.scene import Scene, Staged
from ....geometry import Tile, TileGrid, Window
from ....priors.images import column, in_every_band, squared
from ....raster.info import RasterInfo
from ....raster.patch import Patch
from ....raster.trust import Trust, without_trust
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
        return Scene(without_trust(self.framed.info), cast(Layer, self))

    def expect(self, windows: object) -> None:
        """It is stored, so this gains nothing."""

    def read(self, window: Window) -> np.ndarray:
        return self.both(window)[1].planes

    def both(self, window: Window) -> tuple[Patch, Patch]:
        """With the frame and without."""
        patch, info = self.framed.read(window), self.scene.info
        return patch, Patch(info, window, patch.planes[: info.planes])


@dataclass(frozen=True)
class States:
    """A layer of each cell's state and doubt, with the dates one below another."""

    layer: Layer
    rows: int  # of each date
    cell: int

    def read(self, date: int, window: Window, plane: int) -> np.ndarray:
        """The states (0) or the doubt (1), by pixels."""
        snapped = window.snapped(self.cell)
        cells = Window(*(edge // self.cell for edge in snapped)).moved(date * self.rows, 0)
        # Each byte is repeated along its row by a product, which is far quicker.
        wide = np.dtype(f"u{self.cell}")
        rows = (self.layer.read(cells)[plane] * np.ones(self.cell, "u1").view(wide)).view("u1")
        return np.asarray(rows.repeat(self.cell, 0)[window.inside(snapped)])


def search(
    stack: Stack, scenery: Scenery, bands: list[int], spoiled: list[int]
) -> tuple[States, list[dict[str, int]], list[list[int]]]:
    """The states. And for each date how many pixels each of `COUNTED` has, and how many valid
    samples each of the `spoiled` bands loses.
    """
    job, count = stack.job, len(stack.dates)
    cells = Window(0, 0, *(-(-side // scenery.cell) for side in job.grid.bounds.shape))
    blocks = TileGrid.square(cells, BLOCK_CELLS)
    rows = blocks.counts[0] * blocks.rows
    grid = replace(blocks, bounds=Window(0, 0, count * rows, cells.right))
    states = States(job.layer(2, np.uint8, grid), rows, scenery.cell)
    runs = np.array_split(np.arange(count), -(-count // RUN) if count > RUN + 2 * CONTEXT else 1)
    parts = [_Part(range(run[0], run[-1] + 1), block) for run in runs for block in blocks]
    dates = [Unmasked(x.scene) for x in stack.dates]
    task = _Search(dates, stack.extents, np.array(stack.days), scenery, bands, spoiled, states)
    sums = np.zeros((count, len(COUNTED) + len(spoiled)), int)
    for part, counts in zip(parts, job.run("finding clouds", task, parts), strict=True):
        sums[part.dates] += counts
    return (
        states,
        [dict(zip(COUNTED, row, strict=False)) for row in sums.tolist()],
        sums[:, len(COUNTED) :].tolist(),
    )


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
    spoiled: list[int]
    states: States

    def __call__(self, part: _Part) -> list[list[int]]:
        grid, side = self.states.layer.grid, self.scenery.cell
        around = part.block.window.grown(MARGIN_CELLS)
        window = Window(*(edge * side for edge in around)) & self.dates[0].framed.info.bounds
        seen = range(len(self.dates))[
            max(part.dates.start - CONTEXT, 0) : part.dates.stop + CONTEXT
        ]
        looks, valid = zip(*(self._looks(date, window) for date in seen), strict=True)
        with one_blas_thread():
            skies = find_clouds(list(looks), self.days[seen], self.scenery)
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
            lost = (x[core][states != State.CLEAR] for x in valid[date - seen.start])
            counts.append(
                [int(x.sum()) for x in (pixels, masked, *found, pixels[doubt > 0], *lost)]
            )
        return counts

    def _looks(self, date: int, window: Window) -> tuple[Looks, list[np.ndarray]]:
        """Also gives how many valid samples each cell has in each spoiled band."""
        framed, plain = self.dates[date].both(window)
        valid = in_every_band(plain.valid[self.bands]) & within(self.extents[date], window)
        masked = ~in_every_band(framed.valid[self.bands])
        counts: list[np.ndarray] = []
        for at, band in enumerate(self.spoiled):
            own = framed.valid[band]
            is_same = at and np.array_equal(own, framed.valid[self.spoiled[at - 1]])
            counts.append(counts[-1] if is_same else counted(own, self.scenery.cell))
        return self.scenery.looks(plain.pixels[self.bands], valid, masked), counts


def distrusting(
    staged: Staged, states: States, date: int, bands: list[int], units: list[float], lost: list[int]
) -> Staged:
    """The date without what was found on it. `units` are the stored sizes of the scenery's unit
    in these bands, and `lost` how many valid samples of each that takes away.
    """
    scene, left = staged.scene, np.array(staged.valid_in_bands)
    left[bands] -= lost
    layer: Any = Edited(scene.layer, partial(_distrust, states, date, scene.info, bands))
    doubted: Any = scene.variance and Edited(
        scene.variance, partial(_doubt, scene, states, date, bands, units)
    )
    return replace(staged, scene=Scene(scene.info, layer, doubted), valid_in_bands=left.tolist())


def _distrust(
    states: States,
    date: int,
    info: RasterInfo,
    bands: list[int],
    planes: np.ndarray,
    window: Window,
) -> None:
    is_lost = states.read(date, window, 0) != State.CLEAR.value
    Trust(info, planes).take((info.data_bands[x] for x in bands), is_lost).store()


def _doubt(
    scene: Scene,
    states: States,
    date: int,
    bands: list[int],
    units: list[float],
    variance: np.ndarray,
    window: Window,
) -> None:
    """Where a state may be wrong, the variance says by how much."""
    doubt = column(units) * (states.read(date, window, 1) / np.float32(_DOUBT_STEPS))
    variance[bands] += (squared(doubt) * scene.read(window).valid[bands]).astype(variance.dtype)


def cloud_mask(given: Scene, extent: Window, states: States | None, date: int) -> Planes:
    """The pixels of `--cloud-mask`."""
    return View(
        given.layer.url, given.layer.grid, 1, partial(_codes, Unmasked(given), extent, states, date)
    )


def _codes(
    given: Unmasked, extent: Window, states: States | None, date: int, window: Window
) -> np.ndarray:
    framed, plain = given.both(window)
    codes = states.read(date, window, 0) if states else np.zeros(window.shape, np.uint8)
    codes[(codes == State.CLEAR) & (plain.valid & ~framed.valid).any(axis=0)] = State.MARGIN
    images = sorted(set(range(len(plain.valid))) - set(quality_bands(plain.info))) or slice(None)
    codes[~(plain.valid[images].any(axis=0) & within(extent, window))] = NO_DATA
    return codes[None]
