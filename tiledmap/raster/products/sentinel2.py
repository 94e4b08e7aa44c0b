"""Sentinel-2, levels 1C and 2A.

Reflectance is (DN + offset) / 10,000. The offset is -1000 from processing baseline 04.00 on, and 0
before. Old scenes are processed anew, so their dates say nothing of it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...errors import InputError
from ..metadata.band_names import SENTINEL2_NAMES
from ..metadata.times import time_in
from .files import holder, own_name, read_text
from .granule import SURFACE, TOP_OF_ATMOSPHERE, Asset, Granule, quality

PRODUCT = re.compile(r"(S2[A-D])_MSI(L1C|L2A)_\d{8}T\d{6}_N(\d{4})_R(\d{3})")
METADATA = re.compile(r"MTD_MSIL(1C|2A)\.xml|S2._OPER_MTD_SAFL1C.*\.xml")
_IMAGE = re.compile(
    r"(?P<root>.*[/!])(?P<granule>GRANULE/[^/]+)/IMG_DATA/(R\d\dm/)?[^/]+"
    r"_(?P<band>B\d\d|B8A|SCL|AOT|WVP)(_(?P<metres>\d\d)m)?\.(jp2|tiff?)"
)
QUANTUM, OFFSET, _FIRST_WITH_OFFSET = 10_000, -1000, 4.0


def table(
    level: str,
    offsets: Sequence[float],
    quantum: float = QUANTUM,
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
