"""Stitching: the result layer becomes a draft of the output.

Workers encode GeoTIFF's blocks and zarr's chunks. The other formats have one writer, here.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..geometry import TileGrid, Window
from ..raster.formats.gdal.tiff_plan import has_separate_blocks, plan_geotiff
from ..raster.formats.gdal.writing import write_geotiff
from ..raster.formats.registry import WRITERS
from ..raster.formats.zarr.chunks import Chunk, ChunkEncoder
from ..raster.formats.zarr.writing import lay_out_zarr
from ..raster.info import RasterInfo
from ..raster.series.cube import NETCDF, Variable
from ..raster.series.cube_output import chunk_side, lay_out_cube, write_netcdf
from ..raster.sink import BLOCK, Request
from ..raster.storage.locations import extension, is_url
from .destination import Destination
from .executor import Embedded
from .job import Job
from .layer import Planes
from .outlets import Store, if_in_reach
from .parcels import Piece, pack, read_ahead
from .process import reusing_memory
from .tiff_stitching import stitch_tiff
from .writing import Writing, windows_of

_DateEncoder = Callable[[int, Window, np.ndarray], Iterator[Chunk]]
_Part = tuple[int, Window]  # of a date


def copies_on_disk(to: Destination, request: Request) -> tuple[float, float]:
    """How many times the raster's size writing takes: in the draft, and in the work directory."""
    kind = extension(to.draft)
    own = not is_url(to.location)
    if kind == ".zarr":
        return own, 0
    if WRITERS.get(kind) is not write_geotiff or not has_separate_blocks(request):
        return 2.4 if request.cog else 1, 0  # a COG is a copy of a GeoTIFF, with its overviews
    return (1.4 * own, 1.7) if request.cog else (own, 1)  # overviews are kept as layers too


def stitch(job: Job, layer: Planes, info: RasterInfo, to: Destination, request: Request) -> None:
    started, kind = time.perf_counter(), extension(to.draft)
    to.clear()
    # A raster of one block has nothing to share out.
    is_shared = WRITERS[kind] is write_geotiff and max(info.bounds.shape) > BLOCK
    if kind == ".zarr":
        encode = partial(_undated, lay_out_zarr(to.draft, info))
        _fill_store(job, [layer], _dated_windows(job, 1, info, BLOCK), to, encode)
    elif is_shared and (plans := plan_geotiff(to.draft, info, request)):
        stitch_tiff(job, layer, plans, to)
    else:
        if is_shared:
            to.clear()
        _write_alone(job, layer, info, to.draft, request)
    job.spend("writing", started)


def stitch_cube(
    job: Job,
    dates: Sequence[Planes],
    info: RasterInfo,
    to: Destination,
    dataset: Any,
    variables: Sequence[Variable],
) -> None:
    """`info` describes one date of the `variables` that were restored."""
    started, cube = time.perf_counter(), (to.draft, dataset, variables)
    to.clear()
    parts = _dated_windows(job, len(dates), info, chunk_side(variables))
    if extension(to.draft) in NETCDF:
        writing = Writing(job, len(parts))
        with write_netcdf(*cube) as write:
            for date, window in parts:
                write(date, window, dates[date].read(window))
                writing.advance()
    else:
        _fill_store(job, dates, parts, to, lay_out_cube(*cube))
    job.spend("writing", started)


def _write_alone(job: Job, layer: Planes, info: RasterInfo, path: str, request: Request) -> None:
    grid = windows_of(job, info, TileGrid(info.bounds, *request.block_shape))
    windows = [tile.window for tile in grid]
    writing = Writing(job, len(windows))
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
            writing.advance()


def _dated_windows(job: Job, dates: int, info: RasterInfo, side: int) -> list[_Part]:
    grid = windows_of(job, info, TileGrid(info.bounds, side, side))
    return list(product(range(dates), (tile.window for tile in grid)))


def _undated(
    encode: ChunkEncoder, date: int, window: Window, planes: np.ndarray
) -> Iterator[Chunk]:
    return encode(window, planes)


def _fill_store(
    job: Job, dates: Sequence[Planes], parts: list[_Part], to: Destination, encode: _DateEncoder
) -> None:
    store, writing = to.open_store(), Writing(job, len(parts))
    if isinstance(job.executor, Embedded):
        writing.run(partial(_put_chunks, dates, encode, store, None), parts)
        return
    parcels = job.layer(1, np.uint8)
    for left in writing.run(partial(_put_chunks, dates, encode, store, parcels.url), parts):
        if left:
            store.put(zip(left, read_ahead(list(left.values())), strict=True))


def _put_chunks(
    dates: Sequence[Planes],
    encode: _DateEncoder,
    store: Store,
    parcels: str | None,
    part: _Part,
) -> dict[str, Piece] | None:
    """A worker that cannot reach the store leaves its chunks in `parcels`, and lists them."""
    date, window = part
    chunks = dict(encode(date, window, dates[date].read(window)))
    put = partial(store.put, chunks.items())
    if if_in_reach(store.root, store.token, put) if parcels else put():
        return None
    pieces = pack(str(parcels), f"{date}.{window.top}.{window.left}", list(chunks.values()))
    return dict(zip(chunks, pieces, strict=True))
