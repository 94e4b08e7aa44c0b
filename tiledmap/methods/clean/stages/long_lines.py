"""Reading lines that are longer than any tile, and the round that gathers their evidence."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Any

import numpy as np

from ....damage.sample import SceneSample
from ....damage.stripes.lines import Lines
from ....engine.process import one_blas_thread
from ....engine.scene import Scene
from ....geometry import Window
from ....priors.images import Bands
from ....raster.patch import Patch
from ...survey import CELL

_STRIP = 32  # the length of the stretches from which the evidence for a line comes
_MOST_STRIPS, _LEAST_STRIPS = 16, 4
_SAMPLES = 4_000_000  # that one task holds of its lines
Solve = Callable[[Bands, range], np.ndarray]


def read_each(scene: Scene, windows: list[Window]) -> list[Patch]:
    """Each tile is decoded once, however many of the windows touch it."""
    info, by_tile = scene.info, defaultdict(list)
    planes = [np.zeros((info.planes, *window.shape), info.dtype) for window in windows]
    for at, window in enumerate(windows):
        for tile in scene.layer.grid.touching(window):
            by_tile[tile].append((at, window & tile.window))
    scene.layer.expect(part for parts in by_tile.values() for _, part in parts)
    for parts in by_tile.values():
        around = reduce(or_, (part for _, part in parts))
        content = scene.layer.read(around)
        for at, part in parts:
            planes[at][part.inside(windows[at])] = content[part.inside(around)]
    return [Patch(info, *pair) for pair in zip(windows, planes, strict=True)]


def middle_of(sample: SceneSample, lines: Lines) -> tuple[int, int]:
    """Along and across, the corner of the full cell that lies nearest to the middle of them all."""
    corners, full = np.array(sample.cells.corners), sample.cells.valid.mean(axis=(0, 2, 3))
    distances = np.abs(corners - corners.mean(axis=0)).sum(axis=1)
    row, column = corners[np.lexsort((distances, full < 0.9 * full.max()))[0]].tolist()
    return (column, row) if lines.level else (row, column)


def trial_lines(scene: Scene, sample: SceneSample, lines: Lines, count: int) -> range:
    (along, across), every = middle_of(sample, lines), lines.crossing(scene.info.bounds)
    first = across + CELL // 2 - int(lines.shifts(np.array(along + CELL // 2))) - count // 2
    first = max(min(first, every.stop - count), every.start)
    return range(first, min(first + count, every.stop))


def strips_along(
    scene: Scene, lines: Lines, chosen: range, bands: int, within: range | None = None
) -> list[range]:
    """Strips that are spread evenly over as much of the chosen lines as lies in the raster."""
    bounds = lines.turned(scene.info.bounds)
    along = np.asarray(within or range(bounds.bottom))
    shifts = lines.shifts(along)
    along = along[(chosen.stop + shifts > 0) & (chosen.start + shifts < bounds.right)]
    first, stop = int(along[0]), int(along[-1]) + 1
    count = int(np.clip(_SAMPLES // (_STRIP * len(chosen) * bands), _LEAST_STRIPS, _MOST_STRIPS))
    if stop - first <= count * _STRIP:
        return [range(first, stop)]
    return [range(x, x + _STRIP) for x in np.linspace(first, stop - _STRIP, count).astype(int)]


def read_lines(
    scene: Scene, bands: list[int], lines: Lines, chosen: range, stretches: list[range]
) -> Bands:
    """Upright, with a row that has no data after each strip."""
    windows, parts = [lines.holding(along, chosen) for along in stretches], []
    for window, patch in zip(windows, read_each(scene, windows), strict=True):
        planes = (lines.upright(x[bands], window, chosen) for x in (patch.pixels, patch.valid))
        parts.append([np.pad(x, ((0, 0), (0, 1), (0, 0))) for x in planes])
    return Bands.of(*(np.concatenate(x, axis=1) for x in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Run:
    """Neighbouring lines of some bands, whose evidence one task gathers."""

    name: str
    scene: Scene
    bands: list[int]
    lines: Lines
    solve: Solve
    chosen: range

    def __str__(self) -> str:
        return f"{self.name}-{self.chosen.start}"

    def solved(self) -> np.ndarray:
        strips = strips_along(self.scene, self.lines, self.chosen, len(self.bands))
        data = read_lines(self.scene, self.bands, self.lines, self.chosen, strips)
        with one_blas_thread():
            return self.solve(data, self.chosen).round(5)


def runs_of(name: str, scene: Scene, bands: list[int], lines: Lines, solve: Solve) -> list[Run]:
    """Each overlaps the last."""
    every, each = lines.crossing(scene.info.bounds), 1024 if len(bands) <= 8 else 128
    starts = range(every.start, max(every.stop - each // 8, every.start + 1), each)
    spans = (range(start, min(start + each + each // 8, every.stop)) for start in starts)
    return [Run(name, scene, bands, lines, solve, span) for span in spans]


def joined(runs: list[Run], solved: Iterable[Any]) -> np.ndarray:
    """As (line, unknown), from the raster's first line on. Each run fades in over the last."""
    first, *others = map(np.array, solved)
    for (before, run), part in zip(pairwise(runs), others, strict=True):
        shared = before.chosen.stop - run.chosen.start
        share = ((np.arange(shared) + 0.5) / shared)[:, None]
        first[-shared:] += share * (part[:shared] - first[-shared:])
        first = np.concatenate([first, part[shared:]])
    return np.asarray(first)
