"""Sentinel-2, levels 1C and 2A.

Reflectance is (DN + offset) / 10,000. The offset is -1000 from processing baseline 04.00 on, and 0
before. Old scenes are processed anew, so their dates say nothing of it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..metadata.band_names import SENTINEL2_NAMES, names_of
from ..metadata.times import time_in
from ..selection import probes
from ..source import Source, described_as
from .files import holder, own_name, read_text
from .granule import SURFACE, TOP_OF_ATMOSPHERE, Asset, Granule, quality

PRODUCT = re.compile(r"(S2[A-D])_MSI(L1C|L2A)_\d{8}T\d{6}_N(\d{4})_R(\d{3})")
METADATA = re.compile(r"MTD_MSIL(1C|2A)\.xml|S2._OPER_MTD_SAFL1C.*\.xml")
_IMAGE = re.compile(
    r"(?P<root>.*[/!])(?P<granule>GRANULE/[^/]+)/IMG_DATA/(R\d\dm/)?[^/]+"
    r"_(?P<band>B\d\d|B8A|SCL|AOT|WVP)(_(?P<metres>\d\d)m)?\.(jp2|tiff?)"
)
_QUANTUM, OFFSET, _FIRST_WITH_OFFSET = 10_000, -1000, 4.0
_OFFSET_TAGS = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
_DARK, _DARK_SHARE, _LEAST_PIXELS = 700, 0.02, 20  # with the offset, that is a reflectance of -3%
_VEGETATION, _BRIGHT_LEAVES = 4, 1050
VISIBLE = ("blue", "red", "green")


def table(
    level: str,
    offsets: Sequence[float],
    quantum: float = _QUANTUM,
    nodata: float = 0,
    saturated: float = 65535,
) -> list[Asset]:
    """`offsets` are in DN, for the 13 bands."""
    stored = {"scale": 1 / quantum, "nodata": nodata, "saturated": (saturated,)}
    bands = [
        Asset(name, common, offset=offset / quantum, **stored)  # type: ignore[arg-type]
        for (name, common), offset in zip(SENTINEL2_NAMES.items(), offsets, strict=True)
        if name != "B10" or level != "L2A"
    ]
    air = [replace(quality(name, nodata), scale=0.001) for name in ("AOT", "WVP")]
    return bands + [quality("SCL", 0, is_usual=True), *air] * (level != "L1C")


def offsets_of(baseline: float) -> list[float]:
    return [OFFSET * (baseline >= _FIRST_WITH_OFFSET)] * len(SENTINEL2_NAMES)


def quantity(level: str) -> str:
    return TOP_OF_ATMOSPHERE if level == "L1C" else SURFACE


def granules(files: Sequence[str]) -> Iterator[Granule]:
    images: dict[tuple[str, str], list[re.Match[str]]] = defaultdict(list)
    for found in filter(None, map(_IMAGE.fullmatch, files)):
        images[found["root"], found["granule"]].append(found)
    documents = {x.removesuffix(own_name(x)): x for x in files if METADATA.fullmatch(own_name(x))}
    for (root, _), own in images.items():
        if root in documents:  # without it, the files are loose ones
            yield _granule(documents[root], sorted(own, key=lambda x: x["metres"] or ""))


def _granule(document: str, images: list[re.Match[str]]) -> Granule:
    text = read_text(document)

    def value(tag: str) -> str:
        if found := re.search(rf"<(?:{tag})\b[^>]*>\s*([^<\s][^<]*)<", text):
            return found[1].strip()
        raise ValueError(tag)

    try:
        if not re.search(r"</[\w:-]*User_Product>\s*$", text):
            raise ValueError("end")
        level, baseline = (
            "L2A" if "2A" in own_name(document) else "L1C",
            value("PROCESSING_BASELINE"),
        )
        stated = dict(re.findall(r'_ADD_OFFSET band_id="(\d+)"[^>]*>([^<]+)<', text))
        offsets = [
            float(stated.get(str(at), x)) for at, x in enumerate(offsets_of(float(baseline)))
        ]
        special = re.findall(r"TEXT>(NODATA|SATURATED)<[^>]*>\s*<SPECIAL_VALUE_INDEX>(\d+)", text)
        quantum = float(value(r"(?:L2A_)?(?:BOA_)?QUANTIFICATION_VALUE"))
        assets = table(level, offsets, quantum, **{name.lower(): int(x) for name, x in special})
        start, platform, orbit = map(
            value, ("PRODUCT_START_TIME", "SPACECRAFT_NAME", "SENSING_ORBIT_NUMBER")
        )
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"{document} is damaged, or lacks its {error}; download it again"
        ) from None
    return Granule(
        f"Sentinel-2 {level}",
        holder(document),
        time_in(start),
        [replace(x, files=tuple(y[0] for y in images if y["band"] == x.name)) for x in assets],
        quantity(level),
        platform,
        orbit.lstrip("0"),
        (document,),
        {"PROCESSING_BASELINE": baseline},
    )


def holds_offset(visible: Source, classes: Source | None) -> bool | None:
    """Whether the DNs of a band are 1000 too high. None if no probe can tell, as under cloud.

    With the offset nothing is far below 1000, and without it leaves are.
    """
    with visible.open() as read:
        for window in probes(visible):
            values = read(window)[0]
            seen = (values > 0) & np.isfinite(values)
            if (seen & (values < _DARK)).sum() > max(_DARK_SHARE * seen.sum(), _LEAST_PIXELS):
                return False
            if classes:
                with classes.open() as read_classes:
                    leaves = values[seen & (read_classes(window)[0] == _VEGETATION)]
                if len(leaves) > 10 * _LEAST_PIXELS and np.quantile(leaves, 0.02) > _BRIGHT_LEAVES:
                    return True
    return None


def stated_offset(source: Source) -> float | None:
    """In DN, by the tags or the path of a raster that someone has made from a product."""
    info = source.info
    tags = info.tags.get("", {}) | info.bands[0].tags
    if not info.is_integer or any(x.offset for x in info.bands) or "HLS_PROCESSING_TIME" in tags:
        return None
    named = PRODUCT.search(f"{source.name} {tags.get('PRODUCT_URI', '')}")
    try:
        if stated := [float(tags[key]) for key in _OFFSET_TAGS if key in tags]:
            return stated[0]
        baseline = int(named[3]) / 100 if named else float(tags["PROCESSING_BASELINE"])
    except (KeyError, ValueError):
        return None
    return offsets_of(baseline)[0]


def with_offsets_declared(dates: Sequence[Source]) -> list[Source]:
    """Plain rasters, if their baselines differ in the offset and their pixels do not deny it."""
    offsets = list(map(stated_offset, dates))
    if None in offsets or len(set(offsets)) == 1:
        return list(dates)
    held = [
        x if x and holds_offset(date, None) is None else 0
        for x, date in zip(offsets, dates, strict=True)
    ]
    return list(map(_declared, dates, held)) if any(held) else list(dates)


def _declared(date: Source, offset: float) -> Source:
    bands = tuple(
        band
        if re.search(r"(?i)scl|aot|wvp|qa|msk|mask", " ".join(names_of(band)))
        else replace(band, scale=1 / _QUANTUM, offset=offset / _QUANTUM)
        for band in date.info.bands
    )
    return described_as(date, replace(date.info, bands=bands))
