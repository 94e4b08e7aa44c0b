"""One run, from source to output. `restore` shows the whole of it, top to bottom."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TypeVar

from ..engine.clearing import clear_finished
from ..engine.job import Job
from ..engine.layer import Planes
from ..engine.planning import Footprint
from ..engine.scene import Staged
from ..engine.staging import stage_dates
from ..errors import UsageError
from ..methods.base import DateByDate, Method, Outcome
from ..options import for_each_band
from ..raster.info import Georeferencing, RasterInfo
from ..raster.series.dates import Series
from ..raster.source import Source
from ..redaction import redact
from ..version import __version__
from .inputs import Inputs
from .masking import check_trusted
from .outputs import Outputs
from .report import Report, plain
from .resources import start_job, storage_errors
from .run_options import RunOptions
from .written import written_from

Result = TypeVar("Result")


def restore(
    source: Source | Series,
    output: str | None,
    method: Method,
    options: RunOptions,
    take: Callable[[Inputs, Sequence[Planes]], object] = lambda inputs, results: None,
    keeper: ExitStack | None = None,
    place: Georeferencing | None = None,
    named: Sequence[str] = (),
) -> Report:
    """Restore into the file or folder `output`, or else let `take` have each date's result.

    A single raster is a series of one date. The work directory is removed on return, unless a
    `keeper` is given to hold it for longer. `place` is where an array lies, for side outputs.
    `named` are the inputs as the user gave them, for a picture.
    """
    started = time.perf_counter()
    # Check: whatever can be refused is refused before anything is written.
    check_method(method)
    inputs = Inputs(source, method, options)
    rounds = method.load_series_rounds() if len(inputs.dates) > 1 else DateByDate()
    check_suits(method, inputs)
    footprint = rounds.footprint(method, inputs.info, len(inputs.dates))
    written = written_from(inputs, output)
    outputs = Outputs(output, written, method, options, place)
    with storage_errors(), ExitStack() as stack:
        # Plan: claim the outputs, choose the tiles, and find the workers and the work directory.
        outputs.claim(stack)
        resuming = (method, home) if (home := outputs.home()) else None
        drafts, footprint = outputs.draft_bytes(), outputs.with_writing(footprint)
        job = start_job(
            stack, inputs, footprint, options, resuming=resuming, drafts=drafts, keeper=keeper
        )
        for remark in (*written.notes, *outputs.remarks):
            job.note(remark)

        # If stored work proves damaged, the job goes through this again; done rounds cost nothing.
        def work() -> Report:
            # Stage: copy each date into overlapping tiles.
            staged = stage_dates(job, inputs.dates)
            check_trusted(inputs.dates, staged)
            # Restore: the method estimates what it needs, and runs its rounds of tasks.
            outcomes = rounds.run(method, job, inputs.as_staged(staged))
            results = [written.own(date, outcome.layer) for date, outcome in enumerate(outcomes)]
            if picture := method.picture_file():
                from .pictures import drawing  # it loads Pillow

                again = drawing.command_of(named, output, outcomes[0].used, options)
                drawn = drawing.draw(job, picture, again, inputs, written, staged, outcomes)
                outcomes[0] = replace(
                    outcomes[0], documents={**outcomes[0].documents, picture: drawn}
                )
            # Stitch: join the tiles into a draft of each output.
            command = f"{method.command} {options.flags_with(outcomes[0].used)}".strip()
            tags = {"TILEDMAP_VERSION": __version__, "TILEDMAP_OPTIONS": command}
            dates = inputs.schedule.written if inputs.schedule else range(len(staged))
            given = [inputs.own(date, staged[date].scene.layer) for date in dates]
            outputs.write_drafts(
                job, outcomes, results, tags, outputs.origins(job, given, outcomes)
            )
            take(written, results)
            return _report(inputs, output, options, job, staged, outcomes, started)

        # Report, and move the drafts into place.
        report = job.complete(work)
        outputs.publish(report)
        if keeper is None:
            clear_finished(job)
        return report


def inspect(
    source: Source | Series,
    needs: Callable[[RasterInfo], Footprint],
    options: RunOptions,
    examine: Callable[[Job, Staged], Result],
) -> Result:
    """Stage a raster and look at it, writing nothing. Of a series, look at the fullest date."""
    inputs = Inputs(source, Method(), options)
    with storage_errors(), ExitStack() as stack:
        job = start_job(stack, inputs, needs(inputs.info), options)

        def work() -> Result:
            return examine(job, max(stage_dates(job, inputs.dates), key=lambda x: x.valid_samples))

        return job.complete(work)


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        raise UsageError(f"the method must be an instance such as tiledmap.Clean(), not {method!r}")
    method.check()


def check_suits(method: Method, source: Inputs) -> None:
    info = source.info
    if info.has_palette and info.bit_depth > 1 and not method.keeps_labels:
        raise UsageError(
            f"{source.name} has a colour table, so its values are labels; use sample, or clean "
            "without noise options, or expand it with gdal_translate -expand"
        )
    for name, value in method.given_options("per_band").items():
        for_each_band(name, value, len(info.data_bands))


def _report(
    source: Inputs,
    output: str | None,
    options: RunOptions,
    job: Job,
    staged: Sequence[Staged],
    outcomes: Sequence[Outcome],
    started: float,
) -> Report:
    tiles, outcome = job.grid.counts[0] * job.grid.counts[1] * len(staged), outcomes[0]
    counts = {
        "tile": max(job.grid.rows, job.grid.columns),
        "tiles": tiles,
        "tiles_skipped": tiles - sum(len(date.tiles) for date in staged),
        "workers": job.executor.threads,
        "valid_samples": sum(date.valid_samples for date in staged),
    }
    counts |= {"dates": len(staged)} if len(staged) > 1 else {}
    counts |= {"dates_written": len(outcomes)} if source.schedule else {}
    added = {name: sum(x.counts.get(name, 0) for x in outcomes) for name in outcome.counts}
    timings = job.seconds | {"total": time.perf_counter() - started}
    return Report(
        method=outcome.used.command,
        input=redact(source.name) if source.files else None,
        output=output and redact(output),
        parameters=plain(outcome.used.option_values()),
        flags=options.flags_with(outcome.used),
        estimates=plain(outcome.estimates),
        counts=counts | dict(job.counts) | added,
        timings={name: round(seconds, 3) for name, seconds in timings.items()},
        diagnostics=outcome.diagnostics,
        notes=plain(job.notes),
    )
