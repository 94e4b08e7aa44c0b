"""Which granules some files, folders and archives hold."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError, UsageError
from ..formats.registry import RASTER_EXTENSIONS, is_folder_of_rasters, listing, open_source
from ..metadata.times import time_in
from ..storage.locations import extension, last_name, parent_of
from . import hls, landsat, loose, opera, sentinel2, stac
from .files import files_under, is_archive, members_of, own_name
from .granule import Granule

_VENDORS = (sentinel2, landsat, hls, opera)
_MOST_STRAYS = 2
_COMPANIONS = re.compile(r"(?i).*\.(txt|xml|json|jpe?g|png|h5|md5|ovr|msk)")


@dataclass(frozen=True)
class Found:
    granules: list[Granule]
    left_out: list[str]  # the inputs, and the entries of their folders, that gave none


def find_granules(locations: Sequence[str], results: Sequence[str] = ()) -> Found | None:
    """None if these are plain rasters. `results` are folders that are not to be searched."""
    if len(locations) == 1 and extension(locations[0]) in RASTER_EXTENSIONS:
        return None
    entries = [x for location in locations for x in _entries(location) if x not in results]
    searched = _worth_searching(entries)
    if not searched:
        return None
    try:
        inside = {x: _files_in(x, x in locations) if x in searched else [] for x in entries}
        files = list(dict.fromkeys(file for own in inside.values() for file in own))
        granules = _granules(files, locations)
    except FileNotFoundError as error:
        raise UsageError(f"{error.filename or error} does not exist; check the path") from None
    given = {file for x in granules for file in x.files}
    # Files of one and the same band are a series as they stand, and keep their names.
    if given <= set(entries) and all(
        len(x.files) <= 1 and not x.kind.endswith("STAC)") for x in granules
    ):
        return None
    first = next((x for x in granules if x.is_loose and set(x.files) <= set(entries)), None)
    if first and len(open_source(first.files[0]).info.bands) > 1:  # its name lists what it stacks
        return None
    used = {x for granule in granules for x in (*granule.files, *granule.documents)}
    idle = (x for x, own in inside.items() if not used & set(own))
    left_out = [x for x in idle if x in locations or _may_be_data(x)]
    return Found(granules, left_out) if granules else None


def _worth_searching(entries: list[str]) -> set[str]:
    """Rasters that lie directly among them are the data, unless they are a few strays."""
    rasters = [x for x in entries if extension(x) in RASTER_EXTENSIONS]
    products = sum(any(y.PRODUCT.match(own_name(x)) for y in _VENDORS) for x in entries)
    if any(map(loose.band_in, rasters)):
        return {x for x in entries if not _is_folder(x) or sentinel2.PRODUCT.match(own_name(x))}
    are_strays = len(rasters) <= _MOST_STRAYS and not any(time_in(own_name(x)) for x in rasters)
    is_outnumbered = products >= len(rasters)
    return set(entries) if are_strays or is_outnumbered else set()


def _entries(location: str) -> list[str]:
    """A folder stands for what is in it, and a product's metadata for the product."""
    name = last_name(location)
    if sentinel2.METADATA.fullmatch(name):
        return [parent_of(location)]
    if landsat.METADATA.fullmatch(name):
        folder, stem = parent_of(location), name.rpartition("_MTL")[0]
        return [f"{folder}/{x}" for x in listing(folder) if x.startswith(stem)]
    if not _is_folder(location) or not is_folder_of_rasters(location):
        return [location]
    names = [x for x in listing(location) if not x.startswith(".")]
    is_safe = any(map(sentinel2.METADATA.fullmatch, names))
    return [location] if is_safe else [f"{location}/{x}" for x in names]


def _is_folder(location: str) -> bool:
    """On S3 it is told by the name, as asking would cost a request for each file."""
    if not location.startswith("s3://"):
        return os.path.isdir(location) and extension(location) != ".zarr"
    return not re.fullmatch(r"\.(?!safe)[a-z][a-z\d]*", extension(location))


def _files_in(entry: str, is_named: bool) -> list[str]:
    files = []
    for file in files_under(entry) if _is_folder(entry) else [entry]:
        try:
            files += members_of(file) if is_archive(file) else [file]
        except InputError:
            if (is_named and file == entry) or any(
                x.PRODUCT.match(last_name(file)) for x in _VENDORS
            ):
                raise
    return files


def _granules(files: list[str], named: Sequence[str]) -> list[Granule]:
    """A vendor's own files come first, then the items that describe others, and then the rest."""
    granules = [x for vendor in _VENDORS for x in vendor.granules(files)]
    safes = tuple(
        x.removesuffix(own_name(x)) for x in files if sentinel2.METADATA.fullmatch(own_name(x))
    )
    for file in (x for x in files if extension(x) in stac.EXTENSIONS):
        if file in named or not _is_claimed(file, granules, safes):
            granules += (found := list(stac.granules(file)))
            if file in named and not found:
                stac.check_has_items(file)
    claimed = {file for x in granules for file in x.files}
    left = [x for x in files if x not in claimed and not _is_claimed(x, granules, safes)]
    unique = {(x.kind, x.moment, *x.files): x for x in (*granules, *loose.granules(left))}
    return list(unique.values())


def _is_claimed(file: str, granules: list[Granule], safes: tuple[str, ...]) -> bool:
    products = (x.tags.get("LANDSAT_PRODUCT_ID") for x in granules)
    name = own_name(file)
    is_landsat = name.startswith("L") and name.startswith(tuple(filter(None, products)))
    return is_landsat or file.startswith(safes)


def _may_be_data(entry: str) -> bool:
    if any(x.PRODUCT.match(own_name(entry)) for x in _VENDORS):
        return not _COMPANIONS.fullmatch(entry)
    return extension(entry) in RASTER_EXTENSIONS or _is_folder(entry) or is_archive(entry)


def is_product(location: str) -> bool:
    """One that is damaged counts, so that its failure is reported."""
    try:
        return bool(find_granules([location]))
    except (InputError, UsageError):
        return True
