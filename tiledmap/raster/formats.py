"""Which reader opens an input, and which writer makes an output."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager

from ..errors import InputError, UsageError, root_cause
from ..locations import extension, is_url, normalised
from .gdal import GdalSource
from .gdal_output import write_geotiff, write_png
from .info import RasterInfo
from .netpbm import NetpbmSource, is_netpbm, write_netpbm
from .sink import Request, Writer
from .source import Source
from .storage import names_in
from .zarr_format import ZARR_MARKS, ZarrSource, write_zarr

Opener = Callable[[str, RasterInfo, Request], AbstractContextManager[Writer]]
NETPBM_BANDS = {".pbm": (1,), ".pgm": (1,), ".ppm": (3,), ".pnm": (1, 3)}
WRITERS: dict[str, Opener] = {
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
    ".zarr": write_zarr,
    ".png": write_png,
} | dict.fromkeys(NETPBM_BANDS, write_netpbm)
_RASTER_EXTENSIONS = {
    *WRITERS,
    ".vrt",
    ".jp2",
    ".jpg",
    ".jpeg",
    ".img",
    ".nc",
    ".h5",
    ".ntf",
    ".asc",
}


def open_source(location: str | os.PathLike[str]) -> Source:
    """Check that a raster can be read, and describe it."""
    location = normalised(location)
    if is_url(location):
        if ".zarr/" in location.lower() + "/":
            return ZarrSource(location)
        return (NetpbmSource if extension(location) in NETPBM_BANDS else GdalSource)(location)
    if not os.path.isabs(location) or location.startswith("/vsi"):
        return GdalSource(location)
    if os.path.isdir(location):
        if is_folder_of_rasters(location) and rasters_in(location):
            raise UsageError(f"{location} is a folder of rasters; name one of them")
        is_zarr = ZARR_MARKS & set(os.listdir(location))
        return (ZarrSource if is_zarr else GdalSource)(location)
    try:
        with open(location, "rb") as file:
            start = file.read(8)
    except FileNotFoundError:
        raise UsageError(f"{location} does not exist; check the path") from None
    except OSError as error:
        raise InputError(
            f"cannot read {location} ({root_cause(error)}); check its permissions"
        ) from None
    return (NetpbmSource if is_netpbm(start) else GdalSource)(location)


def is_folder_of_rasters(location: str) -> bool:
    """As against a file, or a folder that is one raster, as a zarr store is."""
    if location.startswith("s3://"):
        return not extension(location) and bool(_names_in(location))
    is_folder = os.path.isdir(location) and extension(location) not in (".safe", ".zarr")
    return is_folder and not {*ZARR_MARKS, "hdr.adf"} & set(_names_in(location))


def _names_in(folder: str) -> list[str]:
    try:
        return names_in(folder)
    except OSError as error:
        raise InputError(
            f"cannot list {folder} ({root_cause(error)}); check its permissions"
        ) from None


def rasters_in(folder: str) -> list[str]:
    names = (name for name in _names_in(folder) if not name.startswith("."))
    return [f"{folder}/{name}" for name in names if extension(name) in _RASTER_EXTENSIONS]
