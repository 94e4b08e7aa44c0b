"""OPERA's terrain-corrected Sentinel-1 backscatter: a file for each burst and polarisation."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

from ..metadata.times import time_in
from .files import holder
from .granule import BACKSCATTER, Asset, Granule, grouped, quality, with_files

PRODUCT = re.compile(
    r"OPERA_L2_RTC-S1_T(\d{3})-\d{6}-IW\d_(\d{8}T\d{6})Z_\w+?Z_(S1\w)_\d+_v[\d.]+\d"
)
_FILE = re.compile(rf"(?P<product>{PRODUCT.pattern})_(?P<band>[^.].*)\.tiff?")
_PAIRS = (("VV", "VH"), ("HH", "HV"))
_MEANING = {"radiometry": "gamma0 backscatter, linear power"}


def granules(files: Sequence[str]) -> Iterator[Granule]:
    for product, bands in grouped(_FILE, files).items():
        yield granule(product, holder(next(iter(bands.values()))), bands)


def granule(product: str, name: str, bands: dict[str, str]) -> Granule:
    parts = PRODUCT.match(product)
    assert parts
    sent = (x for pair in _PAIRS if set(pair) & {x[:2].upper() for x in bands} for x in pair)
    table = [Asset(x, nodata=math.nan, tags=_MEANING) for x in sent]
    assets, orbit = with_files([*table, quality("mask", 255)], bands), parts[1].lstrip("0")
    return Granule("OPERA RTC", name, time_in(parts[2]), assets, BACKSCATTER, parts[3], orbit)
