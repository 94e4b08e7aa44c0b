"""Removing layers. Freeing a file costs in proportion to its size, so the workers share it."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import prod

from ..errors import ClusterError
from ..raster.storage.locations import is_url
from ..raster.storage.objects import names_in, remove, remove_file
from .executor import Embedded
from .job import Job

_FEW_TILES = 4  # removing so many costs less than a task
_TILES_IN_A_TASK = 64


def remove_layers(job: Job, urls: Sequence[str]) -> None:
    if tasks := _tasks_to_remove(job):
        job.executor.run(partial(_remove_share, urls, tasks), range(tasks), lambda _: None)
    for url in urls:
        remove(url)


def clear_finished(job: Job) -> None:
    """Whatever stops this, the run has succeeded, and closing the work directory does the rest."""
    if _tasks_to_remove(job):
        with suppress(ClusterError, OSError):
            remove(f"{job.url}/records")  # first, or a half-removed run could be resumed
            remove_layers(job, [f"{job.url}/layers/{x}" for x in names_in(f"{job.url}/layers")])


def _tasks_to_remove(job: Job) -> int:
    """None on S3, which removes a thousand objects for one request."""
    tiles = prod(job.grid.counts)
    if is_url(job.url) or tiles <= _FEW_TILES:
        return 0
    if isinstance(job.executor, Embedded):
        return job.executor.threads if job.executor.threads > 1 else 0
    return min(job.executor.threads, -(-tiles // _TILES_IN_A_TASK))


def _remove_share(urls: Sequence[str], shares: int, share: int) -> None:
    for folder in (f"{url}/{array}" for url in urls for array in names_in(url)):
        for name in names_in(folder):
            if zlib.crc32(name.encode()) % shares == share:
                remove_file(f"{folder}/{name}")
