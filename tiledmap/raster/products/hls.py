"""Harmonized Landsat and Sentinel-2, whose two sensors number the same bands differently."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..metadata.band_names import SENTINEL2_NAMES
from ..metadata.times import time_in
from .files import holder
from .granule import SURFACE, Asset, Granule, grouped, quality, with_files

PRODUCT = re.compile(r"HLS\.([LS]30)\.T\w{5}\.(\d{7}(?:T\d{6})?)\.v\d\.\d")
_FILE = re.compile(rf"(?P<product>{PRODUCT.pattern})\.(?P<band>[^.].*)\.tiff?")
_NAMES = {
    "S30": SENTINEL2_NAMES | {"B08": "nir_broad"},
    "L30": {name: SENTINEL2_NAMES[name] for name in ("B01", "B02", "B03", "B04")}
    | {"B05": "nir08", "B06": "swir16", "B07": "swir22", "B09": "cirrus"},
}
_THERMAL = {"B10": "lwir", "B11": "lwir12"}
_FILL, _SATURATED = -9999, (12_000, -32_768)  # the vendor's flag, and sums that overflowed


def granules(files: Sequence[str]) -> Iterator[Granule]:
    for product, bands in grouped(_FILE, files).items():
        yield granule(product, holder(next(iter(bands.values()))), bands)


def granule(product: str, name: str, bands: dict[str, str]) -> Granule:
    parts = PRODUCT.match(product)
    assert parts
    sensor, image = parts[1], Asset("", scale=0.0001, nodata=_FILL, saturated=_SATURATED)
    table = [
        replace(image, name=band, common=common, aliases=("nir",) * (common == "nir08"))
        for band, common in _NAMES[sensor].items()
    ]
    thermal = Asset("", role="measurement", scale=0.01, unit="degC", nodata=_FILL)
    table += [replace(thermal, name=k, common=x) for k, x in _THERMAL.items() if sensor == "L30"]
    assets = with_files([*table, quality("Fmask", 255, is_usual=True)], bands)
    return Granule(f"HLS {sensor}", name, time_in(parts[2]), assets, SURFACE, sensor)
