"""Listing, removing and watching files and objects, and the ways in which their storage fails.

fsspec's own `rm`, `cat`, `copy` and `put` take [ ] * ? in a name for a pattern, so none is used.
"""

from __future__ import annotations

import errno
import os
import shutil
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import InputError, UsageError, root_cause
from ...redaction import without_tails
from .locations import filesystem, innermost, is_url

_KEYS_IN_ONE_REQUEST = 1000
_CLIENT_ERRORS = (
    ("botocore.exceptions", "BotoCoreError"),
    ("botocore.exceptions", "ClientError"),
    ("aiohttp", "ClientError"),
)
_LOST_MOUNT = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN)


class UnreachableInput(InputError):
    """The input's storage failed. It may come back, so the work done so far is worth keeping."""


def storage_failures() -> tuple[type[Exception], ...]:
    """What a call to storage can raise. A client library that is not loaded raises nothing."""
    found = (getattr(sys.modules.get(module), name, None) for module, name in _CLIENT_ERRORS)
    return (OSError, *filter(None, found))


def is_remote(location: str) -> bool:
    place = innermost(location)
    return is_url(place) or (place.startswith("/vsi") and not place.startswith("/vsimem/"))


def unreachable(location: str, cause: str) -> UnreachableInput:
    return UnreachableInput(
        f"cannot read {location} ({cause}); check the address, the credentials and that the "
        "storage is up, then run the same command again"
    )


def failure_to_read(name: str, files: Iterable[str], error: Exception, remedy: str) -> InputError:
    """`remedy` is for a damaged file. From afar, that cannot be told from a broken connection."""
    cause = without_tails(root_cause(error).replace(f"'{name}' ", ""), (name, *files))
    has_lost_mount = getattr(error, "errno", 0) in _LOST_MOUNT
    if has_lost_mount or any(map(is_remote, (name, *files))):
        return unreachable(name, cause)
    return InputError(f"cannot read {name} ({cause}); {remedy}")


def kind_of(location: str) -> str | None:
    """One of "file", "directory" and "other", or None where there is nothing.

    fsspec's `isfile` and `isdir` would answer False for a store that is down.
    """
    if not is_url(location):
        if os.path.isdir(location):
            return "directory"
        return (
            "file" if os.path.isfile(location) else "other" if os.path.lexists(location) else None
        )
    storage, path = filesystem(location)
    try:
        return str(storage.info(path)["type"])
    except FileNotFoundError:
        return None


def objects_from(prefix: str) -> dict[str, str]:
    """The ETags of the objects in one folder of S3 whose addresses begin so, in one request."""
    storage, path = filesystem(prefix)
    bucket, _, key = path.partition("/")
    found: dict[str, str] = {}
    request = {"Bucket": bucket, "Prefix": key, "Delimiter": "/"}
    while True:
        page = storage.call_s3("list_objects_v2", **request)
        found |= {f"s3://{bucket}/{x['Key']}": x["ETag"] for x in page.get("Contents", ())}
        if not page.get("IsTruncated"):
            return found
        request["ContinuationToken"] = page["NextContinuationToken"]


def call_on_object(location: str, action: str, **arguments: Any) -> Any:
    """A request of S3's own, for what fsspec has no word for."""
    storage, path = filesystem(location)
    bucket, _, key = path.partition("/")
    return storage.call_s3(action, Bucket=bucket, Key=key, **arguments)


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind a failure of s3fs."""
    answer = getattr(error.__cause__ or error, "response", None)
    return answer.get("ResponseMetadata", {}).get("HTTPStatusCode") if answer else None


def names_in(folder: str) -> list[str]:
    storage, path = filesystem(folder)
    try:
        found = storage.ls(path, detail=False) if is_url(folder) else os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []
    # An object store also lists an object that has the folder's own name.
    inside = {name.rstrip("/") for name in found} - {path}
    return sorted({name.rpartition("/")[2] for name in inside})


def remove_file(location: str) -> None:
    storage, path = filesystem(location)
    with suppress(FileNotFoundError):
        storage.rm_file(path)


def remove(location: str, confirm: Callable[[], object] = int) -> None:
    """A file, or a folder with all that is in it. A link is removed, not followed.

    On S3, `confirm` may raise between the listing and each request that removes.
    """
    if location.startswith("s3://"):
        _remove_objects(location, confirm)
    elif is_url(location):
        storage, path = filesystem(location)
        for name in storage.find(path):
            storage.rm_file(name)
    elif os.path.isdir(location) and not os.path.islink(location):
        shutil.rmtree(location)
    elif os.path.lexists(location):
        os.remove(location)


def _remove_objects(location: str, confirm: Callable[[], object]) -> None:
    storage, path = filesystem(location)
    bucket = storage.split_path(path)[0]
    keys = [{"Key": storage.split_path(name)[1]} for name in storage.find(path)]
    for first in range(0, len(keys), _KEYS_IN_ONE_REQUEST):
        request = {"Objects": keys[first : first + _KEYS_IN_ONE_REQUEST], "Quiet": True}
        confirm()
        answer = storage.call_s3("delete_objects", Bucket=bucket, Delete=request)
        for refusal in answer.get("Errors", ()):
            raise OSError(f"{refusal['Key']} cannot be removed: {refusal.get('Message')}")


def signature(locations: Iterable[str]) -> tuple[str | None, int | None]:
    """Text that changes when the files do, and their size; None where that cannot be known."""
    stamps = []
    for location in locations:
        found = (_object_stamps if location.startswith("s3://") else _file_stamps)(location)
        if not found:
            return None, None
        stamps += found
    return (repr(stamps), sum(size for _, size, _ in stamps)) if stamps else (None, None)


def local_stamps(locations: Iterable[str]) -> list[tuple[int, int] | None]:
    """Enough to tell whether another host has the same files under these paths."""
    paths = (innermost(x) for x in locations if not is_remote(x))
    states = (os.stat(path) if os.path.exists(path) else None for path in paths)
    return [state and (state.st_size, int(state.st_mtime)) for state in states]


def _file_stamps(location: str) -> list[tuple[str, int, object]]:
    files = (Path(location), *sorted(Path(location).rglob("*"))) if os.path.exists(location) else ()
    states = ((str(file), file.stat()) for file in files if file.exists())
    return [(name, x.st_size, (x.st_mtime_ns, x.st_ctime_ns)) for name, x in states]


def _object_stamps(location: str) -> list[tuple[str, int, object]]:
    try:
        storage, path = filesystem(location)
        entry = storage.info(path)  # a public object may lie in a bucket that cannot be listed
        found = {path: entry} if entry["type"] == "file" else storage.find(path, detail=True)
    except (UsageError, PermissionError, FileNotFoundError):
        return []
    except storage_failures() as error:
        # Going on without a signature would discard the work of an earlier run.
        raise unreachable(location, root_cause(error)) from None
    return [(name, entry["size"], entry.get("ETag")) for name, entry in sorted(found.items())]
