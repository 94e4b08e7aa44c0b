"""Staging: a source copied into overlapping tiles, from which every round reads."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..geometry import Tile, TileGrid, Window
from ..raster.info import RasterInfo
from ..raster.patch import Patch
from ..raster.source import ArraySource, Reader, Selection, array_planes
from .job import Job
from .layer import Layer


@dataclass(frozen=True)
class Scene:
    """A staged raster; small enough to travel with every task."""

    info: RasterInfo
    layer: Layer

    def read(self, window: Window) -> Patch:
        return Patch(self.info, window, self.layer.read(window))


@dataclass(frozen=True)
class Staged:
    scene: Scene
    grid: TileGrid
    tiles: list[Tile]  # those with data in them or in their halo; the rest need no work
    valid_samples: int

    def result_layer(self, job: Job) -> Layer:
        """For a method's last round to write. Tiles without data come through as they were."""
        info = self.scene.info
        return job.layer(
            info.planes, info.dtype, self.grid, tiles=self.tiles, fallback=self.scene.layer
        )

    def state_layer(self, job: Job, planes: int, dtype: Any, rim: int = 0) -> Layer:
        """For one round to hand on to the next, which may read `rim` pixels past its tiles."""
        return job.layer(planes, dtype, self.grid, tiles=self.tiles, rim=rim)

    def companion_layer(self, job: Job) -> Layer:
        """For a side output that `RasterInfo.companion` describes."""
        planes = len(self.scene.info.data_bands)
        return job.layer(planes, np.float32, self.grid, tiles=self.tiles, fallback=np.nan)

    def on(self, grid: TileGrid, beyond: int = 0) -> Staged:
        """The same scene, to be worked on in other tiles, which may reach `beyond` the raster."""
        tiles = {new for old in self.tiles for new in grid.touching(old.window.grown(beyond))}
        return replace(self, grid=grid, tiles=sorted(tiles))


def stage(job: Job, source: Selection) -> Staged:
    info, across = source.info, None
    origin = source.source
    if isinstance(origin, ArraySource) and hasattr(origin.array, "dask"):
        across = _store_dask_array(job, source, origin)
    elif source.layout != "tiles" and job.grid.counts != (1, 1):
        across = _cut_strips(job, source)
    layer = job.layer(info.planes, info.dtype, overlap=job.plan.halo)
    opener = source.open if across is None else partial(_open_layer, across)
    task = partial(_stage_tile, opener, Scene(info, layer))
    found = job.run("staging", task, job.grid, here=across is None and not source.files)
    job.retire(across)
    tiles = [tile for tile, (_, busy) in zip(job.grid, found, strict=True) if busy]
    return Staged(Scene(info, layer), job.grid, tiles, sum(count for count, _ in found))


def _stage_tile(opener: Any, scene: Scene, tile: Tile) -> tuple[int, bool]:
    window = scene.layer.stored_window(tile)
    with opener() as read:
        patch = Patch(scene.info, window, read(window))
    scene.layer.write(tile, patch.planes)
    return int(np.count_nonzero(patch.valid[tile.window.inside(window)])), bool(patch.valid.any())


@contextmanager
def _open_layer(layer: Layer) -> Iterator[Reader]:
    yield layer.read


@dataclass(frozen=True)
class _Rows:
    first: int
    last: int

    def __str__(self) -> str:
        return f"rows-{self.first}"


def _cut_strips(job: Job, source: Selection) -> Layer:
    """Reading tiles straight from strips would decode each strip once for every tile across."""
    info, grid = source.info, job.grid
    # A strip holds no more than a task's share of memory, but is never needlessly thin.
    rows = int(np.clip(job.plan.task_bytes // (6 * info.width * info.pixel_bytes), 1, 256))
    strips = TileGrid(info.bounds, min(rows, grid.rows), grid.columns)
    layer = job.layer(info.planes, info.dtype, strips, rim=job.plan.halo)
    count = strips.counts[0]
    step = count if source.layout == "stream" else max(grid.rows // strips.rows, 1)
    runs = [_Rows(first, min(first + step, count)) for first in range(0, count, step)]
    job.run("reading", partial(_cut_rows, source, layer), runs)
    return layer


def _cut_rows(source: Selection, layer: Layer, rows: _Rows) -> None:
    with source.open() as read:
        for row in range(rows.first, rows.last):
            strip = layer.grid.tile(row, 0).window._replace(right=source.info.width)
            planes = read(strip)
            for tile in layer.grid.touching(strip):
                layer.write(tile, planes[tile.window.inside(strip)])


def _store_dask_array(job: Job, source: Selection, origin: ArraySource) -> Layer:
    """Dask computes each chunk once, wherever it likes, and writes it from there."""
    layer = job.layer(source.info.planes, source.info.dtype, rim=job.plan.halo)
    choose, info = source.choose, origin.info  # not the source, which holds the whole array

    def stage_block(block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        layer.write(layer.grid.tile(*block_id[1:]), choose(array_planes(block, info)))
        return np.ones((1, 1, 1), bool)

    blocks = origin.array.rechunk((-1, job.grid.rows, job.grid.columns))
    written = blocks.map_blocks(stage_block, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), bool))
    job.run("reading", lambda _: job.executor.compute(written), ["all"], here=True)
    return layer
