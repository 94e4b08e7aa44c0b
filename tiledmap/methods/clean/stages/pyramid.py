"""The rounds that span broad holes: up a pyramid of layers with the data, and down with a surface.

Tasks are blocks fixed to the raster, so neither their memory nor their result follows the tiles.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....damage.gaps.holes import NARROW
from ....damage.gaps.levels import MOMENTS, doubled, far_from, halved, moments_of, solve_level
from ....engine.job import Job
from ....engine.layer import Layer
from ....engine.process import one_blas_thread
from ....engine.scene import Scene
from ....geometry import Tile, TileGrid, Window
from ....priors.images import Bands
from ....priors.surface import Surface
from .holes import Survey

_BLOCK, _MARGIN = 192, 32
_SPLINE_REACH = 6

Surfaces = list[tuple[list[int], Surface | None]]  # by group of bands; labels have no surface


@dataclass(frozen=True)
class _Level:
    scene: Scene
    depth: int = 0  # its cells are 2 ** depth pixels wide
    layer: Layer | None = None  # of moments; those of the finest level come from the scene

    @property
    def grid(self) -> TileGrid:
        return _grid(self.scene, self.depth)

    def moments(self, window: Window) -> np.ndarray:
        if self.layer:
            return self.layer.read(window).reshape(MOMENTS, -1, *window.shape)
        patch = self.scene.read(window)
        return moments_of(Bands.of(patch.pixels, patch.valid))


def span_holes(job: Job, scene: Scene, surfaces: Surfaces, survey: Survey) -> Layer:
    """A layer with a value for every sample of the broad holes, and NaN far from them."""
    count = len(scene.info.data_bands)
    top = max(math.ceil(math.log2(survey.widest_filled / NARROW)), 1)
    levels = _climb(job, scene, surfaces, top)
    needed = [_blocks(levels[0].grid, survey.broad)]
    for level in levels[1:]:
        windows = (_above(block.window.grown(_MARGIN)) for block in needed[-1])
        needed.append(_blocks(level.grid, windows))
    above = None
    for level, blocks in zip(levels[::-1], needed[::-1], strict=True):
        solved = job.layer(count, float, level.grid, tiles=blocks, fallback=np.nan)
        task = partial(_solve_block, level, surfaces, above, solved)
        job.run("spanning holes", task, blocks, step=(top - level.depth, top + 1))
        job.retire(above, level.layer)
        above = solved
    return solved


def _climb(job: Job, scene: Scene, surfaces: Surfaces, top: int) -> list[_Level]:
    count, levels = len(scene.info.data_bands), [_Level(scene)]
    in_classes = np.isin(range(count), [b for bands, x in surfaces if x is None for b in bands])
    for depth in range(1, top + 1):
        layer = job.layer(MOMENTS * count, float, _grid(scene, depth))
        task = partial(_halve_block, levels[-1], in_classes, layer)
        job.run("averaging", task, layer.grid, step=(depth - 1, top))
        levels.append(_Level(scene, depth, layer))
    return levels


def _grid(scene: Scene, depth: int) -> TileGrid:
    rows, columns = (-(-side // 2**depth) for side in scene.info.bounds.shape)
    return TileGrid.square(Window(0, 0, rows, columns), _BLOCK)


def _blocks(grid: TileGrid, windows: Iterable[Window]) -> list[Tile]:
    return sorted({block for window in windows for block in grid.touching(window)})


def _above(window: Window) -> Window:
    """The cells of the next level from which this window is interpolated."""
    return Window(*(x // 2 for x in window.snapped(2))).grown(_SPLINE_REACH)


def _below(window: Window) -> Window:
    return Window(*(2 * x for x in window))


def _halve_block(level: _Level, in_classes: np.ndarray, target: Layer, block: Tile) -> None:
    merged = np.empty((target.planes, *block.window.shape))
    # Four moments of many bands are large, so the finer level is read a quarter at a time.
    for part in TileGrid.square(block.window, _BLOCK // 2):
        moments = halved(level.moments(_below(part.window)), in_classes)
        merged[part.window.inside(block.window)] = moments.reshape(-1, *part.window.shape)
    target.write(block, merged)


def _solve_block(
    level: _Level, surfaces: Surfaces, above: Layer | None, target: Layer, block: Tile
) -> None:
    bounds = level.grid.bounds
    window = block.window.grown(_MARGIN) & bounds
    moments = level.moments(window)
    cut = np.ones(window.shape, bool)
    cut[(block.window.grown(_MARGIN - 1) & bounds).inside(window)] = False
    source = _above(window) & above.grid.bounds if above else window
    coarse = above.read(source) if above else None
    result = np.full(moments.shape[1:], np.nan)
    for bands, surface in surfaces:
        if not (level.depth or any(far_from(x > 0, NARROW // 2).any() for x in moments[0, bands])):
            continue  # the clique mixture needs no guide where data is near everywhere
        guess = None
        if coarse is not None:
            guess = doubled(coarse[bands], surface is None)[window.inside(_below(source))]
        field = surface and surface.coarser(2**level.depth)
        with one_blas_thread():
            result[bands] = solve_level(field, moments[:, bands], guess, cut)
    target.write(block, result[block.window.inside(window)])
