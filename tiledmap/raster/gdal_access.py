"""How GDAL is set up, and how a dataset is opened under those settings."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ..process import shared

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
CACHE_BYTES = 48 * 2**20  # GDAL's default is 5% of the machine, in each process
_opening = threading.Lock()


@shared
@contextmanager
def _small_cache() -> Iterator[None]:
    before = rasterio.env.get_gdal_config("GDAL_CACHEMAX")
    rasterio.env.set_gdal_config("GDAL_CACHEMAX", CACHE_BYTES)
    try:
        yield
    finally:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", before)


@contextmanager
def environment(**settings: Any) -> Iterator[None]:
    # GDAL before 3.11 does not read the variable that the AWS tools use for another endpoint.
    endpoint = urlsplit(os.environ.get("AWS_ENDPOINT_URL", ""))
    if endpoint.netloc and "AWS_S3_ENDPOINT" not in os.environ:
        settings |= {
            "AWS_S3_ENDPOINT": endpoint.netloc,
            "AWS_HTTPS": endpoint.scheme == "https",
            "AWS_VIRTUAL_HOSTING": False,
        }
    with (
        _small_cache(),
        rasterio.Env(
            session=rasterio.session.DummySession(),
            CPL_VSIL_CURL_NON_CACHED="/vsis3/",  # an object may have changed since the last run
            CPL_VSIL_GZIP_WRITE_PROPERTIES=False,  # would leave a file beside the input
            GDAL_ERROR_ON_LIBJPEG_WARNING=True,  # or a truncated JPEG reads as grey
            **settings,
        ),
    ):
        yield


def open_dataset(path: str, mode: str = "r", **profile: Any) -> Any:
    # Warning filters are one for the process, so threads take turns at changing them.
    with _opening, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)
