"""Whether an output that exists was made from this input, and by this command."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import fields

from ..errors import (
    InputError,
    OutputError,
    TiledmapError,
    UsageError,
)
from ..methods.base import Method
from ..options import flag_name
from ..raster.formats.registry import NETPBM_BANDS, open_source
from ..raster.info import RasterInfo
from ..raster.provenance import SOURCE_TAG, has_fingerprint, plainly_elsewhere
from ..raster.series.cube import open_cube
from ..raster.series.dates import Series, window_within
from ..raster.source import Source
from ..raster.storage.gdal_access import with_keys
from ..raster.storage.locations import extension
from ..raster.storage.objects import UnreachableInput
from .run_options import RunOptions


def checked_output(source: Source, target: str) -> RasterInfo:
    """Describe an existing output, if it can be the result of this source."""
    try:
        with with_keys(target):
            made = open_source(target).info
    except UnreachableInput:
        raise
    except TiledmapError:
        reason: str | None = "it does not open as a raster"
    else:
        reason = _sign_of_other_source(source, made, extension(target) not in NETPBM_BANDS)
    if reason:
        raise OutputError(
            f"{target} exists, but was not made from {source.name}: {reason}; "
            "choose another folder, or pass --overwrite=True to replace it"
        )
    return made


def checked_cube(source: Series, target: str) -> RasterInfo:
    """A cube has no fingerprint, so it is known by its grid and its dates."""
    with suppress(UsageError, InputError):
        made = open_cube(target)
        own, is_ours = source.dates[0].info, "TILEDMAP_VERSION" in made.dataset.attrs
        if is_ours and window_within(own, made.info) == own.bounds and made.times == source.times:
            return made.info
    raise OutputError(
        f"{target} exists, but was not made from {source.name}; "
        "choose another folder, or pass --overwrite=True to replace it"
    )


def _sign_of_other_source(source: Source, made: RasterInfo, holds_metadata: bool) -> str | None:
    info, tags = source.info, made.tags.get("", {})
    if made.bounds != info.bounds:
        return f"it has {made.width} x {made.height} pixels, not {info.width} x {info.height}"
    if plainly_elsewhere(info, made.place):
        return "it has other georeferencing"
    if (is_same := has_fingerprint(source, tags.get(SOURCE_TAG, ""))) is not None:
        return None if is_same else "its source had other pixels"
    if holds_metadata and "TILEDMAP_VERSION" not in tags:
        return "it lacks the tags that tiledmap writes"
    if holds_metadata and bool(info.place) != bool(made.place):
        return "only one of them has georeferencing"
    return None


def is_other_command(recorded: str, method: Method, options: RunOptions) -> bool:
    """An output records its estimates as options, and a command that gives none agrees with any."""
    before, now = map(_parsed, (recorded, f"{method.command} {options.flags_with(method)}"))
    estimated = {flag_name(x.name) for x in fields(method) if x.default in (None, "auto")}
    return now != {name: x for name, x in before.items() if name in now or name not in estimated}


def _parsed(command: str) -> dict[str, list[str]]:
    """Give the values by flag. A value that is the same for every band is given once."""
    found: dict[str, list[str]] = {}
    for option in re.split(r" (?=--[a-z])", command.strip()):
        name, _, text = option.partition(" ")
        values = text.split(",")
        found.setdefault(name, []).extend(values if len(set(values)) > 1 else values[:1])
    return found


def may_hold_cloud(target: str, made: RasterInfo, method: Method) -> tuple[str, ...]:
    """A note on a series that was filled by a release that believed its masks."""
    version = made.tags.get("", {}).get("TILEDMAP_VERSION", "")
    is_old = version.startswith(("0.1.", "0.2.")) and method.how_to_read().distrusts
    note = f"{target} was made by release {version}, and may hold cloud; --overwrite looks for it."
    return (note,) * is_old
