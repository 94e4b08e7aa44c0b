"""Applying the steps to a window so that the result does not depend on the window."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import cast

import numpy as np

from ...damage.base import OnBlocks, Step
from ...damage.gaps.fills import Fill, FillLabels
from ...engine.job import Job, total
from ...engine.layer import Layer
from ...engine.lazy import LazyLayer
from ...engine.scene import Scene, Staged
from ...geometry import Tile, TileGrid, Window
from ...priors.images import Bands, some_bands
from ...raster.patch import Patch

BLOCK = 256


@dataclass(frozen=True)
class Restorer:
    """The steps that restore one group of bands."""

    bands: list[int]
    steps: list[Step | OnBlocks]
    fill: Fill | FillLabels | None = None  # `fill_holes` applies it, once the holes are judged

    @classmethod
    def of(cls, bands: list[int], steps: list[Step | OnBlocks]) -> Restorer:
        """Sets the step that fills apart from those before it."""
        last = steps[-1].step if steps and isinstance(steps[-1], OnBlocks) else None
        if isinstance(last, Fill | FillLabels):
            return cls(bands, steps[:-1], last)
        return cls(bands, steps)

    def windows(self, core: Window, bounds: Window) -> list[Window]:
        """What each step is given, and last the core itself."""
        windows = [core]
        for step in reversed(self.steps):
            block, reach = (
                (BLOCK, step.step.reach) if isinstance(step, OnBlocks) else (1, step.reach)
            )
            windows.insert(0, windows[0].snapped(block).grown(reach) & bounds)
        return windows

    def __call__(self, patch: Patch, core: Window, variance: np.ndarray | None = None) -> Bands:
        bounds = patch.info.bounds
        windows = self.windows(core, bounds)
        inside = windows[0].inside(patch.window)
        pixels, valid = patch.pixels[inside][self.bands], patch.valid[inside][self.bands]
        data = Bands.of(pixels, valid, some_bands(some_bands(variance, inside), self.bands))
        for step, given, wanted in zip(self.steps, windows, windows[1:], strict=False):
            if isinstance(step, OnBlocks):
                data = _by_blocks(step.step, data, given, wanted, bounds)
            else:
                data = step(replace(data.compact(), corner=given[:2])).inheriting(data)
                data = data.cropped(wanted.inside(given))
        return data


def _by_blocks(step: Step, data: Bands, given: Window, wanted: Window, bounds: Window) -> Bands:
    shape = (len(data.values), *wanted.shape)
    variance = None if data.variance is None else np.empty(shape, data.variance.dtype)
    result = Bands(np.empty(shape, data.values.dtype), np.empty(shape, bool), variance=variance)
    for block in TileGrid(bounds, BLOCK, BLOCK).touching(wanted):
        window, part = block.window.grown(step.reach) & bounds, block.window & wanted
        piece = replace(data.cropped(window.inside(given)).compact(), corner=window[:2])
        solved = step(piece).inheriting(piece).cropped(part.inside(window))
        result.values[part.inside(wanted)] = solved.values
        result.valid[part.inside(wanted)] = solved.valid
        if variance is not None:
            variance[part.inside(wanted)] = solved.variance
    return result


def restore_tiles(
    job: Job,
    label: str,
    staged: Staged,
    restorers: list[Restorer],
    overlap: int = 0,
    given: Scene | None = None,
) -> tuple[Scene, int]:
    """The round that applies them. Also counts the samples that then differ from those `given`."""
    scene, work = staged.scene, _Round(restorers)
    if isinstance(scene.layer, LazyLayer):
        return replace(scene, layer=cast(Layer, scene.layer.then(work))), 0
    result = scene.successor(job, staged.grid, tiles=staged.tiles, overlap=overlap)
    task = partial(_restore_tile, scene, work, given, result)
    return result, total(job.run(label, task, staged.tiles))


@dataclass(frozen=True)
class _Round:
    restorers: list[Restorer]

    @property
    def block(self) -> int:
        steps = (step for restorer in self.restorers for step in restorer.steps)
        return BLOCK if any(isinstance(step, OnBlocks) for step in steps) else 1

    def reads(self, window: Window, bounds: Window) -> Window:
        return reduce(or_, (x.windows(window, bounds)[0] for x in self.restorers), window)

    def __call__(
        self, patch: Patch, window: Window, before: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The planes in the window, and their variance if that of the patch is given."""
        core = patch.cropped(window)
        values = list(core.pixels)
        variance = None if before is None else before[window.inside(patch.window)].copy()
        for restorer in self.restorers:
            restored = restorer(patch, window, before)
            for band, new in zip(restorer.bands, restored.values, strict=True):
                values[band] = new
            if variance is not None:
                variance[restorer.bands] = restored.variance
        return core.with_values(values), variance


def _restore_tile(
    scene: Scene, work: _Round, given: Scene | None, target: Scene, tile: Tile
) -> int:
    patch = scene.read(work.reads(tile.window, scene.info.bounds))
    planes, variance = work(patch, tile.window, scene.read_variance(patch.window))
    target.write(tile, planes, variance)
    return (given.read(tile.window) if given else patch.cropped(tile.window)).count_changed(planes)
