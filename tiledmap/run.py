"""What one run holds while it lasts: its outputs, its workers and its work directory."""

from __future__ import annotations

import errno
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .engine.destination import Destination, check_distinct, claim, overlays
from .engine.executor import Embedded
from .engine.job import Job
from .engine.layer import Layer
from .engine.planning import Footprint, check_disk, make_plan
from .engine.scene import Staged
from .engine.stitching import stitch
from .engine.workspace import workspace
from .errors import OutputError, ResourceError, UsageError, redact, root_cause
from .geometry import Window
from .kernels.jit import announcing_compilation
from .locations import normalised
from .methods.base import Method, Outcome
from .options import command_line
from .progress import Listener, Progress, listening
from .raster.info import RasterInfo
from .raster.selection import Selection
from .raster.sink import Request
from .raster.source import Source
from .raster.storage import signature, storage_failures
from .report import Report, plain
from .settings import Settings

if TYPE_CHECKING:
    from .engine.cluster import Cluster

_BEST_COMPRESSION = 10  # a file that is smaller still, for its pixels, is mostly empty
_SHARE_OF_EMPTY = 0.01  # even tiles without data take this much of their size on disk


@dataclass(frozen=True)
class Context:
    """The settings of a run, with the two that only Python can give."""

    settings: Settings
    client: Any = None
    progress: Listener | None = None

    def __post_init__(self) -> None:
        if self.progress is not None and not callable(self.progress):
            raise UsageError("progress must be a function; for a progress bar, pass quiet=False")

    def select(self, source: Source) -> Selection:
        return Selection(source, self.settings.bands, self.settings.nodata)

    def cluster(self) -> AbstractContextManager[Cluster | None]:
        if self.settings.scheduler and self.client is not None:
            raise UsageError("both a scheduler and a client are given; pass one of them")
        if not self.settings.scheduler and self.client is None:
            return nullcontext()
        from .engine.cluster import connect  # distributed is slow to import

        return connect(self.settings.scheduler, self.client)


