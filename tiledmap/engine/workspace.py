"""The work directory: kept when a run can be resumed, removed when it has no more use."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from ..errors import InputError, OutputError, UsageError, root_cause
from ..raster.storage.locations import is_url, parent_of
from ..raster.storage.objects import (
    UnreachableInput,
    names_in,
    objects_from,
    remove,
    storage_failures,
)
from ..version import build
from . import records
from .locks import LOCK_FILES, Lock, Lost, exclusive

FORMAT_VERSION = 1


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


@contextmanager
def workspace(
    parent: str, owner: str, identity: str, *, resumable: bool = True, lock: Lock | None = None
) -> Iterator[str]:
    """Open the folder of the run that `identity` describes, with any work that it left there.

    Everything lies in one subfolder of `parent` named after `owner`, the output, so the user's own
    files and other outputs' runs are never touched, and this output's stale work is found.
    `lock` is one that already covers `parent`.
    """
    home = _home(parent, owner)
    run = digest(f"{FORMAT_VERSION} {build()} {identity}")
    made_parent = not is_url(parent) and not os.path.exists(parent)
    started = False
    try:
        with nullcontext(lock) if lock else exclusive(home, f"the work directory {home}") as held:
            stored = records.load(f"{home}/format") or {}
            made_parent |= stored.get("made_parent", False)
            # A worker of the attempt before would take a moment without `format` for the run's end.
            if stored.get("run") != run:
                _clear(home, held, keep=run)
                about = {"format_version": FORMAT_VERSION, "build": build(), "run": run}
                records.save(f"{home}/format", about | {"made_parent": made_parent})
            started = True
            try:
                yield f"{home}/{run}"
                resumable = False
            except (UsageError, InputError) as error:
                # Unless the input's storage was down, the same command would only fail again.
                resumable &= isinstance(error, UnreachableInput)
                raise
            finally:
                with suppress(*storage_failures()):  # it must not hide how the run ended
                    _close(f"{home}/{run}", held, resumable)
    except storage_failures() as error:
        if started:
            raise
        remedy = "check the credentials and that the store is up, or " * is_url(parent)
        raise OutputError(
            f"cannot write in {parent} ({root_cause(error)}); {remedy}choose another --work-dir"
        ) from None
    finally:
        for folder in [home] * (not is_url(home)) + [parent] * made_parent:
            with suppress(OSError):
                os.rmdir(folder)


def discard_stale_work(parent: str, owner: str, lock: Lock) -> None:
    """On S3, for a run that keeps its own work elsewhere."""
    if objects_from(f"{_home(parent, owner)}/format"):
        _clear(_home(parent, owner), lock)


def _home(parent: str, owner: str) -> str:
    return f"{parent}/tiledmap-{digest(owner)}"


def _close(url: str, lock: Lock, resumable: bool) -> None:
    try:
        lock.confirm()
        if not (resumable and names_in(f"{url}/records")):
            _clear(parent_of(url), lock)
    except Lost:
        clear_if_ended(url)


def _clear(home: str, lock: Lock, keep: str = "") -> None:
    """The file `format` goes first, so that whoever writes later finds that the run has ended."""
    for name in sorted(set(names_in(home)) - {*LOCK_FILES, keep}, key="format".__ne__):
        if name != "format":  # a half-removed run must not pass for a finished one
            remove(f"{home}/{name}/records", lock.check)
        remove(f"{home}/{name}", lock.check)


def clear_if_ended(url: str) -> None:
    """For a process that was given up for dead, and may have written after its run was cleared."""
    home, _, run = url.rpartition("/")
    with suppress(UsageError, *storage_failures()):
        is_ours = home.rpartition("/")[2].startswith("tiledmap-")
        if is_ours and (records.load(f"{home}/format") or {}).get("run") != run:
            remove(url)
            if not is_url(url):
                os.rmdir(home)
                if parent_of(home).endswith(".tiledmap"):
                    os.rmdir(parent_of(home))
