"""What a band's names say that it is."""

from __future__ import annotations

import re
from collections.abc import Iterable
from enum import StrEnum


class Role(StrEnum):
    IMAGE = "image"
    MEASUREMENT = "measurement"  # of the ground, such as its temperature, but no picture of it
    CLASSES = "classes"
    PROBABILITY = "probability"  # of one class, among bands that sum to a constant
    SPECTRUM = "spectrum"  # one of many narrow bands
    QUALITY = "quality"  # it describes the acquisition: flags, masks, angles, the atmosphere


_WORDS = {
    Role.QUALITY: (
        r"b?qa ?\d*|scl|qc|quality|flags?|\w*mask|msk|angles?|incidence|inc|lia|zenith|azimuth"
        r"|[sv][za]a|lat(itude)?|lon(gitude)?|aot|wvp|udm2?|scene classification"
    ),
    Role.MEASUREMENT: r"temperature|lst|st b\d+",
    Role.IMAGE: r"reflectance|radiance|backscatter",
}
_QUALIFIER = r"[,;(]| (?:of|for|to|at|with|in|from|by|after|\w+ed (?:to|for|by|with)) "


def mentions(words: str, text: str) -> list[re.Match[str]]:
    return list(re.finditer(rf"\b({words})\b", re.sub(r"[\W_]+", " ", text.lower())))


def named_role(names: Iterable[str]) -> Role | None:
    said = set(map(_role_in, names))
    return next((role for role in (Role.QUALITY, Role.MEASUREMENT) if role in said), None)


def _role_in(name: str) -> Role | None:
    """A phrase is named by its head: "reflectance, adjusted to a zenith of 45°" is no angle."""
    head = re.split(_QUALIFIER, name)[0] if " " in name.strip() and "_" not in name else ""
    nouns = [(x.end(), role) for role, words in _WORDS.items() for x in mentions(words, head)]
    if nouns and not re.match(r"(?i)\s*q[ac]\b", head):
        return max(nouns)[1]
    return next((role for role, words in _WORDS.items() if mentions(words, name)), None)
