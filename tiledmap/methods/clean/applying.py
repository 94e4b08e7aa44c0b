"""The one runner of steps: it writes new layers for the dates, and retires those before."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ...engine.executor import Task
from ...engine.job import Deferred, Job
from ...engine.layer import Layer
from ...engine.lazy import LazyLayer
from ...engine.scene import Scene
from ...geometry import Tile, TileGrid, Window
from ...kernels.scratch import keeping_scratch
from ...raster.patch import Patch
from .solving import Dated, Kept, Together
from .stack import AT_ONCE, Stack
from .stage import Stage, Step

_MOST_TOGETHER = 8


def apply(stack: Stack, stage: Stage, steps: Sequence[Step]) -> None:
    for turn in _in_turns(steps):
        by_dates = defaultdict(list)
        for step in turn:
            by_dates[tuple(step.dates)].append(step)
        _run_turn(stack, stage, list(by_dates.values()))


def _in_turns(steps: Sequence[Step]) -> list[list[Step]]:
    """A step waits for the earlier ones that write the same band, or the same date among others."""
    turns: dict[int, list[Step]] = defaultdict(list)
    earlier: dict[int, list[tuple[int, Step]]] = defaultdict(list)
    for step in steps:
        before = (pair for date in step.dates for pair in earlier[date])
        clashes = (
            at for at, x in before if x.dates != step.dates or set(x.bands) & set(step.bands)
        )
        turn = max(clashes, default=-1) + 1
        turns[turn].append(step)
        for date in step.dates:
            earlier[date].append((turn, step))
    return list(turns.values())


def _run_turn(stack: Stack, stage: Stage, units: list[list[Step]]) -> None:
    """The steps of a unit write the same dates. A task is one or a few units on one tile."""
    job, before = stack.job, list(stack.dates)
    if isinstance(layer := before[0].scene.layer, LazyLayer):
        scene = replace(before[0].scene, layer=cast(Layer, layer.then(Together(units[0]))))
        stack.dates[0] = replace(before[0], scene=scene)
        return
    busy = sorted({tile for staged in before for tile in staged.tiles})
    side, fills = units[0][0].side, units[0][0].gaps is not None
    busy = list(job.grid) if fills and not side else busy  # a hole may cover whole tiles
    grid = TileGrid.square(job.grid.bounds, side) if side else job.grid
    tiles = sorted({tile for own in busy for tile in grid.touching(own.window)})
    scenes, overlap = [x.scene for x in before], job.tiling.overlap * stage.is_read_again
    starts = range(0, len(units) if tiles else 0, AT_ONCE)
    for number, start in enumerate(starts):
        batch = units[start : start + AT_ONCE]
        for date in (date for unit in batch for date in unit[0].dates):
            scene = scenes[date].successor(job, grid, tiles=tiles, overlap=overlap)
            stack.dates[date] = replace(before[date], scene=scene, tiles=busy)
        # Neighbouring dates have most of their guides in common, which one task reads once.
        size = min(2 * len(tiles), _MOST_TOGETHER) if fills and side else 1
        runs = [range(len(batch))[at : at + size] for at in range(0, len(batch), size)]
        items = [_Item(run, tile, len(batch) > 1) for run in runs for tile in tiles]
        task = Deferred(partial(_make_task, stack, scenes, batch))
        results = defaultdict(list)
        for item, own in zip(
            items, job.run(stage.label, task, items, step=(number, len(starts))), strict=True
        ):
            for at, result in zip(item.units, own, strict=True):
                results[at].append(result)
        for at, unit in enumerate(batch):
            sums = np.sum(results[at], axis=0).tolist()
            for date, counts in zip(unit[0].dates, sums, strict=True):
                _enter(stack, date, fills, *counts)
    for old, new, given in zip(before, stack.dates, stack.given, strict=True):
        layer, variance = (getattr(x, "stored", x) for x in (old.scene.layer, old.scene.variance))
        if old.scene is not new.scene and layer is not given.scene.layer:
            job.retire(layer, variance)


def _enter(stack: Stack, date: int, fills: bool, changed: int, flagged: int, *gained: int) -> None:
    staged, tally = stack.dates[date], stack.tallies[date]
    valid = [old + new for old, new in zip(staged.valid_in_bands, gained, strict=True)]
    stack.dates[date] = replace(staged, valid_in_bands=valid)
    tally.flagged = flagged
    if fills:
        tally.filled += sum(gained)
    else:
        tally.changed = changed


@dataclass(frozen=True)
class _Item:
    units: range
    tile: Tile
    has_others: bool  # alone it is named as its tile is, so that a repair can single it out

    def __str__(self) -> str:
        return f"{self.units.start}-" * self.has_others + str(self.tile)


def _make_task(stack: Stack, scenes: list[Scene], batch: list[list[Step]]) -> Task:
    lessons = [partial(_learn, step.learn) for unit in batch for step in unit if step.learn]
    learned = iter(stack.job.estimate(lessons) if lessons else ())
    works = []
    for unit in batch:
        steps = [replace(x, operators=next(learned), learn=None) if x.learn else x for x in unit]
        dates = steps[0].dates
        read = {date for x in steps for y in x.operators for date in getattr(y, "reads", ())}
        works.append(
            _Work(
                Together(steps),
                {date: scenes[date] for date in (*dates, *read)},
                {x: stack.given[x].scene for x in dates if stack.given[x].scene is not scenes[x]},
                {date: stack.dates[date].scene for date in dates},
            )
        )
    return partial(_run_item, works)


def _learn(learn: Any, job: Job) -> list[Any]:
    return [] if (operator := learn()) is None else [operator]


def _run_item(works: Sequence[_Work], item: _Item) -> list[list[list[int]]]:
    results, kept = [], Kept()
    with keeping_scratch():
        for at in item.units:
            results.append(works[at](item.tile, kept))
            kept.only({date for later in works[at + 1 : item.units.stop] for date in later.scenes})
    return results


@dataclass(frozen=True)
class _Work:
    together: Together
    scenes: dict[int, Scene]
    given: dict[int, Scene]  # of the dates that have been written before
    targets: dict[int, Scene]

    def __call__(self, tile: Tile, kept: Kept) -> list[list[int]]:
        """Of each date: the samples changed since staging, the flags, and each band's gain."""
        window, counts = tile.window, []
        around = self.together.reads(window, next(iter(self.scenes.values())).info.bounds)
        own = {
            x: (self.scenes[x].read(around), self.scenes[x].read_variance(around))
            for x in self.targets
        }
        results = self.together.solve(own, window, self._read, kept)
        for (date, target), (planes, variance) in zip(self.targets.items(), results, strict=True):
            target.write(tile, planes, variance)
            old, new = own[date][0].cropped(window), Patch(target.info, window, planes)
            changed = 0
            if not self.together.steps[0].gaps:
                given = self.given[date].read(window) if date in self.given else old
                changed = given.count_changed(planes)
            gained = [
                np.count_nonzero(x) - np.count_nonzero(y)
                for x, y in zip(new.valid, old.valid, strict=True)
            ]
            counts.append([changed, np.count_nonzero(old.flagged), *gained])
        return np.array(counts).tolist()

    def _read(self, date: int, window: Window) -> Dated:
        return self.scenes[date].read(window), None
