"""Which reader opens an input, and which writer makes an output."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ...errors import InputError, UsageError, root_cause
from ..info import RasterInfo
from ..sink import Request, Writer
from ..source import Source
from ..storage.locations import extension, is_url, normalised
from ..storage.objects import kind_of, names_in, storage_failures, unreachable
from .gdal.reading import GdalSource
from .gdal.writing import write_geotiff, write_png
from .netpbm import NetpbmSource, is_netpbm, write_netpbm
from .zarr.reading import ZARR_MARKS, ZarrSource, write_zarr

Opener = Callable[[str, RasterInfo, Request], AbstractContextManager[Writer]]
NETPBM_BANDS = {".pbm": (1,), ".pgm": (1,), ".ppm": (3,), ".pnm": (1, 3)}
WRITERS: dict[str, Opener] = {
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
    ".zarr": write_zarr,
    ".png": write_png,
} | dict.fromkeys(NETPBM_BANDS, write_netpbm)
_READ_ONLY_EXTENSIONS = (".vrt", ".jp2", ".jpg", ".jpeg", ".img", ".nc", ".h5", ".ntf", ".asc")
RASTER_EXTENSIONS = {*WRITERS, *_READ_ONLY_EXTENSIONS}
_MARKS_OF_ONE_RASTER = {*ZARR_MARKS, "hdr.adf"}


def open_source(location: str | os.PathLike[str]) -> Source:
    """Check that a raster can be read, and describe it."""
    location = normalised(location)
    if is_url(location):
        if _is_remote_store(location):
            return ZarrSource(location)
        return (NetpbmSource if extension(location) in NETPBM_BANDS else GdalSource)(location)
    if not os.path.isabs(location) or location.startswith("/vsi"):
        return GdalSource(location)
    if os.path.isdir(location):
        names = listing(location)
        if is_folder_of_rasters(location) and RASTER_EXTENSIONS & set(map(extension, names)):
            raise UsageError(f"{location} is a folder of rasters; name one of them")
        return (ZarrSource if ZARR_MARKS & set(names) else GdalSource)(location)
    try:
        with open(location, "rb") as file:
            start = file.read(8)
    except FileNotFoundError:
        raise UsageError(f"{location} does not exist; check the path") from None
    except OSError as error:
        raise InputError(
            f"cannot read {location} ({root_cause(error)}); check its permissions"
        ) from None
    if extension(location) == ".hdr" and start.startswith(b"ENVI"):
        stem = location[: -len(".hdr")]
        data = [stem + x for x in ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin")]
        named = "".join(f", {x}" for x in [*filter(os.path.isfile, data)][:1])
        raise UsageError(
            f"{location} is only the header of an ENVI raster; give its data file{named}"
        )
    return (NetpbmSource if is_netpbm(start) else GdalSource)(location)


def _is_remote_store(url: str) -> bool:
    if ".zarr/" in url.lower() + "/":
        return True
    return url.startswith("s3://") and bool(ZARR_MARKS & set(_objects_under(url)))


def is_folder_of_rasters(location: str) -> bool:
    """As against a file, or a folder that is one raster, as a zarr store is."""
    if extension(location) in (".safe", ".zarr"):
        return False
    if location.startswith("s3://"):
        names = _objects_under(location)
        return bool(names) and not _MARKS_OF_ONE_RASTER & set(names)
    return os.path.isdir(location) and not _MARKS_OF_ONE_RASTER & set(listing(location))


def _objects_under(url: str) -> list[str]:
    """Empty for an object, which GDAL can read without s3fs and without the right to list."""
    if extension(url) in RASTER_EXTENSIONS:
        return []
    with listing_errors(url):
        try:
            return names_in(url) if kind_of(url) == "directory" else []
        except (UsageError, PermissionError):
            if extension(url):
                return []
            raise


def listing(folder: str) -> list[str]:
    with listing_errors(folder):
        return names_in(folder)


@contextmanager
def listing_errors(folder: str) -> Iterator[None]:
    try:
        yield
    except storage_failures() as error:
        if is_url(folder):
            raise unreachable(folder, root_cause(error)) from None
        raise InputError(
            f"cannot list {folder} ({root_cause(error)}); check its permissions"
        ) from None