class Run:
    """Holds the claims, the cluster and the work directory until its `stack` closes."""

    def __init__(self, stack: ExitStack, source: Selection, context: Context) -> None:
        self.stack, self.source, self.context = stack, source, context
        self.settings, self.started = context.settings, time.perf_counter()
        self.destinations: dict[str, Destination] = {}
        stack.enter_context(storage_errors())
        self._stamp, self._stored_bytes = signature(source.files)
        self._tell = stack.enter_context(listening(context.progress, self.settings.quiet))
        stack.enter_context(
            announcing_compilation(lambda text: self._tell(Progress("", note=text)))
        )

    def claim(self, outputs: list[str], other_inputs: tuple[str, ...] = ()) -> None:
        outputs = [*outputs, *filter(None, [self.settings.report])]
        inputs = (self.source.name,) * bool(self.source.files)
        self._inputs = (*inputs, *self.source.files, *map(normalised, other_inputs))
        places = list(map(normalised, outputs))
        check_distinct([*places, *chain(*map(overlays, places))], self._inputs)
        for output in outputs:
            claimed = claim(normalised(output), self.settings.overwrite)
            self.destinations[output] = self.stack.enter_context(claimed)

    def identity(self, method: Method) -> str | None:
        """Text that changes when the result would; None if changes to an input cannot be seen."""
        stamps = [self._stamp, *(signature([normalised(x)])[0] for x in method.side_inputs())]
        return f"{self.source.name} {stamps} {method!r}" if all(stamps) else None

    def open_job(
        self,
        footprint: Footprint,
        identity: str | None,
        home: Destination | None,
        keeper: ExitStack,
    ) -> Job:
        """`identity` names work that can be resumed; `keeper` holds the work directory."""
        settings, cluster = self.settings, self.stack.enter_context(self.context.cluster())
        limits = settings.tile, settings.workers, settings.memory_limit
        plan = make_plan(self.source.info, footprint, *limits, cluster.sizes if cluster else ())
        parent = settings.work_dir or (home.folder if home else tempfile.gettempdir())
        unique = uuid.uuid4().hex
        url = keeper.enter_context(
            workspace(
                normalised(parent),
                home.location if home else unique,
                repr((identity or unique, plan, settings.seed, settings.bands, settings.nodata)),
                resumable=identity is not None,
            )
        )
        executor = cluster or Embedded(plan.threads)
        job = Job(url, plan, executor, settings.seed, self._tell, self.context.select)
        job.executor.attach(url, partial(_probe, self.source if self.source.files else None))
        for note in self.source.notes:
            job.note(note)
        return job

    def check_disk(self, job: Job, footprint: Footprint, outputs: dict[str, RasterInfo]) -> None:
        info = self.source.info
        size = info.bounds.area * info.pixel_bytes
        share = _BEST_COMPRESSION * (self._stored_bytes or size) / size
        share = min(max(share, _SHARE_OF_EMPTY), 1.0)
        overlap = min(4 * job.plan.overlap / max(job.grid.rows, job.grid.columns), 1)
        needs = {job.url: share * (size * (2 + overlap) + info.bounds.area * footprint.disk)}
        for output, layout in outputs.items():
            copies = 2.4 if self.settings.cog else 1  # a GeoTIFF, its copy, and the overviews
            folder = str(Path(self.destinations[output].draft).parent)
            needs[folder] = share * copies * layout.bounds.area * layout.pixel_bytes
        check_disk(needs)

    def write(self, job: Job, name: str, layer: Layer, info: RasterInfo, request: Request) -> None:
        """Make the draft of one output."""
        destination = self.destinations[name]
        stitch(job, layer, info, destination.draft, replace(request, threads=job.plan.threads))
        check_distinct(sides := list(destination.side_files()), self._inputs)
        for side in sides:
            job.note(f"Some metadata is in {os.path.basename(side)}; keep it with the raster.")

    def publish(self, report: Report) -> Report:
        if self.settings.report:
            Path(self.destinations[self.settings.report].draft).write_text(
                report.to_json(), "utf-8"
            )
        for destination in reversed(self.destinations.values()):  # the main output marks success
            destination.publish()
        return report

    def report(self, job: Job, staged: Staged, outcome: Outcome, output: str | None) -> Report:
        tiles = job.grid.counts[0] * job.grid.counts[1]
        counts = {
            "tile": max(job.grid.rows, job.grid.columns),
            "tiles": tiles,
            "tiles_skipped": tiles - len(staged.tiles),
            "workers": job.executor.threads,
            "valid_samples": staged.valid_samples,
        }
        timings = job.seconds | {"total": time.perf_counter() - self.started}
        return Report(
            method=outcome.used.command,
            input=redact(self.source.name) if self.source.files else None,
            output=output and redact(normalised(output)),
            parameters=plain(outcome.used.option_values()),
            flags=flags(outcome.used, self.settings),
            estimates=plain(outcome.estimates),
            counts=counts | dict(job.counts) | outcome.counts,
            timings={name: round(seconds, 3) for name, seconds in timings.items()},
            diagnostics=outcome.diagnostics,
            notes=plain(job.notes),
        )


def flags(method: Method, settings: Settings) -> str:
    shared = {"seed": settings.seed or None, "bands": settings.bands, "nodata": settings.nodata}
    return f"{method.as_flags()} {command_line(shared)}".strip()


def _probe(source: Source | None) -> None:
    if source is not None:
        with source.open() as read:
            read(Window(0, 0, 1, 1))


@contextmanager
def storage_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ResourceError("out of memory; set --memory-limit, or lower --tile") from None
    except storage_failures() as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise ResourceError(
                f"the disk is full ({error.strerror}); make room, and the same command resumes"
            ) from None
        raise OutputError(
            f"cannot write the output or the work directory ({root_cause(error)}); "
            "check that the storage is up and not full, and the same command resumes"
        ) from None
