"""Stitching: one writer copies the result layer into the output file, window by window."""

from __future__ import annotations

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from math import prod

from ..geometry import TileGrid
from ..raster.formats import WRITERS
from ..raster.info import RasterInfo
from ..raster.locations import extension
from ..raster.sink import Request
from .job import Job
from .layer import Planes
from .process import reusing_memory
from .progress import Progress

_COPIES = 3  # one is written while the next is read and joined


def stitch(job: Job, layer: Planes, info: RasterInfo, path: str, request: Request) -> None:
    started = time.perf_counter()
    shutil.rmtree(os.path.dirname(path))  # a repair comes through here a second time
    os.makedirs(os.path.dirname(path))
    # Windows hold whole blocks, as a compressed block that is written twice is stored twice.
    # All the dates of a series in one raster may not fit in a whole tile.
    shape = job.grid.rows, job.grid.columns
    if _COPIES * prod(shape) * info.pixel_bytes > job.tiling.task_bytes:
        shape = request.block_shape
    sides = zip(shape, request.block_shape, strict=True)
    rows, columns = (side + -side % block for side, block in sides)
    windows = [tile.window for tile in TileGrid(info.bounds, rows, columns)]
    with (
        reusing_memory(),
        WRITERS[extension(path)](path, info, request) as write,
        ThreadPoolExecutor(1) as ahead,
    ):
        coming = ahead.submit(layer.read, windows[0])
        for done, window in enumerate(windows, 1):
            planes = coming.result()
            if done < len(windows):
                coming = ahead.submit(layer.read, windows[done])
            write(window, planes)
            job.listener(Progress("writing", done, len(windows)))
    job.spend("writing", started)
