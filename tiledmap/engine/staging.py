"""Staging: copying a source into overlapping tiles. Each part is read once, as decoding is slow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from ..geometry import Tile, TileGrid, Window
from ..raster.patch import Patch
from ..raster.selection import Selection
from ..raster.source import ArraySource, array_planes
from .job import Job
from .scene import Scene, Staged

Content = list[int]  # how many of a tile's samples are valid, then the window around those
_STRIP_ROWS = 256  # more would gain no speed, and make memory follow the width


def stage(job: Job, source: Selection) -> Staged:
    info, origin = source.info, source.source
    grid = job.grid if source.layout == "tiles" else _strips(job, source)
    scene = Scene(info, job.layer(info.planes, info.dtype, grid, overlap=job.tiling.overlap))
    if isinstance(origin, ArraySource) and hasattr(origin.array, "dask"):
        contents = _stage_dask_array(job, source, origin, scene)
    else:
        task, parts = partial(_stage_part, source, scene), _parts(source, grid, job.grid)
        contents = list(chain(*job.run("staging", task, parts, here=not source.files)))
    reached = (Window(*window).grown(job.tiling.halo) for count, *window in contents if count)
    tiles = sorted({tile for window in reached for tile in job.grid.touching(window)})
    return Staged(scene, job.grid, tiles, sum(content[0] for content in contents))


def _strips(job: Job, source: Selection) -> TileGrid:
    """Choose tiles so low that a whole row of them fits in a task's memory."""
    info, grid = source.info, job.grid
    rows = max(job.tiling.task_bytes // (6 * info.width * info.pixel_bytes), 1)
    height = min(1 << rows.bit_length() - 1, _STRIP_ROWS, grid.rows)
    return TileGrid(info.bounds, height, grid.columns)


@dataclass(frozen=True)
class _Part:
    """What one task reads: these windows, from the top down."""

    name: str
    windows: list[Window]

    def __str__(self) -> str:
        return self.name


def _parts(source: Selection, grid: TileGrid, task_grid: TileGrid) -> list[_Part]:
    if source.layout == "tiles":
        return [_Part(str(tile), [tile.window]) for tile in grid]
    rows = [tile.window for tile in TileGrid(grid.bounds, grid.rows, source.info.width)]
    step = len(rows) if source.layout == "stream" else task_grid.rows // grid.rows
    return [_Part(f"rows-{at}", rows[at : at + step]) for at in range(0, len(rows), step)]


def _stage_part(source: Selection, scene: Scene, part: _Part) -> list[Content]:
    contents = []
    with source.open() as read:
        for window in part.windows:
            planes = read(window)
            for tile in scene.layer.grid.touching(window):
                contents.append(_store(scene, tile, planes[tile.window.inside(window)]))
    return contents


def _store(scene: Scene, tile: Tile, planes: np.ndarray) -> Content:
    scene.layer.write(tile, planes)
    valid = Patch(scene.info, tile.window, planes).valid
    rows = np.flatnonzero(valid.any(axis=(0, 2))) + tile.window.top
    columns = np.flatnonzero(valid.any(axis=(0, 1))) + tile.window.left
    if not len(rows):
        return [0, *tile.window]
    extent = rows[0], columns[0], rows[-1] + 1, columns[-1] + 1
    return [int(np.count_nonzero(valid)), *map(int, extent)]


def _stage_dask_array(
    job: Job, source: Selection, origin: ArraySource, scene: Scene
) -> list[Content]:
    """Dask computes each chunk once, wherever it likes, and writes it from there."""
    choose, info = source.choose, origin.info  # not the source, which holds the whole array

    def stage_block(block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        tile = scene.layer.grid.tile(*block_id[1:])
        return np.reshape(_store(scene, tile, choose(array_planes(block, info))), (5, 1, 1))

    blocks = origin.array.rechunk((-1, job.grid.rows, job.grid.columns))
    contents = blocks.map_blocks(stage_block, chunks=(5, 1, 1), meta=np.empty((0, 0, 0), int))
    return job.run(
        "staging", lambda _: job.executor.compute(contents).reshape(5, -1).T, ["all"], here=True
    )[0]
