"""Noise that is new on each date, as speckle is, and that the other dates help to remove.

A kind's `across_dates` module has `groups`, `measure`, `describe` and `learn`.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....damage.across_dates import MOST_DATES_READ, SeriesSample
from ....damage.base import NoiseModel
from ....damage.diagnosis import Diagnosis, Found
from ....damage.registry import KINDS, load
from ....engine.job import Job
from ....engine.planning import Footprint
from ....raster.info import RasterInfo
from .. import Clean
from ..series_sample import REACH, pixels_read, sample_bytes, sample_series
from ..stack import Stack
from ..stage import Finding, Step

_PIECE = 256  # a step is given no more than this at a time
_TILE = 512  # as the blocks that are filled; a piece is cut from one or a few tiles
_BANDS_AT_ONCE, _WORKING_BYTES = 4, 20  # the latter for each of their samples


def footprint_across_dates(options: Clean, info: RasterInfo, dates: int) -> Footprint:
    if not any(name == "auto" or KINDS[name].across_dates for name in options.kinds):
        return Footprint(0, 0, tile=_TILE, overlap=REACH)
    held = 5 if np.dtype(info.dtype).itemsize <= 2 else 9  # as in `Bands`
    each = (
        min(len(info.data_bands), _BANDS_AT_ONCE) * (held + _WORKING_BYTES) + 2 * info.pixel_bytes
    )
    fixed = min(dates, MOST_DATES_READ) * pixels_read(_PIECE, info) * each
    return Footprint(0, 0, 2 * info.pixel_bytes, _TILE, REACH, fixed + sample_bytes(info, dates))


def across_dates(
    stack: Stack, given: NoiseModel, diagnosis: Diagnosis
) -> Generator[list[Finding], None, Diagnosis]:
    """Returns the diagnosis with the parameters that were measured across the dates."""
    found = [x for x in diagnosis.findings if not KINDS[x.model.kind].across_dates]
    side = min(_PIECE, max(stack.job.grid.rows, stack.job.grid.columns))
    for alone in (x for x in diagnosis.findings if KINDS[x.model.kind].across_dates):
        kind, module = alone.model.kind, load(KINDS[alone.model.kind].across_dates)
        asked = NoiseModel(kind, looks=given.looks, correlation=given.correlation)
        for start in range(0, len(alone.bands), _BANDS_AT_ONCE):
            bands = alone.bands[start : start + _BANDS_AT_ONCE]
            model = asked.only(bands, len(diagnosis.judgements))
            model, sample = (
                replace(model, sar_scale=alone.model.sar_scale),
                sample_series(stack, bands),
            )
            (model,) = stack.estimate([partial(_measure, module.measure, sample, model)])
            steps = [
                Step(bands, dates, learn=partial(module.learn, sample, model, dates), side=side)
                for dates in module.groups(sample)
            ]
            yield [Finding(kind, steps=steps)]
            found.append(Found(bands, model, module.describe(model)))
    return replace(diagnosis, findings=found)


def _measure(measure: Any, sample: SeriesSample, model: NoiseModel, job: Job) -> NoiseModel:
    return measure(sample, model)
