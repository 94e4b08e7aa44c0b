"""A GeoTIFF from the workers: they encode its blocks into parcels, which are strung together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from math import prod

import numpy as np

from ..geometry import Tile, TileGrid, Window
from ..raster.locations import is_url
from ..raster.overviews import Overview
from ..raster.source import Reader
from ..raster.tiff_plan import Level, TiffPlan
from .clearing import remove_layers
from .destination import Destination
from .job import Job
from .layer import Layer, Planes
from .outlets import Upload, if_in_reach
from .parcels import Piece, pack, read_ahead
from .writing import Writing, windows_of

_PART_BYTES = 16 * 2**20  # S3 takes no part under 5 MiB but the last
_MOST_PARTS = 9_999  # nor more than 10,000 of them
_OVERLAP = 16  # an overview reads less than this past the ground that it covers


def stitch_tiff(job: Job, result: Planes, plans: Sequence[TiffPlan], to: Destination) -> None:
    grids = [[windows_of(job, x.info, x.blocks) for x in plan.levels] for plan in plans]
    # Each window is a step when it is encoded, and each file one when it is strung together.
    writing = Writing(job, sum(prod(grid.counts) for grid in chain(*grids)) + len(plans))
    for plan, own in zip(plans, grids, strict=True):
        layers, head, pieces = _encode_levels(writing, result, plan, own)
        if is_url(to.location):
            _upload(
                writing, to.upload(plan.suffix), [*pack(layers[0].url, "head", [head]), *pieces]
            )
        else:
            with open(to.draft + plan.suffix, "wb") as file:
                file.writelines(chain([head], read_ahead(pieces)))
        remove_layers(job, [layer.url for layer in layers])
        writing.advance()


def _encode_levels(
    writing: Writing, result: Planes, plan: TiffPlan, grids: Sequence[TileGrid]
) -> tuple[list[Layer], bytes, list[Piece]]:
    """The layers that were made, the file's head, and all that follows it."""
    read: Reader = partial(_selected, plan.select, result)
    layers, sizes, pieces = list[Layer](), [], list[Piece]()
    for number, (level, grid) in enumerate(zip(plan.levels, grids, strict=True)):
        if number:
            finer = grids[number - 1].bounds
            read = Overview(level.info, plan.resampling, read, finer, grid.bounds).read
        is_kept = 0 < number < len(grids) - 1  # for the next overview to be made from
        layer = writing.job.layer(
            level.info.planes, level.info.dtype, grid, overlap=_OVERLAP * is_kept
        )
        encoded = writing.run(partial(_encode, level, read, layer, is_kept), list(grid))
        across = grid.counts[1]
        rows = [encoded[at : at + across] for at in range(0, len(encoded), across)]
        sizes.append(np.concatenate([np.concatenate([x[1] for x in row], 1) for row in rows]))
        pieces[:0] = (x for row in rows for x in chain(*zip(*(x[0] for x in row), strict=True)))
        layers.append(layer)
        read = layer.read if is_kept else read
    return layers, plan.head(sizes), pieces


def _selected(
    select: Callable[[np.ndarray], np.ndarray], result: Planes, window: Window
) -> np.ndarray:
    return select(result.read(window))


def _encode(
    level: Level, read: Reader, layer: Layer, is_kept: bool, tile: Tile
) -> tuple[list[Piece], np.ndarray]:
    planes = read(tile.window)
    if is_kept:
        layer.write(tile, planes)
    runs, sizes = level.encode(planes)
    return pack(layer.url, str(tile), runs), sizes


def _upload(writing: Writing, upload: Upload, pieces: Sequence[Piece]) -> None:
    parts = list(enumerate(_parts(pieces), 1))
    receipts = writing.run(partial(_offer_part, upload), parts, steps=0)
    for (number, own), receipt in zip(parts, receipts, strict=True):
        upload.receipts[number] = receipt or upload.put(number, b"".join(read_ahead(own)))


def _parts(pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    least = max(_PART_BYTES, sum(piece.size for piece in pieces) / _MOST_PARTS)
    part, size = [], 0
    for piece in filter(lambda piece: piece.size, pieces):
        part.append(piece)
        size += piece.size
        if size >= least:
            yield part
            part, size = [], 0
    if part:
        yield part


def _offer_part(upload: Upload, part: tuple[int, list[Piece]]) -> str | None:
    def put() -> str:
        return upload.put(part[0], b"".join(read_ahead(part[1])))

    return if_in_reach(upload.location, upload.token, put)
