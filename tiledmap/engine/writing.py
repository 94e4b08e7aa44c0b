"""What the ways of writing an output share: their windows, and tasks that are not recorded."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

from ..geometry import TileGrid
from ..raster.info import RasterInfo
from ..raster.locations import is_url
from ..raster.storage import names_in, remove, remove_file
from .executor import Embedded, Task
from .job import Job
from .layer import Layer
from .progress import Progress

_COPIES = 4  # of a window, while it is read, rearranged, encoded and joined
_TILES_TO_REMOVE = 256  # by one task


def windows_of(job: Job, info: RasterInfo, blocks: TileGrid) -> TileGrid:
    """Windows hold whole blocks, and are as near to the job's tiles as that allows."""
    shape = job.grid.rows, job.grid.columns
    # All the dates of a series in one raster may not fit in a whole tile.
    if _COPIES * prod(shape) * info.pixel_bytes > job.tiling.task_bytes:
        return blocks
    rows, columns = shape[0] + -shape[0] % blocks.rows, shape[1] + -shape[1] % blocks.columns
    return TileGrid(blocks.bounds, rows, columns)


class Writing:
    """A draft does not outlive its run, so the tasks that fill it are always done afresh."""

    def __init__(self, job: Job, steps: int) -> None:
        self.job, self.steps, self.done = job, steps, 0

    def advance(self, steps: int = 1) -> None:
        self.done += steps
        self.job.listener(Progress("writing", self.done, self.steps))

    def run(self, task: Task, items: Sequence[Any], *, steps: int = 1) -> list[Any]:
        """The results in order. Each item counts for so many `steps`."""
        results: list[Any] = [None] * len(items)

        def collect(outcome: tuple[int, Any]) -> None:
            results[outcome[0]] = outcome[1]
            self.advance(steps)

        if len(items) == 1 and isinstance(self.job.executor, Embedded):
            collect((0, task(items[0])))
        else:
            self.job.executor.run(partial(_numbered, task), list(enumerate(items)), collect)
        return results

    def discard(self, layers: Sequence[Layer]) -> None:
        remove_layers(self.job, [layer.url for layer in layers])


def remove_layers(job: Job, urls: Sequence[str]) -> None:
    """Freeing a file costs in proportion to its size, so a cluster's workers share that too."""
    if not isinstance(job.executor, Embedded) and prod(job.grid.counts) > 1:
        count = min(job.executor.threads, -(-prod(job.grid.counts) // _TILES_TO_REMOVE))
        task = partial(_remove_share, [f"{url}/tiles" for url in urls], count)
        job.executor.run(task, range(count), lambda _: None)
    for url in urls:
        remove(url)


def _remove_share(folders: Sequence[str], count: int, share: int) -> None:
    """S3 removes a thousand objects with one request, which is left to the caller."""
    for folder in folders:
        for name in () if is_url(folder) else names_in(folder):
            if zlib.crc32(name.encode()) % count == share:
                remove_file(f"{folder}/{name}")


def _numbered(task: Task, pair: tuple[int, Any]) -> tuple[int, Any]:
    return pair[0], task(pair[1])
