"""STAC items in a file. A known vendor's table says what an item's assets are, or else the item."""

from __future__ import annotations

import json
import os
import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC
from typing import Any

from rasterio import Affine

from ...errors import InputError, UsageError, root_cause
from ..grids import Grid
from ..metadata.band_names import plain_name
from ..metadata.cf_place import declared_crs, declared_transform
from ..storage.locations import extension, is_url, normalised
from . import hls, landsat, opera, sentinel2
from .files import own_name, read_text
from .granule import BACKSCATTER, Asset, Granule, asset_named, quality

EXTENSIONS = (".json", ".geojson", ".ndjson", ".jsonl")
_RASTERS = re.compile(r"(?i).*(tiff|jp2)|.*\.tif$")
_PICTURES = {"visual", "thumbnail", "overview", "preview", "rendered_preview"}
_QUALITY = r"(?i)scl|(.*[_-])?(qa|fmask|udm2?|mask|cloud|snow|angle)([_-].*)?"
_NEEDS_LOGIN = "landsatlook.usgs.gov"  # its items also give an address on S3


def granules(file: str, seen: tuple[str, ...] = ()) -> Iterator[Granule]:
    """Nothing if the file is not STAC. Raises InputError if it is, but cannot be understood."""
    text = read_text(file)
    if '"stac_version"' not in text:
        return
    try:
        documents = list(_documents(text))
        items = [
            x
            for each in documents
            for x in each.get("features", [each])
            if x.get("type") == "Feature" or (x is not each and "assets" in x)
        ]
        found = [_granule(_item(x, file, len(items) > 1), file) for x in items]
        links = [
            x
            for each in documents
            for x in each.get("links", ())
            if "features" not in each and each.get("type") != "Feature"
        ]
        linked = [_absolute(x["href"], file) for x in links if x["rel"] in ("item", "child")]
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(
            f"{file} is not valid STAC ({root_cause(error)}); save the items again"
        ) from None
    yield from found
    for link in (x for x in linked if x not in (*seen, file)):
        yield from granules(link, (*seen, file))


def check_has_items(file: str) -> None:
    """A search that found nothing leaves a file that does not say that it is STAC."""
    if re.search(r'"features"\s*:\s*\[\s*\]', read_text(file)[:2000]):
        raise UsageError(f"{file} holds no items; widen the search that made it")


def _documents(text: str) -> Iterator[dict[str, Any]]:
    """One, a list of them, or one to a line."""
    decoder, space, at = json.JSONDecoder(), re.compile(r"\S"), 0
    while start := space.search(text, at):
        document, at = decoder.raw_decode(text, start.start())
        yield from document if isinstance(document, list) else [document]


def _absolute(href: str, base: str) -> str:
    from pystac.utils import make_absolute_href

    if is_url(href) or os.path.isabs(href):
        return normalised(href)
    if base.startswith("http"):  # elsewhere, ? and # are letters of a name
        return str(make_absolute_href(href, base))
    scheme, mark, path = base.removesuffix(own_name(base)).rpartition("://")
    return scheme + mark + posixpath.normpath(path + href).replace("!./", "!")


def _item(fields: dict[str, Any], file: str, is_among_others: bool) -> Any:
    """With absolute addresses. An item that was gathered with others counts from its own."""
    import pystac  # slow to import

    own = [x["href"] for x in fields.get("links", ()) if x["rel"] == "self" and is_among_others]
    try:
        item = pystac.Item.from_dict(fields | {"links": []}, migrate=False, preserve_dict=False)
    except (pystac.STACError, pystac.STACTypeError) as error:
        raise ValueError(root_cause(error)[:80]) from None
    for asset in item.assets.values():
        on_s3 = asset.extra_fields.get("alternate", {}).get("s3", {}).get("href")
        href = on_s3 if on_s3 and _NEEDS_LOGIN in asset.href else asset.href
        beside = _absolute(href, file)
        is_beside = not own or os.path.exists(beside)
        asset.href = beside if is_beside else _absolute(href, _absolute(own[0], file))
    return item


def _granule(item: Any, file: str) -> Granule:
    rasters = {
        key: x
        for key, x in item.assets.items()
        if (_RASTERS.match(x.media_type or "") or _RASTERS.match(extension(x.href)))
        and not _PICTURES & {key, *(x.roles or ())}
        and not key.endswith("-jp2")
    }
    known, said = _of_vendor(item, file, list(rasters)), item.properties
    assets = {x.name: x for x in known.assets}
    for key in sorted(rasters, key=lambda x: re.findall(r"_(\d\d)m$", x)):  # the finest first
        name, raster = re.sub(r"(?i)\.tif$|_\d\dm$", "", key), rasters[key]
        for band, fields in enumerate(described := _bands(raster)):
            names: list[Any] = [name] * (len(described) == 1) + [
                fields.get("name"),
                fields.get("common_name"),
            ]
            asset = asset_named(known.assets, *names) or _described(names, band, fields)
            if assets.get(asset.name, asset).files:  # the same band again
                continue
            place = _grid(said, raster.extra_fields)
            found = replace(_scaled(asset, fields, known), files=(raster.href,), grid=place)
            if plain_name(name) == asset.key:  # as the item calls it
                found = replace(found, name=name, aliases=(asset.name, *asset.aliases))
            assets[asset.name] = replace(found, band=band if len(described) > 1 else None)
    moment = item.datetime or item.common_metadata.start_datetime
    return replace(
        known,
        kind=f"{known.kind} (STAC)" if known.kind else "STAC",
        moment=(moment.astimezone(UTC) if moment.tzinfo else moment).replace(tzinfo=None),
        assets=[
            x if all(map(_may_exist, x.files)) else replace(x, files=(), sought=x.files[0])
            for x in assets.values()
        ],
        documents=(file, *known.documents),
        tags=known.tags | {"STAC_ID": item.id},
    )


