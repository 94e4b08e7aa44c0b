"""Filling the holes of a staged scene or of a result: find them, span the broad ones, fill all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...damage.gaps.errors import FillErrors, trial_cells
from ...damage.gaps.fills import REACH
from ...damage.gaps.verdicts import Verdict
from ...engine.job import Job, total
from ...engine.layer import Layer
from ...engine.process import one_blas_thread
from ...engine.scene import Scene, Staged
from ...geometry import TileGrid, Window
from ...priors.images import Bands, some_bands
from ...raster.patch import Patch
from ..survey import sample_cells
from .restorer import BLOCK, Restorer
from .stages.holes import JudgedTile, survey_holes
from .stages.pyramid import span_holes

Fills = list[tuple[Restorer, FillErrors | None]]  # the errors, if the variance is asked for


@dataclass(frozen=True)
class Filled:
    """The result of filling, with the number of samples that met each fate."""

    scene: Scene
    filled: int
    too_wide: int
    open: int
    widest_left: int  # the --max-gap that would leave no hole for its width

    @property
    def counts(self) -> dict[str, int]:
        """As reports name them."""
        return {
            "samples_filled": self.filled,
            "samples_left_in_wide_gaps": self.too_wide,
            "samples_left_at_edges": self.open,
        }


def fill_holes(job: Job, staged: Staged, restorers: list[Restorer], max_gap: int) -> Filled:
    """Fill each group of bands with its restorer's `fill`. Valid samples stay as they are."""
    scene = staged.scene
    survey, guide = survey_holes(job, scene, max_gap), None
    if survey.broad:
        surfaces = [(x.bands, x.fill.surface) for x in restorers if x.fill]
        guide = span_holes(job, scene, surfaces, survey)
    errors = _learn_errors(job, staged, restorers, bool(survey.broad)) if scene.variance else None
    fills = list(zip(restorers, errors or [None] * len(restorers), strict=True))
    result = scene.successor(job)
    task = partial(_fill_tile, scene, fills, survey.labels, guide, result)
    filled, too_wide, left = total(job.run("filling", task, survey.tiles))
    job.retire(survey.labels, guide)
    return Filled(result, filled, too_wide, left - too_wide, survey.widest_left)


def _learn_errors(
    job: Job, staged: Staged, restorers: list[Restorer], broad: bool
) -> list[FillErrors | None]:
    """On the scene as it is to be filled, which has lost its noise."""
    cells = trial_cells(sample_cells(job, staged, 48), staged.scene.info.bounds.area)

    def learn(index: int) -> FillErrors | None:
        bands, fill = restorers[index].bands, restorers[index].fill
        return FillErrors.learn(fill, cells.only(bands), broad=broad) if fill else None

    with one_blas_thread():
        return job.compute_here("estimating", learn, len(restorers))


def _fill_tile(
    scene: Scene,
    fills: Fills,
    labels: Layer,
    guide: Layer | None,
    target: Scene,
    judged: JudgedTile,
) -> list[int]:
    """Counts the samples filled, left in holes that are too wide, and left in all."""
    window, verdicts = judged.tile.window, judged.read(labels)
    patch = scene.read(window.snapped(BLOCK).grown(REACH) & scene.info.bounds)
    core = patch.cropped(window)
    wanted = ~core.valid & ~core.flagged & (verdicts == Verdict.FILL)  # a flag is not a gap
    planes, before = core.planes.copy(), scene.read_variance(patch.window)
    variance = None if before is None else before[window.inside(patch.window)].copy()
    for block in TileGrid(scene.info.bounds, BLOCK, BLOCK).touching(window):
        part = block.window & window
        if (here := wanted[part.inside(window)]).any():
            around = patch.cropped(block.window.grown(REACH) & scene.info.bounds)
            planes[part.inside(window)] = _fill_part(around, part, here, fills, guide)
            if variance is not None:
                given = some_bands(before, around.window.inside(patch.window))
                _add_variance(variance[part.inside(window)], around, given, part, here, fills)
    target.write(judged.tile, planes, variance)
    known = Patch(scene.info, window, planes).valid
    left = ~known & ~core.flagged
    fates = known & ~core.valid, left & (verdicts == Verdict.TOO_WIDE), left
    return [int(np.count_nonzero(x)) for x in fates]


def _add_variance(
    target: np.ndarray,
    block: Patch,
    given: np.ndarray | None,
    part: Window,
    wanted: np.ndarray,
    fills: Fills,
) -> None:
    """Writes that of the `wanted` samples of a part of a block into `target`."""
    for restorer, errors in fills:
        if errors and wanted[bands := restorer.bands].any():
            data = Bands.of(block.pixels[bands], block.valid[bands], some_bands(given, bands))
            variance = errors(data)[part.inside(block.window)]
            target[bands] = np.where(wanted[bands], variance, target[bands])


def _fill_part(
    block: Patch, part: Window, wanted: np.ndarray, fills: Fills, guide: Layer | None
) -> np.ndarray:
    """The planes of a part of a block. The block is solved whole, so that tiles change nothing."""
    own, spanned = block.cropped(part), guide.read(block.window) if guide else None
    values, filled = list(own.pixels), np.zeros_like(wanted)
    for restorer, _ in fills:
        bands = restorer.bands
        if restorer.fill and wanted[bands].any():
            data = Bands.of(block.pixels[bands], block.valid[bands])
            with one_blas_thread():
                solved = restorer.fill(data, None if spanned is None else spanned[bands])
            for band, (new, known) in zip(
                bands, solved.cropped(part.inside(block.window)), strict=True
            ):
                values[band], filled[band] = new, known & wanted[band]
    planes = own.with_values(values, filled)
    # Wide integers do not all survive a trip through floats.
    for band, old, valid in zip(own.info.data_bands, own.pixels, own.valid, strict=True):
        np.copyto(planes[band], old, where=valid)
    return planes
