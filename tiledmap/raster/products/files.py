"""The files in folders and archives, here or on S3. A member is named `zip+ARCHIVE!MEMBER`."""

from __future__ import annotations

import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...errors import InputError, root_cause
from ..formats.registry import listing_errors
from ..storage.locations import filesystem, is_url, last_name, unwrapped
from ..storage.objects import failure_to_read, storage_failures

_ARCHIVE = re.compile(r"(?i).*\.(zip|tar|tgz|tar\.gz)")
_DEEPEST = 7  # a SAFE's rasters lie five folders down
_READ_AHEAD = 2**16  # s3fs would fetch 50 MB for each header of a tar
_PASSED_OVER = re.compile(r"/\.[^/]|\.zarr/")


def is_archive(location: str) -> bool:
    return bool(_ARCHIVE.fullmatch(last_name(location))) and not unwrapped(location)


def own_name(file: str) -> str:
    return last_name(file).rpartition("!")[2]


def holder(file: str) -> str:
    """The archive of a member, or else the folder of a file."""
    parts = unwrapped(file)
    return parts.inner if parts else file.rpartition("/")[0]


def files_under(folder: str) -> list[str]:
    with listing_errors(folder):
        if is_url(folder):
            storage, path = filesystem(folder)
            found = [folder + x.removeprefix(path) for x in storage.find(path, maxdepth=_DEEPEST)]
        else:
            found = list(_walk(folder))
    return sorted(x for x in found if not _PASSED_OVER.search(x.removeprefix(folder)))


def _walk(folder: str) -> Iterator[str]:
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_deep = parent.removeprefix(folder).count("/") >= _DEEPEST
        folders[:] = (x for x in folders if not (is_deep or _PASSED_OVER.search(f"/{x}/")))
        yield from (path for x in names if os.path.isfile(path := f"{parent}/{x}"))


def members_of(archive: str) -> list[str]:
    with _opened(archive) as opened:
        is_zip = isinstance(opened, zipfile.ZipFile)
        names = opened.namelist() if is_zip else [x.name for x in opened if x.isfile()]
    kind, names = "zip" if is_zip else "tar", (x.removeprefix("./") for x in names)
    return sorted(f"{kind}+{archive}!{x}" for x in names if not re.search(r"/$|(^|/)\.", x))


def read_text(location: str) -> str:
    """Raises FileNotFoundError if it is not there."""
    if not (parts := unwrapped(location)):
        with _failures(location):
            storage, path = filesystem(location)
            return str(storage.cat_file(path).decode("utf-8-sig", "replace"))
    with _opened(parts.inner) as opened:
        name = parts.after[1:]
        if isinstance(opened, zipfile.ZipFile):
            members = (opened.read(x) for x in opened.namelist() if x == name)
        else:
            members = (
                opened.extractfile(x).read() for x in opened if x.name in (name, f"./{name}")
            )
        if (content := next(members, None)) is None:
            raise FileNotFoundError(location)
        return content.decode("utf-8-sig", "replace")


@contextmanager
def _opened(archive: str) -> Iterator[Any]:
    storage, path = filesystem(archive)
    with _failures(archive), storage.open(path, "rb", block_size=_READ_AHEAD) as file:
        is_zip = last_name(archive).lower().endswith(".zip")
        with zipfile.ZipFile(file) if is_zip else tarfile.open(fileobj=file) as opened:
            yield opened


@contextmanager
def _failures(location: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error) as error:
        cause = root_cause(error).rstrip(":")
        raise InputError(f"cannot read {location} ({cause}); download it again") from None
    except storage_failures() as error:
        raise failure_to_read(location, (), error, "check its permissions") from None
