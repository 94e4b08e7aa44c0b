"""Looking for rows and columns whose detector is stuck, or whose data were lost."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....damage.base import OnBlocks
from ....damage.gaps.errors import FillErrors, trial_cells
from ....damage.gaps.fills import Fill
from ....damage.roles import MEASURED, bands_with, is_radar
from ....damage.sample import SceneSample
from ....damage.stripes.dead import FillDeadLines, dead_in, dead_samples, is_drawn, without
from ....damage.stripes.lines import Lines
from ....damage.stripes.lost import fill_value
from ....engine.job import Job
from ....engine.scene import Scene, Staged
from ....geometry import TileGrid, Window
from ..saved.model import Restorer
from .long_lines import middle_of
from .stripe_search import Found, line_report

_PROBE = 64  # the width of the swath in which they are looked for


def find_dead_lines(job: Job, staged: Staged, sample: SceneSample) -> list[Found]:
    """Every column crosses a swath of rows through the middle of the data; every row likewise."""
    found = []
    for level in (False, True):
        staged.scene.layer.expect(swath := list(_swath(staged, sample, level)))
        seen, blank = [], dict[int, Any]()
        for window in swath:
            dead, filled = _dead_lines(staged.scene, window, level)
            seen += [(band, line, x) for band, line, x in dead if _is_damage(sample, band, x)]
            blank |= {
                band: (band, x, gap) for band, x, gap in filled if _is_damage(sample, band, x)
            }
        for at, group in enumerate(sample.groups):
            members = list(range(len(sample.cells.pixels)))[group]
            known, lost = (
                [(members.index(x[0]), *x[1:]) for x in own if x[0] in members]
                for own in (seen, list(blank.values()))
            )
            if known or lost:
                step = _learn_dead_lines(staged.scene, sample, at, level, known, lost)
                bands = sorted({members[x[0]] for x in known + lost})
                report = line_report(bands, Lines(level), "dead") | {"lines": len(known)}
                report |= {"fill_value": lost[0][1]} if lost else {}
                found.append(Found(Restorer(members, [OnBlocks(step)]), report))
    return found


def _is_damage(sample: SceneSample, band: int, value: float) -> bool:
    """Radar has no row of detectors. Its lines of zeros are fill, such as that between bursts."""
    return band in bands_with(sample, *MEASURED) and bool(value or not is_radar(sample, band))


def _learn_dead_lines(
    scene: Scene, sample: SceneSample, group: int, level: bool, known: list[Any], lost: list[Any]
) -> FillDeadLines:
    image = sample.images[group]
    alive = without(image, dead_in(image, level), lost)
    fill = Fill.learn(alive, sample.random(group, 4))
    if not scene.variance:
        return FillDeadLines(level, known, fill, lost=lost)
    cells = trial_cells(alive.cells(sample.cells), scene.info.bounds.area)
    return FillDeadLines(level, known, fill, FillErrors.learn(fill, cells, broad=False), lost=lost)


def _swath(staged: Staged, sample: SceneSample, level: bool) -> Iterator[Window]:
    lines = Lines(level)
    bounds, middle = lines.turned(staged.scene.info.bounds), middle_of(sample, lines)[0]
    top = max(min(middle, bounds.bottom - _PROBE), 0)
    swath = Window(top, 0, top + _PROBE, bounds.right) & bounds
    return (lines.turned(part.window) for part in TileGrid(swath, _PROBE, 2048))


def _dead_lines(scene: Scene, window: Window, level: bool) -> tuple[list[Any], list[Any]]:
    """The band, line and value of each that is dead nearly all the way through the window; and
    each band that has a fill value, with what `fill_value` gives.
    """
    patch, lines = scene.read(window), Lines(level)
    pixels, valid = (x.swapaxes(1, 2) if level else x for x in (patch.pixels, patch.valid))
    length = max(pixels.shape[1] - 8, 32)
    dead = np.argwhere(dead_samples(pixels, valid, length).sum(axis=1) >= length).tolist()
    first, middle = lines.turned(window).left, pixels.shape[1] // 2
    dead = [x for x in dead if not is_drawn(pixels[x[0]], x[1])]
    stuck = [(band, first + at, float(pixels[band, middle, at])) for band, at in dead]
    return stuck, [(band, *x) for band, x in enumerate(map(fill_value, pixels, valid)) if x]
