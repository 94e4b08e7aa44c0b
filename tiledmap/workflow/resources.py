"""What a run holds apart from its outputs: workers, a work directory, disk space."""

from __future__ import annotations

import errno
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING

from ..engine.destination import Destination
from ..engine.executor import Embedded
from ..engine.job import Job
from ..engine.locks import Lock
from ..engine.planning import Footprint, check_disk, choose_tiling
from ..engine.progress import Progress, listening
from ..engine.workspace import discard_stale_work, workspace
from ..errors import OutputError, ResourceError, UsageError, root_cause
from ..geometry import Window
from ..kernels.jit import announcing_compilation
from ..methods.base import Method
from ..raster.selection import Selection
from ..raster.source import Source
from ..raster.storage.locations import is_url, normalised, parent_of
from ..raster.storage.objects import local_stamps, signature, storage_failures
from .inputs import Inputs
from .run_options import RunOptions

if TYPE_CHECKING:
    from ..engine.cluster import Cluster

_BEST_COMPRESSION = 10  # a file that is smaller still, for its pixels, is mostly empty
_SHARE_OF_EMPTY = 0.01  # even tiles without data take this much of their size on disk


def connect(options: RunOptions) -> AbstractContextManager[Cluster | None]:
    """Connect to the cluster, or give None if the tasks are to run on this process's threads."""
    if options.scheduler and options.client is not None:
        raise UsageError("both a scheduler and a client are given; pass one of them")
    if not options.scheduler and options.client is None:
        return nullcontext()
    from ..engine import cluster  # distributed is slow to import

    return cluster.connect(options.scheduler, options.client)


def start_job(
    stack: ExitStack,
    source: Inputs,
    footprint: Footprint,
    options: RunOptions,
    *,
    resuming: tuple[Method, Destination] | None = None,
    drafts: dict[str, float] | None = None,
    keeper: ExitStack | None = None,
) -> Job:
    """Choose the tiles, and take hold of the workers and a work directory until `stack` closes.

    Args:
        resuming: The method and the output, if work that an equal run left is to be taken up.
        drafts: The bytes that the outputs will take uncompressed, by their folder.
        keeper: Holds the work directory in place of `stack`.
    """
    tell = stack.enter_context(listening(options.progress, options.quiet))
    stack.enter_context(announcing_compilation(lambda text: tell(Progress("", note=text))))
    watched = [x for x in source.files if x not in source.vouched_for]
    stamp, stored_bytes = signature(watched)
    stored_bytes = stored_bytes if len(watched) == len(source.files) else None
    cluster = stack.enter_context(connect(options))
    limits = options.tile, options.workers, options.memory_limit
    tiling = choose_tiling(source.info, footprint, *limits, cluster.sizes if cluster else ())

    owner, parent, identity, lock = uuid.uuid4().hex, tempfile.gettempdir(), None, Lock()
    others = [x for x in source.mask_files if x not in source.vouched_for]
    if resuming:
        method, output = resuming
        others, lock = [*map(normalised, method.side_inputs()), *others], output.lock
        # One tile of one date is not worth resuming, and would cost an object store 60 requests.
        is_trifle = not cluster and tiling.grid.counts == (1, 1) and len(source.dates) == 1
        if options.work_dir or not (is_trifle and is_url(output.location)):
            owner, parent = output.location, output.folder
            stamps = [stamp, *(signature([x])[0] for x in others)]
            # Work can be resumed only if a change to any input would show in its stamp.
            identity = (
                f"{source.name} {stamps} {method!r} {method.as_flags()}" if all(stamps) else None
            )
        else:
            discard_stale_work(output.folder, output.location, lock)
    work = repr((identity or uuid.uuid4(), tiling, options.flags_with(Method())))
    work_root = normalised(options.work_dir or parent)
    # A second lease would only lapse at another moment than the output's own.
    covering = lock if resuming and is_url(work_root) and is_url(resuming[1].location) else None
    folder = workspace(work_root, owner, work, resumable=bool(identity), lock=covering)
    url = (keeper or stack).enter_context(folder)

    def listen(event: Progress) -> None:
        tell(event)
        lock.check()

    select = partial(Selection, bands=options.bands, nodata=options.nodata)
    job = Job(url, tiling, cluster or Embedded(tiling.threads), options.seed, listen, select)
    job.workers_reach_inputs = job.executor.attach(url, input_probe(source.dates, others))
    if not job.workers_reach_inputs:
        job.note("Not every worker can read the input, so this process stages it for them.")
    _check_disk(job, source, footprint, stored_bytes, drafts or {})
    for note in source.notes:
        job.note(note)
    return job


def _check_disk(
    job: Job, source: Inputs, footprint: Footprint, stored: int | None, drafts: dict[str, float]
) -> None:
    area = source.info.bounds.area * len(source.dates)
    size = area * source.info.pixel_bytes
    share = min(max(_BEST_COMPRESSION * (stored or size) / size, _SHARE_OF_EMPTY), 1.0)
    overlap = min(4 * job.tiling.overlap / max(job.grid.rows, job.grid.columns), 1)
    needs = {job.url: size * (2 + overlap) + area * footprint.disk} | drafts
    needs[job.url] *= len(source.info.bands) / source.info.planes  # masks shrink to nothing
    check_disk({folder: share * need for folder, need in needs.items()})


def input_probe(sources: Sequence[Source], others: Sequence[str]) -> Callable[[], bool]:
    """What tells a worker whether it can read these, and has no other files under their names."""
    files = [*(file for source in sources for file in source.files), *others]
    one_of_each_folder = {parent_of(x.files[0]): x for x in sources if x.files}
    return partial(_probe, list(one_of_each_folder.values()), files, local_stamps(files))


def _probe(sources: list[Source], files: list[str], stamps: object) -> bool:
    if local_stamps(files) != stamps:
        return False
    for source in sources:
        with source.open() as read:
            read(Window(0, 0, 1, 1))
    return True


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
