"""A GeoTIFF from the workers: they encode its blocks into parcels, which are strung together."""

from __future__ import annotations

import os
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, chain
from math import prod
from typing import BinaryIO, NamedTuple

import numpy as np

from ..geometry import Tile, TileGrid, Window
from ..raster.formats.gdal.overviews import Overview
from ..raster.formats.gdal.tiff_plan import Level, TiffPlan
from ..raster.source import Reader
from ..raster.storage.locations import is_url
from .clearing import remove_layers
from .destination import Destination
from .executor import Collector
from .job import Job
from .layer import Layer, Planes
from .outlets import Upload, if_in_reach
from .parcels import Piece, pack, read_ahead
from .writing import Writing, windows_of

_PART_BYTES = 16 * 2**20  # S3 takes no part under 5 MiB but the last
_MOST_PARTS = 9_999  # nor more than 10,000 of them
_SYNCED_BYTES = 8 * 2**20  # a longer row goes to the disk now, or publishing would wait for it
_OVERLAP = 16  # an overview reads less than this past the ground that it covers
_Encoded = tuple[list[Piece], np.ndarray]  # a window's rows of blocks, and the blocks' sizes


def stitch_tiff(job: Job, result: Planes, plans: Sequence[TiffPlan], to: Destination) -> None:
    grids = [[windows_of(job, x.info, x.blocks) for x in plan.levels] for plan in plans]
    # Each window is a step when it is encoded, and each file one when it is strung together.
    writing = Writing(job, sum(prod(grid.counts) for grid in chain(*grids)) + len(plans))
    for plan, own in zip(plans, grids, strict=True):
        encode = partial(_encode_levels, writing, result, plan, own)
        if is_url(to.location):
            layers, head, pieces = encode()
            _upload(
                writing, to.upload(plan.suffix), [*pack(layers[0].url, "head", [head]), *pieces]
            )
        elif start := plan.fixed_start():
            with open(to.draft + plan.suffix, "wb") as file:
                file.seek(start)
                with _appending_rows(file, own[0].counts[1], job.tiling.threads) as take:
                    layers, head, _ = encode(take)
                file.seek(0)
                file.write(head)
        else:
            layers, head, pieces = encode()
            with open(to.draft + plan.suffix, "wb") as file:
                file.writelines(chain([head], read_ahead(pieces)))
        remove_layers(job, [layer.url for layer in layers])
        writing.advance()


@contextmanager
def _appending_rows(file: BinaryIO, across: int, threads: int) -> Iterator[Collector]:
    """Takes encoded windows in order, and writes each row of them while the next is encoded."""
    row: list[_Encoded] = []
    appended: list[Future[None]] = []
    writer = ThreadPoolExecutor(1, "tiledmap")

    def append_and_sync(pieces: Sequence[Piece]) -> None:
        file.writelines(read_ahead(pieces))
        if sum(piece.size for piece in pieces) > _SYNCED_BYTES:
            os.fsync(file.fileno())

    def take(window: _Encoded) -> None:
        row.append(window)
        if len(row) == across:
            pieces = _pieces_of(row)
            row.clear()
            if threads == 1:
                file.writelines(read_ahead(pieces))
            else:  # the caller must be free to hand out tasks
                appended.append(writer.submit(append_and_sync, pieces))
            while appended and appended[0].done():
                appended.pop(0).result()

    try:
        yield take
        for future in appended:
            future.result()
    finally:
        writer.shutdown(cancel_futures=True)


def _pieces_of(row: Sequence[_Encoded]) -> list[Piece]:
    """Each row of blocks runs through all the windows."""
    return list(chain(*zip(*(pieces for pieces, _ in row), strict=True)))


def _encode_levels(
    writing: Writing,
    result: Planes,
    plan: TiffPlan,
    grids: Sequence[TileGrid],
    take: Collector = lambda _: None,
) -> tuple[list[Layer], bytes, list[Piece]]:
    """The layers that were made, the file's head, and all that follows it."""
    read: Reader = partial(_selected, plan.select, result)
    layers, sizes, pieces = list[Layer](), [], list[Piece]()
    for number, (level, grid) in enumerate(zip(plan.levels, grids, strict=True)):
        if number:
            finer = grids[number - 1].bounds
            how = plan.resampling, level.request.codes
            read = Overview(level.info, *how, read, finer, grid.bounds).read
        is_kept = 0 < number < len(grids) - 1  # for the next overview to be made from
        layer = writing.job.layer(
            level.info.planes, level.info.dtype, grid, overlap=_OVERLAP * is_kept
        )
        encoded = writing.run(partial(_encode, level, read, layer, is_kept), list(grid), take=take)
        across = grid.counts[1]
        rows = [encoded[at : at + across] for at in range(0, len(encoded), across)]
        sizes.append(np.concatenate([np.concatenate([x[1] for x in row], 1) for row in rows]))
        pieces[:0] = chain(*map(_pieces_of, rows))
        layers.append(layer)
        read = layer.read if is_kept else read
    return layers, plan.head(sizes), pieces


def _selected(
    select: Callable[[np.ndarray], np.ndarray], result: Planes, window: Window
) -> np.ndarray:
    return select(result.read(window))


def _encode(level: Level, read: Reader, layer: Layer, is_kept: bool, tile: Tile) -> _Encoded:
    planes = read(tile.window)
    if is_kept:
        layer.write(tile, planes)
    runs, sizes = level.encode(planes)
    return pack(layer.url, str(tile), runs), sizes


def _upload(writing: Writing, upload: Upload, pieces: Sequence[Piece]) -> None:
    parts = _parts(pieces)
    receipts = writing.run(partial(_offer_part, upload), parts, steps=0)
    for part, receipt in zip(parts, receipts, strict=True):
        upload.receipts[part.number] = receipt or part.put(upload)


class _Part(NamedTuple):
    """A run of the file's bytes, which may start and end within a piece."""

    number: int
    pieces: Sequence[Piece]
    start: int
    size: int

    def put(self, upload: Upload) -> str:
        content = b"".join(read_ahead(self.pieces))
        return upload.put(self.number, content[self.start : self.start + self.size])


def _parts(pieces: Sequence[Piece]) -> list[_Part]:
    """All but the last have one size, as some stores demand."""
    starts = [0, *accumulate(piece.size for piece in pieces)]
    size, parts = max(_PART_BYTES, -(-starts[-1] // _MOST_PARTS)), []
    for number, start in enumerate(range(0, starts[-1], size), 1):
        first, end = bisect_right(starts, start) - 1, bisect_left(starts, start + size)
        parts.append(_Part(number, pieces[first:end], start - starts[first], size))
    return parts


def _offer_part(upload: Upload, part: _Part) -> str | None:
    return if_in_reach(upload.location, upload.token, partial(part.put, upload))
