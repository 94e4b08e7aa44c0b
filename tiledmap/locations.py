"""Paths and URLs: what kind they are, and whether what they name has changed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from .errors import UsageError

_SUBDATASET = re.compile(
    r"(netcdf|hdf\d\w*|zarr|gpkg|gtiff_\w+|nitf_\w+|sentinel\d_\w+|derived_subdataset|radarsat_\w+"
    r"|dimap|pdf|bag|wmts|stacit|stacta|gti|rasterlite):",
    re.IGNORECASE,
)


def is_url(location: str) -> bool:
    return "://" in location


def normalised(location: str | os.PathLike[str]) -> str:
    """One spelling for each place. Local paths become absolute, as workers have other folders."""
    if not isinstance(location, str | os.PathLike):
        raise UsageError(
            f"expected a path or URL, not {type(location).__name__}; for arrays use restore_array"
        )
    text = os.fspath(location)
    if text.startswith("file://"):
        text = unquote(urlsplit(text).path)
    if text.startswith("/vsis3/"):
        text = "s3://" + text.removeprefix("/vsis3/")
    if is_url(text) or text.startswith("/vsi"):
        return text.rstrip("/")
    if _SUBDATASET.match(text) and not os.path.exists(text):
        return text
    return os.path.abspath(os.path.expanduser(text))


def extension(location: str) -> str:
    return os.path.splitext(urlsplit(location).path if is_url(location) else location)[1].lower()


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec filesystem of a location, and the location's path in it."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file", auto_mkdir=True), location
    if location.startswith("s3://") and "@" in location:
        raise UsageError(
            f"{location} holds credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead"
        )
    try:
        return fsspec.core.url_to_fs(location, use_listings_cache=False)
    except (ImportError, ValueError):
        raise UsageError(
            f"cannot reach {location}: use a folder, or s3:// after installing tiledmap[s3]"
        ) from None


def zarr_store(location: str) -> str | Path:
    """zarr would take a local name with "::" in it for a chain of URLs."""
    return location if is_url(location) else Path(location)


def names_in(folder: str) -> list[str]:
    storage, path = filesystem(folder)
    try:
        return sorted(
            name.rstrip("/").rpartition("/")[2] for name in storage.ls(path, detail=False)
        )
    except FileNotFoundError:
        return []


def remove(location: str) -> None:
    storage, path = filesystem(location)
    with suppress(FileNotFoundError):
        storage.rm(path, recursive=True)


def signature(locations: Iterable[str]) -> tuple[str | None, int | None]:
    """Text that changes when the files do, and their size; None where that cannot be known."""
    stamps, size = [], 0
    for location in locations:
        if location.startswith("s3://"):
            try:
                storage, path = filesystem(location)
                found = storage.find(path, detail=True)
            except (UsageError, OSError):
                return None, None
            stamps += [(name, entry.get("ETag")) for name, entry in sorted(found.items())]
            size += sum(entry["size"] for entry in found.values())
        elif os.path.exists(location):
            for file in (Path(location), *sorted(Path(location).rglob("*"))):
                status = file.stat()
                stamps.append((str(file), (status.st_size, status.st_mtime_ns, status.st_ctime_ns)))
                size += status.st_size
        else:
            return None, None
    return (repr(stamps), size) if stamps else (None, None)


def size_text(count: float) -> str:
    for unit, step in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= step:
            return f"{count / step:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"