def _may_exist(href: str) -> bool:
    return is_url(href) or not os.path.isabs(href) or os.path.exists(href)


def _of_vendor(item: Any, file: str, keys: list[str]) -> Granule:
    """Without files."""
    said, name = item.properties, f"{item.id} in {file}"
    platform, orbit = str(said.get("platform", "")), str(said.get("sat:relative_orbit", ""))
    if product := landsat.PRODUCT.match(item.id):
        mtl = [x.href for key, x in item.assets.items() if key.lower().startswith("mtl.")]
        is_declared = any("scale" in x for asset in item.assets.values() for x in _bands(asset))
        return landsat.granule(item.id, name, {}, mtl * (product[2] == "1" and not is_declared))
    if hls.PRODUCT.match(item.id):
        return hls.granule(item.id, name, {})
    if opera.PRODUCT.match(item.id):
        found = opera.granule(item.id, name, {key[-2:]: "" for key in keys})
        return replace(found, assets=[replace(x, files=()) for x in found.assets])
    if not re.match(r"(?i)sentinel.?2|S2[A-D]_", platform or item.id):
        is_radar = "sar:polarizations" in said
        return Granule("", name, None, [], BACKSCATTER * is_radar, platform, orbit)
    words = f"{item.id} {said.get('s2:product_uri')} {item.collection_id}"
    level, named = "L1C" if "L1C" in words.upper() else "L2A", sentinel2.PRODUCT.search(words)
    stated = said.get("s2:processing_baseline") or said.get("processing:version")
    baseline = float(stated or (int(named[3]) / 100 if named else 0))
    is_applied = bool(said.get("earthsearch:boa_offset_applied"))
    declared = any(x.get("offset") for asset in item.assets.values() for x in _bands(asset))
    has_offset = declared or any(sentinel2.offsets_of(baseline))
    offsets = [sentinel2.OFFSET * (has_offset and not is_applied)] * 13
    return Granule(
        f"Sentinel-2 {level}",
        name,
        None,
        sentinel2.table(level, offsets),
        sentinel2.quantity(level),
        platform,
        tags={"PROCESSING_BASELINE": f"{baseline:05.2f}"} if baseline else {},
        is_offset_in_doubt=has_offset,
    )


def _bands(asset: Any) -> list[dict[str, Any]]:
    """Each one's fields without their prefixes, from the places that STAC's versions have."""
    fields = asset.extra_fields
    lists = [
        [x for x in fields.get(key, ()) if isinstance(x, dict)]
        for key in ("eo:bands", "raster:bands", "bands")
    ]
    shared = {k: x for k, x in fields.items() if k.startswith(("raster:", "eo:", "nodata", "unit"))}
    bands = [dict(shared) for _ in range(max(1, *map(len, lists)))]
    for each in lists:
        for band, own in zip(bands, each, strict=False):
            band |= own
    return [{key.rpartition(":")[2]: x for key, x in band.items()} for band in bands]


def _described(names: list[Any], band: int, fields: dict[str, Any]) -> Asset:
    name = str(next(filter(None, names), f"band_{band + 1}"))
    if re.fullmatch(_QUALITY, name):
        return quality(name, is_usual=True)
    return Asset(name, str(fields.get("common_name") or ""), unit=str(fields.get("unit") or ""))


def _scaled(asset: Asset, fields: dict[str, Any], known: Granule) -> Asset:
    """What the vendor's table leaves open. Layers that it does not list are read only if named."""
    if known.assets and asset not in known.assets:
        asset = replace(asset, is_usual=False, role="quality")
    if asset.nodata is None and fields.get("nodata") is not None:
        asset = replace(asset, nodata=float(fields["nodata"]))
    if asset.scale is None and {"scale", "offset"} & fields.keys():
        scale, offset = float(fields.get("scale", 1)), float(fields.get("offset", 0))
        asset = replace(asset, scale=scale, offset=offset)
    return asset


def _grid(said: dict[str, Any], own: dict[str, Any]) -> Grid | None:
    transform, shape = declared_transform([own, said]), (said | own).get("proj:shape")
    if not (transform and shape):
        return None
    return Grid(declared_crs([own, said]), Affine(*transform), *map(int, shape))
