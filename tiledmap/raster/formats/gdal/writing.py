"""Writing GeoTIFF, and the formats that GDAL makes from a finished GeoTIFF."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp

from ....errors import root_cause
from ....geometry import Window
from ...info import Band, Georeferencing, RasterInfo, is_document
from ...metadata.missing import bands_as_tagged, is_marked
from ...sink import BLOCK, Request, Writer
from ...storage.gdal_access import GDAL_ERRORS, environment, open_dataset
from .reading import gdal_window, with_quick_indexes
from .side_files import holds_palette, tagged_nodata, write_auxiliary
from .tiff_blocks import filling

_LOSSLESS = {"DEFLATE", "LZW", "ZSTD", "LZMA"}
_BLOCK_OPTIONS = ("TILED", "BLOCKXSIZE", "BLOCKYSIZE")
_OF_ANY_DRIVER = ("height", "width", "count", "dtype", "nodata")


@contextmanager
def _writing(path: str, *, side_file: bool = True) -> Iterator[None]:
    """GDAL needs its side file for what a GeoTIFF cannot express, such as a rotated pole."""
    try:
        with environment(
            GDAL_PAM_ENABLED=side_file,
            GDAL_TIFF_INTERNAL_MASK=True,
            CPL_TMPDIR=os.path.dirname(path),
        ):
            yield
    except GDAL_ERRORS as error:
        raise OSError(root_cause(error)) from None


class TiffFile(NamedTuple):
    suffix: str  # after the output's name
    info: RasterInfo
    request: Request
    select: Callable[[np.ndarray], np.ndarray]  # takes its planes from those of the result


def geotiff_files(info: RasterInfo, request: Request) -> list[TiffFile]:
    """The raster itself, and a `.msk` beside it for masks that differ by band."""
    info = _declaring_gaps(info)
    inner = replace(info, masks=0) if info.masks > 1 else info
    if request.cog:
        request = _with_resampling(info, request)
    files = [TiffFile("", inner, request, partial(_with_one_nodata, inner))]
    if info.masks > 1:
        flags = {f"INTERNAL_MASK_FLAGS_{index + 1}": "0" for index in range(info.masks)}
        masks = RasterInfo(*info.bounds.shape, "uint8", (Band(),) * info.masks, tags={"": flags})
        blocks = {key: size for key, size in request.options.items() if key in _BLOCK_OPTIONS}
        request = Request(options=blocks, threads=request.threads)
        files.append(TiffFile(".msk", masks, request, partial(_as_masks, len(info.bands))))
    return files


@contextmanager
def write_geotiff(path: str, info: RasterInfo, request: Request) -> Iterator[Writer]:
    """With a `.aux.xml` beside it if it needs one."""
    files = geotiff_files(info, request)
    with ExitStack() as stack:
        writers = [
            stack.enter_context(
                (_write_cog if own.cog else _write_tiff)(path + suffix, layout, own)
            )
            for suffix, layout, own, _ in files
        ]

        def write(window: Window, planes: np.ndarray) -> None:
            for file, write_file in zip(files, writers, strict=True):
                write_file(window, file.select(planes))

        yield write
    write_auxiliary(path, _declaring_gaps(info), cog=request.cog)


def in_memory(info: RasterInfo, request: Request, planes: np.ndarray) -> bytes:
    """A TIFF of these planes alone, with blocks that would fit in that of the whole raster."""
    with _writing("/vsimem/", side_file=False), rasterio.MemoryFile(ext=".tif") as file:
        plain = Request(options={"COMPRESS": "NONE"})
        dataset_of(file.name, info, plain if request.cog else request, planes).close()
        if not request.cog:
            return bytes(file.getbuffer())
        with open_dataset(file.name) as source, rasterio.MemoryFile(ext=".tif") as cog:
            options = _compression(info, request.options, cog=True)
            rasterio.shutil.copy(source, cog.name, driver="COG", **options)
            return bytes(cog.getbuffer())


def dataset_of(path: str, info: RasterInfo, request: Request, planes: np.ndarray) -> Any:
    """A dataset of `planes` with only such metadata as bears on pixels. No `path` means no file."""
    bands = tuple(Band(band.colour, palette=band.palette) for band in info.bands)
    height, width = planes.shape[1:]
    info = replace(info, height=height, width=width, bands=bands, place=Georeferencing(), tags={})
    profile = _profile(info, request)
    if not path:
        profile = {key: profile[key] for key in _OF_ANY_DRIVER} | {"driver": "MEM"}
    dataset = open_dataset(path or "planes", "w+", **profile)
    _set_metadata(dataset, info)
    _write(with_quick_indexes(dataset), info, info.bounds, planes)
    return dataset


def _declaring_gaps(info: RasterInfo) -> RasterInfo:
    """With a nodata value if any value is missing, and with each valid range as a tag."""
    bands = tuple(
        replace(band, tags=band.tags | {"valid_range": "{},{}".format(*info.data_range(band))})
        if band.valid_range and info.data_range(tagged) != info.data_range(band)
        else band
        for band, tagged in zip(info.bands, bands_as_tagged(info), strict=True)
    )
    nodata = next(iter(info.other_nodata), None) if info.nodata is None else info.nodata
    return replace(info, bands=bands, nodata=nodata)


def _with_one_nodata(info: RasterInfo, planes: np.ndarray) -> np.ndarray:
    """GDAL knows one missing value for a band, so the others change over to it."""
    planes = planes[: info.planes]
    if info.nodata is None or not (info.other_nodata or info.has_nodata_by_band):
        return planes
    planes = planes.copy()
    for index in info.data_bands:
        own = info.bands[index].nodata
        others = [*info.other_nodata, *([] if own is None else [own])]
        planes[index][is_marked(planes[index], others)] = info.nodata
    return planes


def _with_resampling(info: RasterInfo, request: Request) -> Request:
    """`codes` are left only if they stand beside other bands, to which the options then apply."""
    options, are_all_codes = request.options, len(request.codes) == len(info.data_bands)
    usual = "MODE" if info.has_palette or request.categorical else _resampling(info, are_all_codes)
    asked = options.get("OVERVIEW_RESAMPLING", options.get("RESAMPLING", usual))
    codes = () if are_all_codes or asked.upper() in ("NEAREST", "MODE") else request.codes
    return replace(request, options={**options, "OVERVIEW_RESAMPLING": asked}, codes=codes)


def _resampling(info: RasterInfo, are_codes: bool) -> str:
    """Overviews must not average flags, nor the gaps that the TIFF does not know of."""
    has_codes = are_codes or any(band.valid_range or band.missing_values for band in info.bands)
    has_side_gaps = info.masks > 1 or info.has_nodata_by_band
    is_untagged = info.nodata is not None and tagged_nodata(info) is None
    return "NEAREST" if has_codes or has_side_gaps or is_untagged else "AVERAGE"


def _as_masks(bands: int, planes: np.ndarray) -> np.ndarray:
    return np.where(planes[bands:], np.uint8(255), np.uint8(0))


@contextmanager
def _write_cog(path: str, info: RasterInfo, request: Request) -> Iterator[Writer]:
    options = {"NUM_THREADS": request.threads} | _compression(info, request.options, cog=True)
    if request.codes:  # the driver has one resampling for all bands
        options["OVERVIEW_RESAMPLING"] = "NEAREST"
    # The COG driver copies either the bands' tags or the other domains, never both.
    others = {
        f"{name}_{key}": value
        for name, tags in info.tags.items()
        if name and not is_document(name)
        for key, value in tags.items()
    }
    with _through_geotiff(path, info.with_tags(others), request, "COG", options) as write:
        yield write
    with _writing(path):
        _check_complete(path, request)


@contextmanager
def _write_tiff(path: str, info: RasterInfo, request: Request) -> Iterator[Writer]:
    profile = _profile(info, request)
    is_usual = "predictor" in profile and profile["interleave"] == "PIXEL"
    with _writing(path):
        if is_usual and not (request.options or info.masks):
            with open_dataset(path, "w", sparse_ok=True, endianness="NATIVE", **profile) as dataset:
                _set_metadata(dataset, info)
            with filling(path, info, profile["blockxsize"], request.threads) as write:
                yield write
        else:
            with open_dataset(path, "w", **profile) as dataset:
                _set_metadata(dataset, info)
                yield partial(_write, with_quick_indexes(dataset), info)
        _check_complete(path, request)


def write_png(path: str, info: RasterInfo, request: Request) -> Any:
    return _through_geotiff(path, info, request, "PNG", request.options)


@contextmanager
def _through_geotiff(
    path: str, info: RasterInfo, request: Request, driver: str, options: Mapping[str, Any]
) -> Iterator[Writer]:
    """These drivers would hold the whole raster in memory if they were written to directly."""
    between = path + ".tif"
    with _write_tiff(between, info, Request(threads=request.threads)) as write:
        yield write
    with _writing(path, side_file=driver == "COG"), open_dataset(between) as finished:
        rasterio.shutil.copy(finished, path, driver=driver, **options)
    for made in (between, between + ".aux.xml"):
        Path(made).unlink(missing_ok=True)


def _packed_bits(info: RasterInfo) -> int | None:
    """The bits of a sample, if they are fewer than its type has."""
    depth = info.nbits or (info.bit_depth if info.maximum == 2**info.bit_depth - 1 else None)
    return depth if depth and depth < 8 * np.dtype(info.dtype).itemsize else None


def _compression(
    info: RasterInfo, given: Mapping[str, str], *, cog: bool = False
) -> dict[str, Any]:
    options: dict[str, Any] = {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"}
    if "COMPRESS" not in given:
        options["LEVEL" if cog else "ZLEVEL"] = 1  # twice as fast as 6, and 2% larger on imagery
    differences_help = not (_packed_bits(info) or info.has_palette or "NBITS" in given)
    if differences_help and given.get("COMPRESS", "DEFLATE").upper() in _LOSSLESS:
        options["PREDICTOR"] = "YES" if cog else 2 if info.is_integer else 3
    return options | dict(given)


def _profile(info: RasterInfo, request: Request) -> dict[str, Any]:
    colours = [band.colour for band in info.bands]
    side = min(BLOCK, 1 << max(max(info.height, info.width) - 1, 15).bit_length())
    options: dict[str, Any] = {
        "TILED": "YES",
        "BLOCKXSIZE": side,
        "BLOCKYSIZE": side,
        "NUM_THREADS": request.threads,
        # Left to itself GDAL takes the fourth of four bytes for transparency.
        "PHOTOMETRIC": "RGB" if colours[:3] == ["red", "green", "blue"] else "MINISBLACK",
        "INTERLEAVE": "PIXEL" if len(colours) <= 16 else "BAND",
    }
    if info.bands[0].palette and holds_palette(info):
        del options["PHOTOMETRIC"]
    if depth := _packed_bits(info):
        options["NBITS"] = depth
    options |= _compression(info, request.options)
    place = info.place
    return {name.lower(): value for name, value in options.items()} | {
        "driver": "GTiff",
        "height": info.height,
        "width": info.width,
        "count": len(info.bands),
        "dtype": info.dtype,
        "nodata": tagged_nodata(info),
        "crs": CRS.from_wkt(place.crs) if place.crs else None,
        "transform": rasterio.Affine(*place.transform) if place.transform else None,
        "tiled": is_true(options["TILED"]),
    }


def is_true(option: object) -> bool:
    return str(option).upper() in ("YES", "TRUE", "ON", "1")


def _set_metadata(dataset: Any, info: RasterInfo) -> None:
    for domain, tags in info.tags.items():
        _update_tags(dataset, 0, domain or None, tags)
    place = info.place
    if place.gcps and not place.transform:  # a GeoTIFF holds one or the other
        crs = CRS.from_wkt(place.gcp_crs) if place.gcp_crs else CRS()
        dataset.gcps = [GroundControlPoint(**point) for point in place.gcps], crs
    _update_tags(dataset, 0, "RPC", place.rpcs)
    if any(band.colour != "undefined" for band in info.bands):
        dataset.colorinterp = [ColorInterp[band.colour] for band in info.bands]
    if any((band.scale, band.offset) != (1, 0) for band in info.bands):
        dataset.scales = [band.scale for band in info.bands]
        dataset.offsets = [band.offset for band in info.bands]
    for index, band in enumerate(info.bands, 1):
        for domain, tags in {"": band.tags, **band.domains}.items():
            _update_tags(dataset, index, domain or None, tags)
        if band.description:
            dataset.set_band_description(index, band.description)
        if band.unit:
            dataset.set_band_unit(index, band.unit)
        if band.palette and index == 1 and holds_palette(info):
            dataset.write_colormap(index, dict(enumerate(map(tuple, band.palette))))


def _update_tags(dataset: Any, band: int, domain: str | None, tags: Mapping[str, str]) -> None:
    # rasterio takes tags as keywords beside its own two; GDAL's keys ignore case.
    named = {key.upper() if key in ("ns", "bidx") else key: value for key, value in tags.items()}
    if named and not is_document(domain or ""):
        dataset.update_tags(band, domain, **named)


def _write(dataset: Any, info: RasterInfo, window: Window, planes: np.ndarray) -> None:
    count = len(info.bands)
    dataset.write(planes[:count], list(dataset.indexes), window=gdal_window(window))
    if info.masks:
        dataset.write_mask(planes[count:].any(axis=0), window=gdal_window(window))


def _check_complete(path: str, request: Request) -> None:
    """GDAL writes its last blocks on closing, where rasterio lets a failure pass in silence."""
    size, may_skip = os.path.getsize(path), is_true(request.options.get("SPARSE_OK"))
    with open_dataset(path) as dataset:
        rows, columns = dataset.block_shapes[0]
        by_band = dataset.interleaving is not None and dataset.interleaving.name == "band"
        for band in dataset.indexes if by_band else [1]:
            for row, column in np.ndindex(-(-dataset.height // rows), -(-dataset.width // columns)):
                start, length = (
                    int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not (length or may_skip) or start + length > size:
                    raise OSError("the file came out incomplete")
