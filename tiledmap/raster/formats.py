"""Which reader opens an input, which writer makes an output, and what each format can hold."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ..errors import InputError, UsageError, root_cause
from ..locations import extension, is_url, names_in, normalised
from .gdal import GdalSource
from .gdal_output import warnings_as_errors, write_geotiff, write_png
from .info import RasterInfo
from .netpbm import NetpbmSource, is_netpbm, write_netpbm
from .sink import Request, Writer
from .source import Source
from .zarr_format import ZARR_MARKS, ZarrSource, write_zarr

Opener = Callable[[str, RasterInfo, Request], AbstractContextManager[Writer]]
_NETPBM_BANDS = {".pbm": (1,), ".pgm": (1,), ".ppm": (3,), ".pnm": (1, 3)}
WRITERS: dict[str, Opener] = {
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
    ".zarr": write_zarr,
    ".png": write_png,
} | dict.fromkeys(_NETPBM_BANDS, write_netpbm)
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
        return (NetpbmSource if extension(location) in _NETPBM_BANDS else GdalSource)(location)
    if not os.path.isabs(location) or location.startswith("/vsi"):
        return GdalSource(location)
    if os.path.isdir(location):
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


def check_output(location: str, info: RasterInfo, request: Request) -> list[str]:
    """Refuse a format that cannot hold the result; return remarks on what it will not keep."""
    kind, name = extension(location), os.path.basename(location)
    if kind not in WRITERS:
        raise UsageError(f"cannot tell the format of {name}; end it in {', '.join(WRITERS)}")
    is_geotiff = WRITERS[kind] is write_geotiff
    if request.cog and not is_geotiff:
        raise UsageError(f"--cog makes a GeoTIFF, which {name} is not; end the name in .tif")
    if kind in _NETPBM_BANDS or kind == ".png":
        _check_picture(name, kind, info)
    _check_options(kind, info, request)
    if is_geotiff and info.place.gcps and info.place.transform:
        return [f"{name} keeps the transform but not the GCPs: a GeoTIFF holds only one of them."]
    if is_geotiff or kind == ".zarr":
        return []
    lost = ["georeferencing"] * bool(info.place) + ["mask"] * bool(info.masks)
    lost += ["nodata value"] * (info.nodata is not None and kind != ".png")
    return [f"{name} cannot keep the {' or '.join(lost)}; a .tif would."] if lost else []


def _check_picture(name: str, kind: str, info: RasterInfo) -> None:
    counts = _NETPBM_BANDS.get(kind, (1, 2, 3, 4))
    if info.dtype not in ("uint8", "uint16"):
        raise UsageError(f"{name} cannot hold {info.dtype} pixels; write a .tif instead")
    if kind == ".png" and len(info.bands) in (2, 4) and not info.alpha_bands:
        counts = (1, 3)  # PNG would show the last band as transparency
    if len(info.bands) not in counts:
        allowed = " or ".join(map(str, counts))
        raise UsageError(
            f"{name} cannot hold {len(info.bands)} band{'s' * (len(info.bands) > 1)}, "
            f"only {allowed}; choose them with --bands, or write a .tif"
        )
    if kind == ".pbm" and info.limits[1] != 1:
        raise UsageError(f"{name} cannot hold values above 1; write a .pgm or a .tif instead")


def _check_options(kind: str, info: RasterInfo, request: Request) -> None:
    if not request.options:
        return
    if kind in _NETPBM_BANDS or kind == ".zarr":
        given = {f"{key}={value.upper()}" for key, value in request.options.items()}
        if kind == ".zarr" or not given <= {"PLAIN=YES", "PLAIN=NO"}:
            allowed = "none" if kind == ".zarr" else "only PLAIN=YES or PLAIN=NO"
            raise UsageError(f"of creation options a {kind} takes {allowed}; drop that --co")
        return
    # A trial on a few pixels finds what GDAL would refuse after all the work.
    small = replace(info, height=16, width=16)
    with tempfile.TemporaryDirectory() as folder:
        try:
            trial = os.path.join(folder, "trial" + kind)
            with warnings_as_errors(), WRITERS[kind](trial, small, request) as write:
                write(small.bounds, np.ones((small.planes, 16, 16), small.dtype))
        except (OSError, ValueError) as error:
            raise UsageError(
                f"GDAL refuses --co ({root_cause(error)}); change or drop it"
            ) from None
