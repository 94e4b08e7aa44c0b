"""What each output format can hold, checked before the work."""

from __future__ import annotations

import logging
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...errors import UsageError, root_cause
from ..info import RasterInfo
from ..sink import Request
from ..storage.locations import extension
from .gdal.writing import write_geotiff
from .registry import NETPBM_BANDS, WRITERS

_UNREMARKABLE_TAGS = ("TILEDMAP_", "AREA_OR_POINT", "TIFFTAG_")


def check_output(location: str, info: RasterInfo, request: Request) -> list[str]:
    """Refuse a format that cannot hold the result; return remarks on what it will not keep."""
    kind, name = extension(location), os.path.basename(location)
    if kind not in WRITERS:
        raise UsageError(f"cannot tell the format of {name}; end it in {', '.join(WRITERS)}")
    is_geotiff = WRITERS[kind] is write_geotiff
    if request.cog and not is_geotiff:
        raise UsageError(f"--cog makes a GeoTIFF, which {name} is not; end the name in .tif")
    if kind in NETPBM_BANDS or kind == ".png":
        _check_picture(name, kind, info)
    _check_options(kind, info, request)
    if is_geotiff:
        return _geotiff_remarks(name, info)
    if kind == ".zarr":
        remark = f"{name} hides from other programs a nodata that differs by band; a .tif shows it."
        return [remark] * info.has_nodata_by_band
    lost = [what for what, is_lost in _picture_losses(kind, info).items() if is_lost]
    return [f"{name} cannot keep the {' or '.join(lost)}; a .tif would."] if lost else []


def _geotiff_remarks(name: str, info: RasterInfo) -> list[str]:
    remarks = []
    if info.place.gcps and info.place.transform:
        remarks += ["keeps the transform but not the GCPs: a GeoTIFF holds only one of them"]
    if any(band.palette for band in info.bands[1:]):
        remarks += ["keeps no colour table past band 1; write each such band alone with --bands"]
    if info.axis:
        remarks += [f"cannot keep the coordinates along {info.axis['name']}; a .zarr would"]
    return [f"{name} {remark}." for remark in remarks]


def _picture_losses(kind: str, info: RasterInfo) -> dict[str, bool]:
    bands, is_png = info.bands, kind == ".png"
    tags = {key for key in info.tags.get("", {}) if not key.startswith(_UNREMARKABLE_TAGS)}
    keeps_nodata = is_png and not info.alpha_bands  # as its transparent colour
    keeps_palette = (is_png and len(bands) == 1 and info.dtype == "uint8") or kind == ".pbm"
    return {
        "georeferencing": bool(info.place),
        "mask": bool(info.masks),
        "nodata value": (info.nodata is not None and not keeps_nodata) or info.has_nodata_by_band,
        "missing values": bool(info.other_nodata) or any(band.missing_values for band in bands),
        "valid range": any(band.valid_range for band in bands),
        "scale and offset": any((band.scale, band.offset) != (1, 0) for band in bands),
        "units": any(band.unit for band in bands),
        "band names": any(band.description for band in bands) or bool(info.axis),
        "colour table": info.has_palette and not keeps_palette,
        "class names": any(band.categories for band in bands),
        "attribute table": any(band.attribute_table for band in bands),
        "band metadata": any(band.tags or band.domains for band in bands),
        "tags": bool(tags) or any(tags for domain, tags in info.tags.items() if domain),
    }


def _check_picture(name: str, kind: str, info: RasterInfo) -> None:
    counts = NETPBM_BANDS.get(kind, (1, 2, 3, 4))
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
    if kind in NETPBM_BANDS or kind == ".zarr":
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
            with _warnings_as_errors(), WRITERS[kind](trial, small, request) as write:
                write(small.bounds, np.ones((small.planes, 16, 16), small.dtype))
        except (OSError, ValueError) as error:
            raise UsageError(
                f"GDAL refuses --co ({root_cause(error)}); change or drop it"
            ) from None


class _Complaints(logging.Handler):
    """GDAL only warns of a creation option that it does not know, and then ignores it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == threading.get_ident():
            self.messages.append(record.getMessage().partition(" in ")[2])


@contextmanager
def _warnings_as_errors() -> Iterator[None]:
    logger, complaints = logging.getLogger("rasterio"), _Complaints()
    level, disabled = logger.level, logging.root.manager.disable
    logger.addHandler(complaints)
    logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
    logging.disable(min(disabled, logging.INFO))
    try:
        yield
    finally:
        logging.disable(disabled)
        logger.setLevel(level)
        logger.removeHandler(complaints)
    if complaints.messages:
        raise OSError(complaints.messages[0])
