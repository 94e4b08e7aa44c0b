"""The orbit from which a radar image was taken. Other orbits see the ground from another side."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

_TRACKS = r"(sat)?(relativeorbit(number)?(start)?|track(number)?)"
_DIRECTIONS = r"(sat)?orbit(state|(pass)?direction|propertiespass)|pass(direction)?"
_OPERA = re.compile(r"(?<![A-Za-z\d])[Tt](\d{3})[-_]\d{6}[-_](?:IW|iw)\d")
_SENTINEL1 = re.compile(r"(?i)S1([ABC])[-_].*\d{8}T\d{6}[-_]\d{8}T\d{6}[-_](\d{6})[-_][\dA-F]{6}")
_FIRST_ORBITS, _CYCLE = {"A": 73, "B": 27, "C": 172}, 175  # the absolute orbits of track 1


def _stating(names: Any) -> list[Any]:
    """Of these keys, those that give the track, and then those that give only the direction."""
    plain = {name: re.sub(r"[^a-z]", "", str(name).lower()) for name in names}
    return [k for x in (_TRACKS, _DIRECTIONS) for k, word in plain.items() if re.fullmatch(x, word)]


def orbit_of(name: str, tags: Mapping[str, str]) -> str:
    """By the name of a file or an image, or else its tags. Empty if nothing says."""
    if found := _OPERA.search(name):
        return found[1].lstrip("0")
    if found := _SENTINEL1.search(name):
        return str((int(found[2]) - _FIRST_ORBITS[found[1].upper()]) % _CYCLE + 1)
    return next((tags[key].lower().lstrip("0") for key in _stating(tags)), "")


def orbits_along(dataset: Any, time: str | None) -> list[str]:
    """From a variable of an xarray Dataset that has a value for each date."""
    known = (x for x in _stating(dataset.variables) if dataset[x].dims == (time,))
    return next((list(map(str, dataset[x].values)) for x in known), [])
