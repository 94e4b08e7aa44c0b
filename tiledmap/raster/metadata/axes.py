"""Which axis of an array is y, which is x, and which holds the bands."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from ...errors import UsageError

Y, X, BAND = "y", "x", "band"
_WORDS = {
    Y: "y lat latitude northing north rlat row line scan scanline downtrack alongtrack "
    "atrack azimuth height southnorth ydim yc yt",
    X: "x lon long lng longitude easting east rlon col column sample pixel crosstrack "
    "acrosstrack xtrack range width westeast xdim xc xt",
    BAND: "band wavelength wavelen wvl wl wavenumber spectral channel chan c time t date datetime "
    "day month year step z level lev depth layer variable member polarization polarisation pol "
    "frequency rgb rgba",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
# These also name what is stacked, as in (sample, y, x) or (height, lat, lon).
_WEAK = {"sample", "pixel", "line", "scan", "height", "azimuth", "range"}
_STANDARD_NAMES = {
    Y: "latitude grid_latitude projection_y_coordinate projection_y_angular_coordinate",
    X: "longitude grid_longitude projection_x_coordinate projection_x_angular_coordinate",
    BAND: "time radiation_wavelength sensor_band_central_radiation_wavelength "
    "sensor_band_identifier height depth altitude air_pressure realization",
}
_UNITS = {Y: r"degrees?_?n(orth)?", X: r"degrees?_?e(ast)?", BAND: r"\w+ since .*"}
_FEW_BANDS = 16  # a first axis as short as this is bands, whatever the others are


@dataclass(frozen=True)
class Axis:
    length: int
    name: str | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)  # of its coordinate


def raster_order(axes: Sequence[Axis], subject: str, remedy: str) -> list[int]:
    """The order in which to take two or three axes, so that y and x come last.

    Where there is doubt, the error names the `subject` and ends with the `remedy`.
    """
    roles = _roles(axes)
    order = _plane_order(roles) if len(axes) == 2 else _cube_order(roles, axes)
    if order is None:
        listed = ", ".join(f"{x.name}: {x.length}" if x.name else str(x.length) for x in axes)
        raise UsageError(
            f"cannot tell which axes of {subject} ({listed}) are y, x and the bands; {remedy}"
        )
    return order


def _plane_order(roles: list[str | None]) -> list[int]:
    return [1, 0] if roles in ([X, Y], [X, None], [None, Y]) else [0, 1]


def _cube_order(roles: list[str | None], axes: Sequence[Axis]) -> list[int] | None:
    if any(roles.count(role) > 1 for role in (BAND, Y, X)):
        return None
    if roles.count(None) <= 1:  # the one without a role has the role that is left
        return [roles.index(role if role in roles else None) for role in (BAND, Y, X)]
    if BAND in roles:
        band = roles.index(BAND)
        return [band, *(at for at in range(3) if at != band)]
    if roles not in ([None] * 3, [None, Y, None], [None, None, X]):
        return None
    lengths = [axis.length for axis in axes]
    may_be_last = roles[2] != X and _bands_look_last(*lengths)
    is_doubtful = may_be_last or (roles[1] != Y and _bands_look_second(*lengths))
    return None if is_doubtful else [0, 1, 2]


def _bands_look_last(first: int, second: int, third: int) -> bool:
    """Images tend to be square, or at least not much narrower than they have bands and rows."""
    return first > _FEW_BANDS and (first == second != third or 3 * third <= min(first, second))


def _bands_look_second(first: int, second: int, third: int) -> bool:
    """As in data that is interleaved by line."""
    return first > _FEW_BANDS and 8 * second <= min(first, third)


def _roles(axes: Sequence[Axis]) -> list[str | None]:
    """Of several axes that claim a role, those with the best evidence keep it."""
    claims = [_claim(axis) for axis in axes]
    return [
        role if weight == max(other for same, other in claims if same == role) else None
        for role, weight in claims
    ]


def _claim(axis: Axis) -> tuple[str | None, int]:
    """A role, and the weight of the evidence for it. Claims to be bands all weigh the same."""
    if declared := _declared_role(axis.attributes):
        return declared, 0 if declared == BAND else 3
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", axis.name or "").lower()
    words = re.findall(r"[a-z]+", text)
    pairs = ["".join(pair) for pair in pairwise(words)]
    unambiguous = [word for word in words if word not in ("c", "t", "z")]
    for candidates in (["".join(words)], pairs, unambiguous):
        known = [word for word in map(_known_word, candidates) if word]
        if len({_ROLES[word] for word in known}) == 1:
            role = _ROLES[known[0]]
            return role, 0 if role == BAND else 1 if known[0] in _WEAK else 2
    return None, 0


def _known_word(word: str) -> str | None:
    """Also from a plural or a count, as in "rows", "nx" and "nbands"."""
    forms = (word, word.removesuffix("s"), word.removeprefix("n").removesuffix("s"))
    return next((form for form in forms if form in _ROLES), None)


def _declared_role(attributes: Mapping[str, Any]) -> str | None:
    keys = "axis", "standard_name", "units"
    axis, standard_name, units = (str(attributes.get(key, "")).strip().lower() for key in keys)
    for role in (Y, X, BAND):
        if standard_name in _STANDARD_NAMES[role].split() or re.fullmatch(_UNITS[role], units):
            return role
    return {"y": Y, "x": X, "t": BAND, "z": BAND}.get(axis)
