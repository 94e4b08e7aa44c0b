"""Whether a band is of a kind in which clouds show, by what its file says of it."""

from __future__ import annotations

import re

from ...recognition.metadata import BandMetadata
from ...recognition.names import mentions

INDICES = r"[gk]?ndvi|evi ?2?|m?savi ?2?|nirv|ndre|vegetation index"
REFLECTANCES = (
    r"(sr |toa )?b\d\d?a?|coastal|red|green|blue|nir ?\d*|swir ?\d*|red ?edge ?\d?|pan(chromatic)?"
    r"|reflectance|radiance|wavelengths?"
)
_NOT_OPTICAL = (
    r"[hv][hv]|(sigma|gamma|beta) ?(0|nought|naught)|backscatter|db|coherence|dem|dsm|dtm|elevation"
    r"|height|depth|temperature|t2m|tas|sst|precip\w*|rain\w*|pressure|humidity|wind|moisture"
)
_PHYSICAL_UNITS = (
    r"\s*(k|kelvin|°c|deg ?c|celsius|m|met(re|er)s?|mm|mm/\w+|h?pa|m/s|m s-1|kg .*)\s*"
)
_CLOUD_LAYERS = r"scl|scene classification|qa ?60|qa pixel|pixel qa|fmask|udm2?|cloud ?mask"


def is_optical(band: BandMetadata, unit: str, colour: str) -> bool | None:
    """None if nothing says."""
    if mentions(_NOT_OPTICAL, band.name) or re.fullmatch(_PHYSICAL_UNITS, unit.lower()):
        return False
    if mentions(f"{REFLECTANCES}|{INDICES}", f"{band.name} {colour}"):
        return True
    if mentions(_NOT_OPTICAL, band.context):
        return False
    return True if mentions(REFLECTANCES, band.context) else None


def is_cloud_layer(band: BandMetadata) -> bool:
    return bool(mentions(_CLOUD_LAYERS, band.name))
