"""`clean`, top to bottom: a list of stages over a stack of dates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...damage.registry import KINDS
from ...engine.job import Job
from ...engine.planning import Footprint
from ...engine.scene import Staged, StagedSeries
from ...errors import UsageError
from ...priors.images import working_type
from ...raster.info import RasterInfo
from ..base import Outcome
from . import Clean
from .applying import apply
from .saved.file import encode_model, load_model
from .saved.model import Model, check_raster
from .side_layers import side_layers
from .stack import Stack
from .stage import Stage
from .stages.clouds import Clouds
from .stages.from_around import FillFromAround
from .stages.from_dates import FillFromDates
from .stages.label_bands import LabelBands
from .stages.noise import Noise
from .stages.periods import Periods
from .stages.stripes import Stripes

STAGES: list[Stage] = [
    Stripes(),
    Clouds(),
    Noise(),
    Periods(),
    FillFromDates(),
    FillFromAround(),
    LabelBands(),
]


def footprint(options: Clean, info: RasterInfo, dates: int = 1) -> Footprint:
    if options.save_model and dates > 1:
        raise UsageError("--save-model learns from one date, and this is a series; give it one")
    if options.model:
        check_raster(model := load_model(options.model), info, options.model)
        options = model.as_options(options)
    needs = Footprint(0, 0)
    for stage in STAGES:
        needs |= stage.footprint(options, info, dates) or needs
    # A series has one further copy at most. What else a stage stores is of one date at a time.
    needs = replace(needs, disk=min(needs.disk, info.pixel_bytes + needs.disk / dates))
    if not options.uncertainty:
        return needs
    # The variance is held as it was given, as it is being worked out, and as it will be written.
    variance = len(info.data_bands) * np.dtype(working_type(np.dtype(info.dtype))).itemsize
    memory, disk = needs.memory + 5 * variance, needs.disk + 3 * variance
    return replace(needs, memory=memory, disk=disk, fixed=1.5 * needs.fixed)


def go_through(stages: Sequence[Stage], stack: Stack, options: Clean) -> None:
    model = load_model(options.model) if options.model else None
    for stage in stages:
        turns = stage.recall(stack, options, model) if model else stage.examine(stack, options)
        for findings in turns:
            # The steps of a long series would fill the memory, and only a scene's are saved.
            stack.findings += [replace(x, steps=()) if stack.is_series else x for x in findings]
            for finding in (x for x in findings if x.sentence or x.advice):
                stack.job.note(finding.sentence + finding.doubt + finding.advice)
            apply(stack, stage, [step for finding in findings for step in finding.steps])


def stack_of_one(staged: Staged) -> StagedSeries:
    return StagedSeries([staged], [0.0], [staged.grid.bounds])


def run(options: Clean, job: Job, staged: Any) -> Any:
    """The outcome of a staged scene, or one for each date of a staged series."""
    if isinstance(staged, Staged):
        return run(options, job, stack_of_one(staged))[0]
    stack = Stack(job, staged, bool(options.uncertainty))
    go_through(STAGES, stack, options)
    used, found = as_used(stack, options), estimates(stack)
    documents = {}
    if options.save_model:
        documents[options.save_model] = encode_model(Model.of(stack, options, used, found))
    shared: dict[str, Any] = {
        "categorical": all(KINDS[x.verdict.noise].load().categorical for x in stack.judgements),
        "class_bands": stack.class_bands,
        "documents": documents,
        "fingerprint": stack.fingerprint,
    }
    return [
        Outcome(
            stack.dates[date].scene.layer,
            used,
            found,
            _counts(stack, date, options),
            side_layers=side_layers(options, stack, date),
            **shared,
        )
        for date in stack.wanted
    ]


def as_used(stack: Stack, options: Clean) -> Clean:
    """With its estimates as options. Those of a series differ from date to date."""
    found = {name: x for finding in stack.findings for name, x in finding.options.items()}
    return options if stack.is_series else replace(options, **found)


def estimates(stack: Stack) -> dict[str, Any]:
    found = {name: x for finding in stack.findings for name, x in finding.parameters.items()}
    stripes = found.pop("stripes", [])
    return found | {"stripes": stripes}


def _counts(stack: Stack, date: int, options: Clean) -> dict[str, int]:
    tally = stack.tallies[date]
    counts = {"samples_changed": tally.changed}
    if stack.is_series and options.fill:
        counts |= {"samples_filled": tally.filled, "samples_left_unfilled": stack.missing(date)}
    return counts | stack.counts
