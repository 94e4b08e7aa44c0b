"""Staging: copying a source into overlapping tiles. Each part is read once, as decoding is slow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import cast

import numpy as np

from ..geometry import Tile, TileGrid, Window
from ..raster.patch import Patch
from ..raster.selection import Selection
from ..raster.source import ArraySource, array_planes
from .job import Job, total
from .scene import Scene, Staged

Content = list[int]  # the window around a tile's valid samples, then how many each band has
_STRIP_ROWS = 256  # more would gain no speed, and make memory follow the width


def stage(job: Job, source: Selection) -> Staged:
    return stage_dates(job, [source])[0]


def stage_dates(job: Job, sources: Sequence[Selection]) -> list[Staged]:
    """Each source becomes a scene of its own. Those that are files share one round."""
    if _is_dask_array(sources[0]):
        return [_stage_dask_array(job, source) for source in sources]
    scenes = [_empty_scene(job, source) for source in sources]
    # The parts of a single raster are named as its tiles are, so that one can be repaired alone.
    prefixes = [f"{date}-" * (len(sources) > 1) for date in range(len(sources))]
    parts = [_parts(*each, job.grid) for each in zip(sources, scenes, prefixes, strict=True)]
    here = not (sources[0].files and job.workers_reach_inputs)
    results = iter(job.run("staging", _stage_part, chain(*parts), here=here))
    contents = [list(chain(*islice(results, len(own)))) for own in parts]
    return [_staged(job, *each) for each in zip(scenes, contents, strict=True)]


def _is_dask_array(source: Selection) -> bool:
    return isinstance(source.source, ArraySource) and hasattr(source.source.array, "dask")


def _empty_scene(job: Job, source: Selection) -> Scene:
    info, grid = source.info, job.grid if source.layout == "tiles" else _strips(job, source)
    return Scene(info, job.layer(info.planes, info.dtype, grid, overlap=job.tiling.overlap))


def _staged(job: Job, scene: Scene, contents: list[Content]) -> Staged:
    reached = (Window(*x[:4]).grown(job.tiling.halo) for x in contents if any(x[4:]))
    tiles = sorted({tile for window in reached for tile in job.grid.touching(window)})
    return Staged(scene, job.grid, tiles, total([content[4:] for content in contents]))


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
    source: Selection
    scene: Scene
    windows: list[Window]

    def __str__(self) -> str:
        return self.name


def _parts(source: Selection, scene: Scene, prefix: str, task_grid: TileGrid) -> list[_Part]:
    grid = scene.layer.grid
    if source.layout == "tiles":
        rows, columns = (x * max(source.least_side // x, 1) for x in (grid.rows, grid.columns))
        squares = TileGrid(grid.bounds, rows, columns)
        prefix += "square-" * (squares != grid)
        return [_Part(f"{prefix}{x}", source, scene, [x.window]) for x in squares]
    strips = [tile.window for tile in TileGrid(grid.bounds, grid.rows, source.info.width)]
    step = len(strips) if source.layout == "stream" else task_grid.rows // grid.rows
    starts = range(0, len(strips), step)
    return [_Part(f"{prefix}rows-{at}", source, scene, strips[at : at + step]) for at in starts]


def _stage_part(part: _Part) -> list[Content]:
    scene, contents = part.scene, []
    with part.source.open() as read:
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
    counts = [int(np.count_nonzero(band)) for band in valid]
    if not len(rows):
        return [*tile.window, *counts]
    extent = rows[0], columns[0], rows[-1] + 1, columns[-1] + 1
    return [*map(int, extent), *counts]


def _stage_dask_array(job: Job, source: Selection) -> Staged:
    """Dask computes each chunk once, wherever it likes, and writes it from there."""
    origin, scene = cast(ArraySource, source.source), _empty_scene(job, source)
    convert, info = source.converter, origin.info  # not the source, which holds the whole array
    size = 4 + len(scene.info.data_bands)  # of a tile's content

    def stage_block(block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        tile = scene.layer.grid.tile(*block_id[1:])
        planes = convert(array_planes(block, info), tile.window)
        return np.reshape(_store(scene, tile, planes), (size, 1, 1))

    blocks = origin.array.rechunk((-1, job.grid.rows, job.grid.columns))
    contents = blocks.map_blocks(stage_block, chunks=(size, 1, 1), meta=np.empty((0, 0, 0), int))
    results = job.run(
        "staging", lambda _: job.executor.compute(contents).reshape(size, -1).T, ["all"], here=True
    )
    return _staged(job, scene, results[0])
