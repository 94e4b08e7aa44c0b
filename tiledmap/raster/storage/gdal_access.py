"""How GDAL is set up, and how a dataset is opened under those settings."""

from __future__ import annotations

import logging
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from ...redaction import without_tails
from ..process_wide import shared
from .locations import extension, lacks_s3_keys, normalised, s3_endpoint, unwrapped
from .objects import is_remote
from .retries import FIRST_PAUSE, attempts

# rasterio raises SystemError where GDAL fails with only a warning, as after a retried request.
GDAL_ERRORS = (RasterioError, CPLE_BaseError, SystemError)
CACHE_BYTES = 48 * 2**20  # GDAL's default is 5% of the machine, in each process
_GDALS_OWN_KEYS = ("AWS_SECRET_ACCESS_KEY", "CPL_AWS_CREDENTIALS_FILE", "GDAL_CONFIG_FILE")


@shared
@contextmanager
def _small_cache() -> Iterator[None]:
    before = rasterio.env.get_gdal_config("GDAL_CACHEMAX")
    rasterio.env.set_gdal_config("GDAL_CACHEMAX", CACHE_BYTES)
    try:
        yield
    finally:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", before)


@shared
@contextmanager
def quiet_about_places() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@contextmanager
def _redacted_log(locations: Iterable[str]) -> Iterator[None]:
    """GDAL's warnings name the whole address, and rasterio hands them to the caller's log."""

    def redact_record(record: logging.LogRecord) -> bool:
        record.msg, record.args = without_tails(record.getMessage(), locations), None
        return True

    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("rasterio._env", "rasterio._err", "rasterio._io")):
            logger.addFilter(redact_record)
            stack.callback(logger.removeFilter, redact_record)
        yield


def _network_settings() -> dict[str, Any]:
    """Left to itself GDAL retries nothing, and waits for ever on a server that has gone silent."""
    usual = {
        "GDAL_HTTP_MAX_RETRY": attempts() - 1,
        "GDAL_HTTP_RETRY_DELAY": FIRST_PAUSE,
        "GDAL_HTTP_CONNECTTIMEOUT": 60,
        "GDAL_HTTP_LOW_SPEED_TIME": 60,
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    }
    return {k: str(x) for k, x in usual.items() if rasterio.env.get_gdal_config(k) is None}


def gdal_path(location: str) -> str:
    """GDAL's own name for a location. rasterio would cut a URL at a # or a !."""
    if parts := unwrapped(location):
        if archive := re.match(r"(zip|tar|gzip)[+:]", parts.before):
            member = parts.after[1:].lstrip("/")
            return f"/vsi{archive[1]}/{gdal_path(parts.inner)}" + f"/{member}" * bool(member)
        if parts.inner.startswith("s3://") or unwrapped(parts.inner):
            return parts.before + gdal_path(parts.inner) + parts.after
    return re.sub(r"^s3://", "/vsis3/", location)


def _s3_settings(locations: Iterable[str]) -> dict[str, Any]:
    """GDAL is to reach the store that s3fs reaches, and unsigned if there are no keys."""
    uses_s3 = any(re.search("s3://|/vsis3", location) for location in locations)
    settings: dict[str, Any] = {}
    endpoint = urlsplit(s3_endpoint(ask_profile=uses_s3) or "")
    if endpoint.netloc and endpoint.netloc != os.environ.get("AWS_S3_ENDPOINT"):
        settings = {
            "AWS_S3_ENDPOINT": endpoint.netloc + endpoint.path.rstrip("/"),
            "AWS_HTTPS": endpoint.scheme == "https",
            "AWS_VIRTUAL_HOSTING": False,
        }
    if uses_s3 and not any(map(rasterio.env.get_gdal_config, _GDALS_OWN_KEYS)) and lacks_s3_keys():
        settings["AWS_NO_SIGN_REQUEST"] = True
    return settings


@contextmanager
def environment(*locations: str, **settings: Any) -> Iterator[None]:
    """`locations` are those that will be read."""
    settings |= _s3_settings(locations) | (_network_settings() if locations else {})
    with (
        _small_cache(),
        _redacted_log(locations) if any(map(is_remote, locations)) else nullcontext(),
        rasterio.Env(
            session=rasterio.session.DummySession(),
            CPL_VSIL_CURL_NON_CACHED="/vsi",  # a remote file may have changed since the last run
            CPL_VSIL_GZIP_WRITE_PROPERTIES=False,  # would leave a file beside the input
            GDAL_ERROR_ON_LIBJPEG_WARNING=True,  # or a truncated JPEG reads as grey
            **settings,
        ),
    ):
        yield


def with_keys(location: str) -> AbstractContextManager[Any]:
    """For reading an output back. AWS_NO_SIGN_REQUEST is meant for the inputs' public bucket."""
    if location.startswith("s3://") and not lacks_s3_keys():
        return rasterio.Env(session=rasterio.session.DummySession(), AWS_NO_SIGN_REQUEST=False)
    return nullcontext()


def open_dataset(path: str, mode: str = "r", **profile: Any) -> Any:
    with quiet_about_places():
        try:
            return rasterio.open(path, mode, **profile)
        except GDAL_ERRORS as error:
            # Without botocore, only this complaint of GDAL's shows that there are no keys.
            if "AWS_NO_SIGN_REQUEST" not in str(error):
                raise
        rasterio.env.setenv(AWS_NO_SIGN_REQUEST=True)  # until the environment is left
        return rasterio.open(path, mode, **profile)


def files_of(dataset: Any) -> tuple[str, ...]:
    """All that a dataset reads. GDAL names a VRT's sources, but not the sources of those."""
    files = list(dict.fromkeys(map(normalised, dataset.files)))
    seen = set(files)
    for file in islice(files, 1, None):  # the list grows meanwhile
        if extension(file) == ".vrt":
            with suppress(*GDAL_ERRORS), open_dataset(gdal_path(file)) as inner:
                files += sorted(set(map(normalised, inner.files)) - seen)
                seen.update(files)
    return tuple(files)


def confirm_read(dataset: Any, planes: np.ndarray, region: Any) -> None:
    """Raise if what looks like an empty part of a VRT is a source that could not be opened.

    GDAL complains of such a source only once, and rasterio takes a read without a complaint for a
    success. A checksum fails every time.
    """
    if dataset.driver != "VRT":
        return
    for index, (plane, nodata) in enumerate(zip(planes, dataset.nodatavals, strict=True), 1):
        if ((plane == 0) | (plane == (nodata or 0)) | (plane != plane)).any():
            dataset.checksum(index, window=Window.from_slices(*region))
