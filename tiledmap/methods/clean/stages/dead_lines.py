"""Looking for rows and columns whose detector is stuck."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....damage.base import OnBlocks
from ....damage.gaps.errors import FillErrors, trial_cells
from ....damage.gaps.fills import Fill
from ....damage.roles import MEASURED, bands_with, is_radar
from ....damage.sample import SceneSample
from ....damage.stripes.dead import FillDeadLines, dead_in, dead_samples
from ....damage.stripes.lines import Lines
from ....engine.job import Job
from ....engine.scene import Scene, Staged
from ....geometry import TileGrid, Window
from ....priors.images import Bands
from ..saved.model import Restorer
from .long_lines import (
    middle_of,
)
from .stripe_search import Found, line_report

_PROBE = 64  # the width of the swath in which they are looked for


def find_dead_lines(job: Job, staged: Staged, sample: SceneSample) -> list[Found]:
    """Every column crosses a swath of rows through the middle of the data; every row likewise."""
    found = []
    for level in (False, True):
        staged.scene.layer.expect(swath := list(_swath(staged, sample, level)))
        seen = [x for window in swath for x in _dead_lines(staged.scene, window, level)]
        # Radar has no row of detectors. Its lines of zeros are fill, such as that between bursts.
        seen = [x for x in seen if x[2] or not is_radar(sample, x[0])]
        bands = {band for band, _, _ in seen} & set(bands_with(sample, *MEASURED))
        for at, group in enumerate(sample.groups):
            members = list(range(len(sample.cells.pixels)))[group]
            if known := [
                (members.index(b), line, x) for b, line, x in seen if b in bands and b in members
            ]:
                step = _learn_dead_lines(staged.scene, sample, at, level, known)
                report = line_report(sorted(bands & set(members)), Lines(level), "dead") | {
                    "lines": len(known)
                }
                found.append(Found(Restorer(members, [OnBlocks(step)]), report))
    return found


def _learn_dead_lines(
    scene: Scene, sample: SceneSample, group: int, level: bool, known: list[tuple[int, int, float]]
) -> FillDeadLines:
    image = sample.images[group]
    alive = Bands(image.values, image.valid & ~dead_in(image, level))
    fill = Fill.learn(alive, sample.random(group, 4))
    if not scene.variance:
        return FillDeadLines(level, known, fill)
    cells = trial_cells(alive.cells(sample.cells), scene.info.bounds.area)
    return FillDeadLines(level, known, fill, FillErrors.learn(fill, cells, broad=False))


def _swath(staged: Staged, sample: SceneSample, level: bool) -> Iterator[Window]:
    lines = Lines(level)
    bounds, middle = lines.turned(staged.scene.info.bounds), middle_of(sample, lines)[0]
    top = max(min(middle, bounds.bottom - _PROBE), 0)
    swath = Window(top, 0, top + _PROBE, bounds.right) & bounds
    return (lines.turned(part.window) for part in TileGrid(swath, _PROBE, 2048))


def _dead_lines(scene: Scene, window: Window, level: bool) -> list[tuple[int, int, float]]:
    """The band, line and value of each that is dead nearly all the way through the window."""
    patch, lines = scene.read(window), Lines(level)
    pixels, valid = (x.swapaxes(1, 2) if level else x for x in (patch.pixels, patch.valid))
    length = max(pixels.shape[1] - 8, 32)
    dead = np.argwhere(dead_samples(pixels, valid, length).sum(axis=1) >= length).tolist()
    first, middle = lines.turned(window).left, pixels.shape[1] // 2
    return [(band, first + at, float(pixels[band, middle, at])) for band, at in dead]
