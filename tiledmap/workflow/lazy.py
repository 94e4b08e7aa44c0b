"""A run on a Dask array that estimates at once, and leaves the restoring to whoever computes it."""

from __future__ import annotations

import math
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import dask
import numpy as np

from ..engine.destination import Destination, check_distinct, claim
from ..engine.executor import Embedded, chosen_scheduler
from ..engine.job import Job, Tiling
from ..engine.layer import Layer
from ..engine.lazy import Chunks, LazyLayer
from ..engine.planning import choose_tiling
from ..engine.progress import Progress, listening
from ..engine.scene import Scene, Staged, StagedSeries
from ..geometry import TileGrid
from ..kernels.jit import announcing_compilation
from ..methods.base import DateByDate, Method
from ..raster.info import RasterInfo
from ..raster.selection import Converter, Selection
from ..raster.source import ArraySource, array_planes
from ..raster.storage.locations import normalised
from .inputs import Inputs
from .resources import connect, storage_errors
from .restoring import check_suits
from .run_options import RunOptions

_LEAST_SIDE = 128  # the halos of smaller tasks would be most of their work
_LARGEST_CHUNK = 64e6  # bytes; larger ones are read in parts
_KEPT_BYTES = 256e6  # of chunks, as the estimates come back to those that they have read


def can_stay_lazy(inputs: Inputs, method: Method, options: RunOptions) -> bool:
    """A report counts every sample, and a scheduler's address does not outlast the call."""
    are_bands_dates = inputs.series.raster is not None
    if options.report or options.scheduler or are_bands_dates:
        return False
    return method.is_local(len(inputs.dates)) and not _needs_its_client(inputs, options.client)


def default_client() -> Any:
    with suppress(KeyError, ValueError):
        return None if chosen_scheduler() else sys.modules["distributed"].default_client()
    return None


def _needs_its_client(inputs: Inputs, client: Any) -> bool:
    """A plain `compute` could not reach chunks that another client than the default one holds."""
    if client is None or client is default_client():
        return False
    from distributed import futures_of

    return any(futures_of(cast(ArraySource, date.source).array) for date in inputs.dates)


def restore_lazily(inputs: Inputs, method: Method, options: RunOptions) -> list[Any]:
    """The planes of each date, as a Dask array."""
    check_suits(method, inputs)
    footprint = DateByDate.footprint(method, inputs.info, len(inputs.dates))
    limits = options.tile, options.workers, options.memory_limit
    tiling = choose_tiling(inputs.info, footprint, *limits)
    arrays = [_planes(date, tiling.grid) for date in inputs.dates]
    tiling = _following(arrays[0], tiling)
    room = min(_KEPT_BYTES, (options.memory_limit or math.inf) / 4) / len(arrays)
    with ExitStack() as stack:
        documents = _claim_documents(stack, method, options)
        cluster = stack.enter_context(connect(options))
        how = {"scheduler": "threads", "num_workers": tiling.threads}
        if cluster:
            how = {"scheduler": cluster.client}
        elif scheduler := chosen_scheduler():  # it is called from the caller's thread alone
            how, tiling = {"scheduler": scheduler}, replace(tiling, threads=1)
        compute = partial(_compute, how)
        job = _start_job(stack, tiling, options)
        for note in inputs.notes:
            job.note(note)
        dates = [_staged(Chunks(x, compute, room), tiling.grid, inputs.info) for x in arrays]
        outcomes = DateByDate.run(method, job, StagedSeries(dates, inputs.days, inputs.windows))
        with storage_errors():
            for name, destination in documents.items():
                Path(destination.draft).write_bytes(outcomes[0].documents[name])
                destination.publish()
    return [cast(LazyLayer, outcome.layer).to_dask() for outcome in outcomes]


def _claim_documents(
    stack: ExitStack, method: Method, options: RunOptions
) -> dict[str, Destination]:
    places = {name: normalised(name) for name in method.documents()}
    check_distinct(list(places.values()), map(normalised, method.side_inputs()))
    return {name: stack.enter_context(claim(x, options.overwrite)) for name, x in places.items()}


def _start_job(stack: ExitStack, tiling: Tiling, options: RunOptions) -> Job:
    """It stores no pixels. Its folder holds only the records of rounds that measure."""
    tell = stack.enter_context(listening(options.progress, options.quiet))
    stack.enter_context(announcing_compilation(lambda text: tell(Progress("", note=text))))
    with storage_errors():
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="tiledmap-"))
    select = partial(Selection, bands=options.bands, nodata=options.nodata)
    return Job(folder, tiling, Embedded(tiling.threads), options.seed, tell, select)


def _compute(how: dict[str, Any], arrays: Sequence[Any]) -> Sequence[np.ndarray]:
    return cast(Sequence[np.ndarray], dask.compute(*arrays, **how))


def _planes(date: Selection, tiles: TileGrid) -> Any:
    """The chosen bands and their masks, all in each chunk."""
    source = cast(ArraySource, date.source)
    array = source.array.rechunk({0: -1})
    if math.prod(array.chunksize) * array.itemsize > _LARGEST_CHUNK:
        _, rows, columns = array.chunksize
        array = array.rechunk((-1, min(rows, tiles.rows), min(columns, tiles.columns)))
    convert = partial(_converted, date.converter, source.info, date.info)
    chunks, meta = ((date.info.planes,), *array.chunks[1:]), np.empty((0, 0, 0), date.info.dtype)
    return array.map_blocks(convert, chunks=chunks, meta=meta, token="planes")


def _converted(
    convert: Converter, whole: RasterInfo, chosen: RasterInfo, block: np.ndarray
) -> np.ndarray:
    return np.asarray(convert(array_planes(block, whole), whole.bounds), chosen.dtype)


def _following(array: Any, tiling: Tiling) -> Tiling:
    """Tiles follow the chunks, so that a small part of the result needs few of them."""
    grid, (_, rows, columns) = tiling.grid, array.chunksize
    rows, columns = (side * -(-_LEAST_SIDE // side) for side in (rows, columns))
    grid = TileGrid(grid.bounds, min(rows, grid.rows), min(columns, grid.columns))
    return replace(tiling, grid=grid)


def _staged(chunks: Chunks, grid: TileGrid, info: RasterInfo) -> Staged:
    """Nothing has been read, so any tile may hold data, and its valid samples are not counted."""
    layer = cast(Layer, LazyLayer.of(chunks, grid, info))
    return Staged(Scene(info, layer), grid, list(grid), ())
