"""The stage that fills holes from what lies around: find them, span the broad ones, fill all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ....damage.base import NoiseModel, OnBlocks
from ....damage.gaps.errors import FillErrors, trial_cells
from ....damage.gaps.fills import REACH
from ....damage.gaps.holes import reach_of_bodies
from ....engine.job import Job
from ....engine.layer import Layer
from ....engine.planning import Footprint
from ....engine.scene import Staged
from ....geometry import Window
from ....priors.images import Bands
from ....raster.info import RasterInfo
from ...survey import sample_cells
from .. import Clean
from ..saved.model import Model, Restorer
from ..stack import Stack
from ..stage import Finding, Stage, Step
from ..wording import FILL_HINT, MASK_HINT, SERIES_HINT, gaps_summary, series_gaps_summary
from .clouds import optical_bands
from .from_dates import groups_to_fill
from .holes import Survey, survey_holes
from .noise import HALO, learn, working_bytes
from .pyramid import span_holes

_HOLE_BYTES = 16  # for each sample: the numbers of the holes, and perhaps a pyramid


class FillFromAround(Stage):
    label = "filling"

    def footprint(self, options: Clean, info: RasterInfo, dates: int) -> Footprint | None:
        if not options.fill:
            return None
        # Blocks are whole, so a task may hold a ring of them around its tile.
        halo, disk = max(HALO, reach_of_bodies(options.max_gap)), 2 * info.pixel_bytes
        disk += _HOLE_BYTES * len(info.data_bands)
        return Footprint(halo, 1.5 * working_bytes(info), disk, overlap=1 if dates > 1 else None)

    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        if options.fill:
            yield from (
                _of_series(stack, options) if stack.is_series else _of_scene(stack, options.max_gap)
            )
        elif options.how_to_read().mask and not options.cloud_mask:
            yield [Finding("gaps", advice=MASK_HINT)]
        elif stack.is_series and not options.cloud_mask and any(optical_bands(stack.info)):
            yield [Finding("gaps", advice=FILL_HINT)]

    def recall(self, stack: Stack, options: Clean, model: Model) -> Iterator[list[Finding]]:
        if max_gap := model.gap_to_fill(options):
            yield from _of_scene(stack, max_gap)


def _of_scene(stack: Stack, max_gap: int) -> Iterator[list[Finding]]:
    survey = survey_holes(stack.job, stack.dates[0].scene, max_gap)
    yield from _fill(stack, 0, survey, stack.restorers)
    filled = stack.tallies[0].filled
    unbounded = survey.missing - survey.too_wide - filled
    stack.counts = {
        "samples_filled": filled,
        "samples_left_in_wide_gaps": survey.too_wide,
        "samples_left_at_edges": unbounded,
    }
    words = gaps_summary(filled, survey.too_wide, unbounded, max_gap, survey.widest_left)
    words += SERIES_HINT * (
        any(optical_bands(stack.info)) and (not filled or filled < survey.missing)
    )
    yield [Finding("gaps", advice=words)]


def _of_series(stack: Stack, options: Clean) -> Iterator[list[Finding]]:
    """What no other date has is filled as in a single image, if the gap is small enough."""
    bands = [band for group, _ in groups_to_fill(stack) for band in group]
    look = partial(learn, NoiseModel("none", max_gap=int(options.max_gap)), True)
    for date in stack.with_gaps(bands):
        if any(stack.dates[date].valid_in_bands[band] for band in bands):
            survey = survey_holes(stack.job, stack.dates[date].scene, options.max_gap)
            fills = stack.look({date: look})[date].restorers if survey.fillable else []
            yield from _fill(stack, date, survey, fills)
    filled, left = (
        sum(x.filled for x in stack.tallies),
        sum(map(stack.missing, stack.wanted)),
    )
    yield [Finding("gaps", advice=series_gaps_summary(filled, left, options))]


def _fill(
    stack: Stack, date: int, survey: Survey, restorers: list[Restorer]
) -> Iterator[list[Finding]]:
    staged, guide = stack.dates[date], None
    restorers = [x for x in restorers if x.fill and survey.fillable]
    if survey.broad and restorers:
        surfaces = [(x.bands, x.fill.surface) for x in restorers if x.fill]
        guide = span_holes(stack.job, staged.scene, surfaces, survey)
    errors: list[Any] = [None] * len(restorers)
    if staged.scene.variance and restorers:
        (errors,) = stack.estimate([partial(_learn_errors, staged, restorers, bool(survey.broad))])
    steps = [
        Step(
            x.bands,
            [date],
            [OnBlocks(_FillHoles(x, own, guide))],
            gaps=partial(_wanted, survey.wanted, x.bands),
        )
        for x, own in zip(restorers, errors, strict=True)
    ]
    yield [Finding("gaps", steps=steps)]
    stack.job.retire(survey.wanted, guide)


def _wanted(layer: Layer, bands: list[int], window: Window) -> np.ndarray:
    return np.asarray(layer.read(window)[bands] != 0)


def _learn_errors(
    staged: Staged, restorers: list[Restorer], broad: bool, job: Job
) -> list[FillErrors]:
    """On the scene as it is to be filled, which has lost its noise."""
    cells = trial_cells(sample_cells(job, staged, 48), staged.scene.info.bounds.area)

    def learn_group(index: int) -> FillErrors:
        bands, fill = restorers[index].bands, restorers[index].fill
        assert fill
        return FillErrors.learn(fill, cells.only(bands), broad=broad)

    return job.compute("estimating", learn_group, len(restorers))


@dataclass(frozen=True)
class _FillHoles:
    restorer: Restorer
    errors: FillErrors | None  # if the variance is asked for
    guide: Layer | None  # across the broad holes

    reach = REACH

    def __call__(self, data: Bands) -> Bands:
        assert self.restorer.fill
        window, guide = Window(0, 0, *data.values.shape[1:]).moved(*data.corner), None
        if self.guide:
            guide = self.guide.read(window)[self.restorer.bands]
        solved = self.restorer.fill(Bands(data.values, data.valid), guide)
        if self.errors and data.variance is not None and data.gaps is not None:
            return replace(solved, variance=np.where(data.gaps, self.errors(data), data.variance))
        return solved
