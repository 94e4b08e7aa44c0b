"""The work directory: kept when a run can be resumed, removed when it has no more use."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..errors import InputError, OutputError, UsageError, root_cause
from ..raster.locations import is_url
from ..raster.storage import UnreachableInput, names_in, remove, storage_failures
from ..version import build
from . import records
from .locks import exclusive

FORMAT_VERSION = 1


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


@contextmanager
def workspace(parent: str, owner: str, identity: str, *, resumable: bool = True) -> Iterator[str]:
    """Open the folder of the run that `identity` describes, with any work that it left there.

    Everything lies in one subfolder of `parent` named after `owner`, the output, so the user's own
    files and other outputs' runs are never touched, and this output's stale work is found.
    """
    home = f"{parent}/tiledmap-{digest(owner)}"
    run = digest(f"{FORMAT_VERSION} {build()} {identity}")
    made_parent = not is_url(parent) and not os.path.exists(parent)
    started = False
    try:
        with exclusive(home, f"the work directory {home}"):
            made_parent |= (records.load(f"{home}/format") or {}).get("made_parent", False)
            _clear(home, keep=("lock", run))
            about = {"format_version": FORMAT_VERSION, "build": build(), "made_parent": made_parent}
            records.save(f"{home}/format", about)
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
                    if not (resumable and names_in(f"{home}/{run}/records")):
                        _clear(home, keep=("lock",))
    except storage_failures() as error:
        if started:
            raise
        remedy = "check the credentials and that the store is up, or " * is_url(parent)
        raise OutputError(
            f"cannot write in {parent} ({root_cause(error)}); {remedy}choose another --work-dir"
        ) from None
    finally:
        if made_parent:
            with suppress(OSError):
                os.rmdir(parent)


def _clear(home: str, keep: tuple[str, ...]) -> None:
    for name in names_in(home):
        if name not in keep:
            # Records go first: a half-removed run must not pass for a finished one.
            remove(f"{home}/{name}/records")
            remove(f"{home}/{name}")
