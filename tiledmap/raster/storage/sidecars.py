"""The files beside a remote raster. GDAL takes one that fails to load for one that is absent."""

from __future__ import annotations

import os
import re
from functools import partial
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from ...errors import UsageError, root_cause
from .locations import filesystem
from .objects import objects_from, status_of, storage_failures, unreachable
from .retries import PASSING_STATUSES, retrying

_EMPTY = 416  # the status for a range of an empty object
_ADDED = (".aux.xml", ".msk")  # to the whole name
# These place a raster, or say what its values mean. Overviews are never read.
_BEARING = re.compile(
    r"(?i)(\.\w+)?(\.aux\.xml|\.msk)|\.(aux|hdr|prj|tab|rpb|imd|wld|[a-z]{2}w|\w{3,4}w)|_rpc\.txt"
)


def readable_sidecars(location: str) -> list[str]:
    """Those that exist. One that the store fails to serve is an error."""
    url = re.sub(r"^/vsicurl/", "", location)
    stem, extension = os.path.splitext(url)
    usual = [*(url + x for x in _ADDED), f"{stem}{extension[:2]}{extension[-1:]}w", f"{stem}.wld"]
    if re.fullmatch(r"https?://[^?@]*", url):  # with a query, GDAL looks for none
        return list(filter(_is_on_the_web, usual))
    if not url.startswith("s3://"):
        return []
    try:
        listed = [x for x in objects_from(stem) if x != url and _BEARING.fullmatch(x[len(stem) :])]
    except UsageError:  # GDAL reads S3 without s3fs
        return []
    except PermissionError:  # then an absent object is forbidden too
        return [x for x in usual if _is_on_s3(x, (FileNotFoundError, PermissionError))]
    except storage_failures() as error:
        raise unreachable(location, root_cause(error)) from None
    return [x for x in listed if _is_on_s3(x, (FileNotFoundError,))]


def _is_on_s3(url: str, absences: tuple[type[Exception], ...]) -> bool:
    storage, path = filesystem(url)
    try:
        storage.cat_file(path, start=0, end=1)
    except absences:
        return False
    except storage_failures() as error:
        if status_of(error) != _EMPTY:
            raise unreachable(url, root_cause(error)) from None
    return True


def _is_on_the_web(url: str) -> bool:
    try:
        return retrying(partial(_answers, url), (HTTPError,))
    except HTTPError as error:
        raise unreachable(url, f"HTTP status {error.code}") from None


def _answers(url: str) -> bool:
    """Raises only if the server says that it failed, as GDAL may know ways to it that we do not."""
    try:
        with urlopen(Request(url, headers={"Range": "bytes=0-0"}), timeout=30):
            return True
    except (OSError, ValueError, HTTPException) as error:
        if isinstance(error, HTTPError) and error.code in PASSING_STATUSES:
            raise
    return False
