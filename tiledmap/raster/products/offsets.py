"""Whether Sentinel-2's offset is in the pixels, where metadata is known to err or is lost."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..grids import Grid
from ..metadata.band_names import names_of
from ..selection import probes
from ..source import Source, described_as
from .granule import Granule, asset_named
from .opening import Opener
from .sentinel2 import OFFSET, PRODUCT, QUANTUM, offsets_of

_OFFSET_TAGS = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
_DARK, _DARK_SHARE, _LEAST_PIXELS = 700, 0.02, 20  # with the offset, that is a reflectance of -3%
_VEGETATION, _BRIGHT_LEAVES = 4, 1050
_VISIBLE = ("blue", "red", "green")


def checked(
    opener: Opener, grid: Grid, keys: Collection[str], granule: Granule
) -> tuple[Granule, str]:
    """With the offset that its pixels have on the grid, and words on how that was decided."""
    present = [x for x in granule.assets if x.files]
    wanted = [x for x in present if x.key in keys and not x.is_quality]
    if not (granule.is_offset_in_doubt and wanted):
        return granule, ""
    visible = asset_named(wanted, *_VISIBLE) or asset_named(present, *_VISIBLE)
    classes = asset_named(present, "SCL") if visible else None
    band = opener.on(grid, visible or wanted[0])
    holds, reason = (
        _holds_offset(band, opener.on(grid, classes) if classes else None),
        "pixels show",
    )
    if holds is None:
        holds, reason = bool(wanted[0].offset), "metadata says; the pixels are too bright to tell"
    offset = OFFSET * holds / QUANTUM
    assets = [x if x.is_quality else replace(x, offset=offset) for x in granule.assets]
    verdict = "is in the values" if holds else "has been subtracted already"
    return replace(granule, assets=assets), f"{verdict}, as the {reason}"


def _holds_offset(visible: Source, classes: Source | None) -> bool | None:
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


def _stated_offset(source: Source) -> float | None:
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
    offsets = list(map(_stated_offset, dates))
    if None in offsets or len(set(offsets)) == 1:
        return list(dates)
    held = [
        x if x and _holds_offset(date, None) is None else 0
        for x, date in zip(offsets, dates, strict=True)
    ]
    return list(map(_declared, dates, held)) if any(held) else list(dates)


def _declared(date: Source, offset: float) -> Source:
    bands = tuple(
        band
        if re.search(r"(?i)scl|aot|wvp|qa|msk|mask", " ".join(names_of(band)))
        else replace(band, scale=1 / QUANTUM, offset=offset / QUANTUM)
        for band in date.info.bands
    )
    return described_as(date, replace(date.info, bands=bands))
