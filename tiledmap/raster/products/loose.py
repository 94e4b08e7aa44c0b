"""Bands that only their names tie to a date: files of one band each, or the bands of one stack."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from ..formats.registry import RASTER_EXTENSIONS
from ..metadata.orbits import orbit_of
from ..metadata.times import time_in
from ..source import Source
from ..storage.locations import extension
from . import landsat, sentinel2
from .files import holder, own_name
from .granule import Asset, Granule, asset_named, quality

STACK_TAG = "name_in_stack"
_QUALITY = r"scl|qa_pixel|qa_radsat|pixel_qa|bqa|qa60|fmask"
_BAND = re.compile(
    r"(?i)(?<![a-z\d])(?P<band>(?:s[rt]_)?(?:b|band_?)\d\d?a?|[hv][hv]|coastal|blue|green|red"
    rf"|rededge\d?|nir\d*|swir\d*|lwir\d*|ndvi|evi|aot|wvp|{_QUALITY})(?:[_-](?P<metres>\d+)m)?(?![a-z\d])"
)
_SENTINEL2 = re.compile(
    r"S2[A-D]_|(?<![A-Za-z\d])T\d\d[A-Z]{3}(?![A-Za-z\d])|(?i:sentinel.?2)|B8A|SCL"
)
_LANDSAT = re.compile(r"L[COTE]0([4-9])_")
_STACK_BAND = re.compile(r"(?P<image>.*\d{2}(?:_T\d\d[A-Z]{3})?)_(?P<band>[A-Za-z]\w*)")


def band_in(file: str) -> re.Match[str] | None:
    """The last word of a raster's name that names a band."""
    if extension(file) not in RASTER_EXTENSIONS - {".zarr", ".nc", ".h5"}:
        return None
    return next(reversed(list(_BAND.finditer(own_name(file).rpartition(".")[0]))), None)


def granules(files: Sequence[str]) -> Iterator[Granule]:
    """The files of a folder are one granule's if their names are the same but for the band.

    A name without a date takes that of its folder.
    """
    groups: dict[tuple[str, datetime], dict[str, list[str]]] = defaultdict(dict)
    named = ((file, word) for file in files if (word := band_in(file)))
    for file, word in sorted(named, key=lambda pair: int(pair[1]["metres"] or 0)):
        rest = word.string[: word.start()] + word.string[word.end() :]
        folder = re.sub(r"/R\d\dm$", "", file.removesuffix(own_name(file)).rstrip("/!"))
        parents = folder.split("/")
        if moment := time_in(rest) or time_in(parents[-1]) or time_in("/".join(parents[-4:])):
            groups[folder + rest, moment].setdefault(word["band"], []).append(file)
    for (_, moment), bands in groups.items():
        first = next(iter(bands.values()))[0]
        table = _table(f"{first} {' '.join(bands)}")
        assets = [replace(_asset(table, x), files=tuple(own)) for x, own in bands.items()]
        found = Granule(
            "loose files",
            holder(first),
            moment,
            _in_order(table, assets),
            orbit=orbit_of(own_name(first), {}),
            is_loose=True,
        )
        yield _by_baseline(found, first)


def _by_baseline(granule: Granule, path: str) -> Granule:
    """Files that still lie in, or are named after, their Sentinel-2 product."""
    if not (named := sentinel2.PRODUCT.search(path)):
        return granule
    offsets = sentinel2.offsets_of(int(named[3]) / 100)
    table = sentinel2.table(named[2], offsets)
    known = ((x, asset_named(table, x.name) or x) for x in granule.assets)
    assets = [replace(x, scale=y.scale, offset=y.offset, saturated=y.saturated) for x, y in known]
    return replace(granule, assets=assets, is_offset_in_doubt=any(offsets))


def of_stack(stack: Source, *, merged: bool) -> list[Granule]:
    """Earth Engine names each band after its image and then itself. Empty unless all are so.

    Unless they are `merged`, the images of one overpass stay apart.
    """
    images: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for at, band in enumerate(stack.info.bands):
        if not (found := _STACK_BAND.fullmatch(band.description)) or not time_in(found["image"]):
            return []
        image, name = found["image"], found["band"]
        images[image].append((name, at))
    if all(len(bands) == 1 for bands in images.values()):
        return []
    found_granules = []
    for image, bands in images.items():
        table = _table(" ".join([image, *(name for name, _ in bands)]))
        assets = [
            replace(_asset(table, name), files=(stack.name,), band=at, is_usual=True, nodata=None)
            for name, at in bands
        ]
        assets = (
            [
                replace(x, tags={STACK_TAG: stack.info.bands[x.band or 0].description})
                for x in assets
            ]
            if not merged
            else assets
        )
        platform = "".join(_LANDSAT.findall(image)) if merged else image
        granule = Granule("a stack", stack.name, time_in(image), assets, platform=platform)
        found_granules.append(replace(granule, orbit=orbit_of(image, {})))
    return found_granules


def _table(words: str) -> list[Asset]:
    """Only for its names and its nodata, as whoever made the files may have scaled them."""
    if mission := _LANDSAT.search(words):
        level = "L2SP" if re.search("(?i)s[rt]_b", words) else "L1TP"
        product = landsat.PRODUCT.match(f"{mission[0]}{level}_000000_00000000_02_T1")
        table = landsat.table(product, "") if product else []
    else:
        table = sentinel2.table("", sentinel2.offsets_of(0)) if _SENTINEL2.search(words) else []
    return [replace(x, scale=None, offset=0.0, unit="", saturated=()) for x in table]


def _asset(table: list[Asset], name: str) -> Asset:
    if known := asset_named(table, name, re.sub("(?i)band_?", "B", name)):
        return replace(known, name=name, aliases=(known.name, *known.aliases))
    return quality(name, is_usual=True) if re.fullmatch(_QUALITY, name.lower()) else Asset(name)


def _in_order(table: list[Asset], assets: list[Asset]) -> list[Asset]:
    """That of the vendor, or else of wavelengths and numbers."""
    usual = [x.key for x in table] or ["vv", "vh", "hh", "hv", "coastal", "blue", "green", "red"]

    def rank(asset: Asset) -> tuple[bool, int, str]:
        place = usual.index(asset.key) if asset.key in usual else len(usual)
        return asset.is_quality, place, re.sub(r"\d+", lambda x: x[0].zfill(3), asset.key)

    return sorted(assets, key=rank)
