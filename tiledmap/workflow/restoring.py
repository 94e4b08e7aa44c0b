"""One run, from source to output. `restore` shows the whole of it, top to bottom."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

from ..engine.job import Job
from ..engine.planning import Footprint
from ..engine.scene import Staged
from ..engine.staging import stage
from ..errors import UsageError, redact
from ..methods.base import Method, Outcome
from ..options import for_each_band
from ..raster.info import RasterInfo
from ..raster.provenance import SOURCE_TAG, fingerprint
from ..raster.selection import Selection
from ..raster.source import Source
from ..version import __version__
from .outputs import Outputs
from .report import Report, plain
from .resources import start_job, storage_errors
from .run_options import RunOptions

Result = TypeVar("Result")


def restore(
    source: Source,
    output: str | None,
    method: Method,
    options: RunOptions,
    take: Callable[[Outcome], object] = lambda outcome: None,
    keeper: ExitStack | None = None,
) -> Report:
    """Restore into the file `output`, or else let `take` have the result.

    The work directory is removed on return, unless a `keeper` is given to hold it for longer.
    """
    started = time.perf_counter()
    # Check: whatever can be refused is refused before anything is written.
    source = Selection(source, options.bands, options.nodata)
    footprint = _footprint(method, source)
    outputs = Outputs(output, source, method, options)
    with storage_errors(), ExitStack() as stack:
        # Plan: claim the outputs, choose the tiles, and find the workers and the work directory.
        outputs.claim(stack)
        resuming = (method, outputs.destinations[output]) if output else None
        drafts = outputs.draft_bytes()
        job = start_job(
            stack, source, footprint, options, resuming=resuming, drafts=drafts, keeper=keeper
        )
        for remark in outputs.remarks:
            job.note(remark)

        # If stored work proves damaged, the job goes through this again; done rounds cost nothing.
        def work() -> Report:
            # Stage: copy the source into overlapping tiles.
            staged = stage(job, source)
            read = staged.scene.layer.read
            origin = fingerprint(source.info, read, options.bands) if outputs.rasters else ""
            # Restore: the method estimates what it needs, and runs its rounds of tasks.
            outcome = method.load_rounds().run(method, job, staged)
            # Stitch: join the tiles into a draft of each output.
            command = f"{method.command} {options.flags_with(outcome.used)}".strip()
            tags = {"TILEDMAP_VERSION": __version__, "TILEDMAP_OPTIONS": command}
            outputs.write_drafts(job, outcome, tags | {SOURCE_TAG: origin})
            take(outcome)
            return _report(source, output, options, job, staged, outcome, started)

        # Report, and move the drafts into place.
        report = job.complete(work)
        outputs.publish(report)
        return report


def inspect(
    source: Source,
    needs: Callable[[RasterInfo], Footprint],
    options: RunOptions,
    examine: Callable[[Job, Staged], Result],
) -> Result:
    """Stage a raster and look at it, writing nothing."""
    chosen = Selection(source, options.bands, options.nodata)
    with storage_errors(), ExitStack() as stack:
        job = start_job(stack, chosen, needs(chosen.info), options)
        return job.complete(lambda: examine(job, stage(job, chosen)))


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        raise UsageError(f"the method must be an instance such as tiledmap.Clean(), not {method!r}")


def _footprint(method: Method, source: Selection) -> Footprint:
    """Ask the method for its halo and memory, and refuse it if it does not suit the raster."""
    check_method(method)
    info = source.info
    if info.has_palette and info.bit_depth > 1 and not method.keeps_labels:
        raise UsageError(
            f"{source.name} has a colour table, so its values are labels; use sample, or clean "
            "without noise options, or expand it with gdal_translate -expand"
        )
    for name, value in method.given_options("per_band").items():
        for_each_band(name, value, len(info.data_bands))
    return method.load_rounds().footprint(method, info)


def _report(
    source: Source,
    output: str | None,
    options: RunOptions,
    job: Job,
    staged: Staged,
    outcome: Outcome,
    started: float,
) -> Report:
    tiles = job.grid.counts[0] * job.grid.counts[1]
    counts = {
        "tile": max(job.grid.rows, job.grid.columns),
        "tiles": tiles,
        "tiles_skipped": tiles - len(staged.tiles),
        "workers": job.executor.threads,
        "valid_samples": staged.valid_samples,
    }
    timings = job.seconds | {"total": time.perf_counter() - started}
    return Report(
        method=outcome.used.command,
        input=redact(source.name) if source.files else None,
        output=output and redact(output),
        parameters=plain(outcome.used.option_values()),
        flags=options.flags_with(outcome.used),
        estimates=plain(outcome.estimates),
        counts=counts | dict(job.counts) | outcome.counts,
        timings={name: round(seconds, 3) for name, seconds in timings.items()},
        diagnostics=outcome.diagnostics,
        notes=plain(job.notes),
    )
