"""The rounds that find the holes of a whole raster, and decide which of them are filled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ....damage.gaps.holes import cut_into_pieces, reach_of_bodies, widest_square, widest_stripe
from ....damage.gaps.verdicts import Holes, Verdict
from ....engine.job import Job, total
from ....engine.layer import Layer
from ....engine.scene import Scene
from ....geometry import Tile, Window
from ...survey import quality_bands


@dataclass(frozen=True)
class _JudgedTile:
    """A tile, with the verdict on each numbered piece of each of its bands."""

    tile: Tile
    verdicts: list[np.ndarray]

    def __str__(self) -> str:
        return str(self.tile)

    def mark(self, scene: Scene, labels: Layer, target: Layer) -> list[int]:
        """Writes which samples are to be filled. Counts those, the missing and the too wide."""
        bands = zip(self.verdicts, labels.read(self.tile.window), strict=True)
        verdicts = np.array([np.insert(x, 0, Verdict.FILL)[numbers] for x, numbers in bands])
        patch = scene.read(self.tile.window)
        missing = ~patch.valid & ~patch.flagged
        target.write(self.tile, wanted := missing & (verdicts == Verdict.FILL))
        fates = wanted, missing, missing & (verdicts == Verdict.TOO_WIDE)
        return [int(np.count_nonzero(x)) for x in fates]


@dataclass(frozen=True)
class Survey:
    wanted: Layer  # the samples to fill
    fillable: int  # these three count samples
    missing: int
    too_wide: int
    broad: set[Window]  # the boxes around what is to be filled and is not narrow
    widest_filled: int  # a bound on the width of those
    widest_left: int  # of the holes that are too wide


@dataclass(frozen=True)
class _Body:
    """A body that crosses tiles, with its numbers in each tile that its box touches."""

    band: int
    index: int
    box: Window
    numbers: dict[Tile, np.ndarray]

    def __str__(self) -> str:
        return f"{self.band}.{self.index}"


def survey_holes(job: Job, scene: Scene, max_gap: int) -> Survey:
    tiles = list(job.grid)
    labels = job.layer(len(scene.info.data_bands), np.int32)
    summaries = job.run("finding holes", partial(_label_tile, scene, max_gap, labels), tiles)
    bands = [Holes(band) for band in zip(*summaries, strict=True)]
    _measure_bodies(job, labels, bands)
    verdicts = [holes.judge(max_gap) for holes in bands]
    judged = list(zip(bands, verdicts, strict=True))
    pieces = [pair for holes, x in judged for pair in zip(holes.pieces, x, strict=True)]
    broad = [x for x, verdict in pieces if x.is_broad and verdict == Verdict.FILL]
    wanted = job.layer(labels.planes, np.uint8)
    items = [_JudgedTile(x, [y[z.in_tiles[at]] for z, y in judged]) for at, x in enumerate(tiles)]
    mark = partial(_JudgedTile.mark, scene=scene, labels=labels, target=wanted)
    fillable, missing, too_wide = total(job.run("finding holes", mark, items))
    job.retire(labels)
    return Survey(
        wanted,
        fillable,
        missing,
        too_wide,
        {x.box for x in broad},
        max((x.width or min(widest_stripe(max_gap), *x.box.shape) for x in broad), default=0),
        max((x.width for x, verdict in pieces if verdict == Verdict.TOO_WIDE), default=0),
    )


def _label_tile(scene: Scene, max_gap: int, target: Layer, tile: Tile) -> list[dict[str, Any]]:
    bounds = scene.info.bounds
    given = tile.window.grown(reach_of_bodies(max_gap)) & bounds
    valid = scene.read(given).valid
    # Flags go on beyond the scene's edge, to say that there is nothing there.
    is_flag = np.isin(scene.info.data_bands, quality_bands(scene.info))
    if not is_flag.all():
        valid[is_flag] = valid[~is_flag].any(axis=0)
    labels, summaries = cut_into_pieces(valid, given, tile.window, bounds, max_gap)
    target.write(tile, labels)
    return summaries


def _measure_bodies(job: Job, labels: Layer, bands: list[Holes]) -> None:
    bodies, across = [], job.grid.counts[1]
    for band, holes in enumerate(bands):
        for index in holes.unmeasured():
            box = holes.pieces[index].box
            numbers = {
                tile: np.flatnonzero(holes.in_tiles[tile.row * across + tile.column] == index) + 1
                for tile in job.grid.touching(box)
            }
            bodies.append(_Body(band, index, box, numbers))
    if bodies:
        widths = job.run("measuring holes", partial(_width_of, labels), bodies)
        for body, width in zip(bodies, widths, strict=True):
            pieces = bands[body.band].pieces
            pieces[body.index] = pieces[body.index]._replace(width=width)


def _width_of(labels: Layer, body: _Body) -> int:
    def packed(tile: Tile) -> np.ndarray:
        numbers = labels.read(tile.window & body.box)[body.band]
        return np.packbits(np.isin(numbers, body.numbers[tile]), axis=0)

    def rows() -> Iterator[np.ndarray]:
        # A row of tiles is held as bits, so that a body of any width takes little memory.
        for _, group in groupby(body.numbers, lambda tile: tile.row):
            tiles = list(group)
            strip = np.hstack(list(map(packed, tiles)))
            for row in range((tiles[0].window & body.box).shape[0]):
                yield (strip[row // 8] & (128 >> row % 8)) != 0

    return widest_square(rows())
