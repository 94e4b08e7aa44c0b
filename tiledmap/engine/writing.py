"""What the ways of writing an output share: their windows, and tasks that are not recorded."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

from ..geometry import TileGrid
from ..raster.info import RasterInfo
from .bundles import run_in_order
from .executor import Collector, Task
from .job import Job
from .progress import Progress

_COPIES = 4  # of a window, while it is read, rearranged, encoded and joined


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

    def run(
        self, task: Task, items: Sequence[Any], *, steps: int = 1, take: Collector = lambda _: None
    ) -> list[Any]:
        """As `run_in_order`. Each item counts for so many `steps`."""
        return run_in_order(self.job.executor, task, items, partial(self.advance, steps), take)
