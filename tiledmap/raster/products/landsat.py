"""Landsat 4 to 9. Level 2 has fixed scales; those of level 1 are in the MTL file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from ..metadata.times import time_in
from ..storage.objects import is_remote
from .files import holder, own_name, read_text
from .granule import SURFACE, TOP_OF_ATMOSPHERE, Asset, Granule, grouped, quality, with_files

PRODUCT = re.compile(
    r"L[COTE]0([4-9])_L([12])[A-Z]{2}_(\d{3})\d{3}_(\d{8})_(?:\d{8}_)?0([12])_[TR][12T]"
)
METADATA = re.compile(r".+_MTL\.(txt|xml|json)")
_FILE = re.compile(rf"(?P<product>{PRODUCT.pattern})_(?P<band>[^.].*)\.(?i:tiff?)")
_OLI = {1: "coastal", 2: "blue", 3: "green", 4: "red", 5: "nir08", 6: "swir16", 7: "swir22"}
_TM = {1: "blue", 2: "green", 3: "red", 4: "nir08", 5: "swir16", 7: "swir22"}
# For each mission: its thermal bands at level 1, with their common names and bits in QA_RADSAT.
_THERMAL = {
    **dict.fromkeys("45", (("6", "lwir", (5,)),)),
    "7": (("6_VCID_1", "lwir", (5,)), ("6_VCID_2", "lwir_high", (8,))),
    **dict.fromkeys("89", (("10", "lwir", ()), ("11", "lwir12", ()))),
}
_REFLECTANCE, _KELVIN = (0.0000275, -0.2), (0.00341802, 149.0)
_FILL, _SATURATED = 1, 65535
_UNSEEN_BITS = {"7": (9,), "8": (11,), "9": (11,)}  # a dropped pixel, or one hidden by terrain


def table(product: re.Match[str], metadata: str) -> list[Asset]:
    mission, level, _, _, collection = product.groups()
    is_oli, unseen = mission in "89", _UNSEEN_BITS.get(mission, ())

    def band(number: object, common: str, bits: tuple[int, ...], factors: str) -> Asset:
        stated = (_stated(metadata, f"{factors}_{x}_BAND_{number}") for x in ("MULT", "ADD"))
        scale, offset = (
            float(x) if re.fullmatch(r"-?\d\.?\d*([eE][-+]?\d+)?|-?\d+\.\d+", x) else None
            for x in stated
        )
        aliases = (f"B{number}", *["nir"] * (common == "nir08"))
        return Asset(
            f"B{number}",
            common,
            aliases,
            scale=scale,
            offset=offset or 0.0,
            nodata=0,
            saturation_bits=(*bits, *unseen),
        )

    images = [band(n, x, (n - 1,), "REFLECTANCE") for n, x in (_OLI if is_oli else _TM).items()]
    thermal = [
        replace(band(*x, "RADIANCE"), role="measurement", unit="W/(m2 sr um)")
        for x in _THERMAL[mission]
    ]
    flags = [
        quality("QA_PIXEL" if collection == "2" else "BQA", _FILL, is_usual=True),
        quality("QA_RADSAT"),
    ]
    if level == "1":
        images += [band(9, "cirrus", (8,), "REFLECTANCE")] * is_oli
        pan = [replace(band(8, "pan", (), "REFLECTANCE"), is_usual=False)] * (mission >= "7")
        return images + thermal + flags + pan
    images = [_at_level_2(x, f"SR_{x.name}", *_REFLECTANCE) for x in images]
    name = "ST_B10" if is_oli else "ST_B6"
    surface = replace(_at_level_2(thermal[0], name, *_KELVIN), unit="K", aliases=(name[3:],))
    return images + [surface] * ("L2SR" not in product[0]) + flags


def _at_level_2(asset: Asset, name: str, scale: float, offset: float) -> Asset:
    return replace(asset, name=name, scale=scale, offset=offset, saturated=(_SATURATED,))


def _stated(metadata: str, key: str) -> str:
    """The MTL's three formats differ only in what stands between a key and its value."""
    found = re.search(rf'\b{key}["\s]*[=:>]["\s]*([^"\s<,]+)', metadata)
    return found[1] if found else ""


def granules(files: Sequence[str]) -> Iterator[Granule]:
    listed = set(files)
    for product, bands in grouped(_FILE, files).items():
        first = next(iter(bands.values()))
        stem = first.removesuffix(own_name(first)) + product
        documents = [f"{stem}_MTL.{x}" for x in ("txt", "xml", "json")]
        # A store may forbid asking for what it does not have.
        documents = [x for x in documents if x in listed or not is_remote(x)]
        yield granule(product, holder(first), bands, documents)


def granule(product: str, name: str, bands: dict[str, str], documents: Sequence[str]) -> Granule:
    """Of the `documents`, the first that exists is its MTL."""
    metadata, read, parts = "", list[str](), PRODUCT.match(product)
    assert parts
    for document in documents:
        with suppress(FileNotFoundError):
            metadata, read = read_text(document), [document]
            break
    assets = with_files(table(parts, metadata), bands)
    is_unscaled = any(x.files and x.scale is None and not x.is_quality for x in assets)
    return Granule(
        f"Landsat {parts[1]} level {parts[2]}",
        name,
        time_in(f"{parts[4]}T{_stated(metadata, 'SCENE_CENTER_TIME')}"),
        assets,
        SURFACE if parts[2] == "2" else TOP_OF_ATMOSPHERE,
        f"Landsat {parts[1]}",
        parts[3].lstrip("0"),
        tuple(read),
        {"LANDSAT_PRODUCT_ID": product}
        | {k: x for k in ["SUN_ELEVATION"] if (x := _stated(metadata, k))},
        (f"{product} has no MTL file that gives its scales, so it stays in DN.",) * is_unscaled,
    )
