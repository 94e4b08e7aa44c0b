"""The fingerprint by which an output knows its source, and whether two rasters share a grid.

A fingerprint reads `VERSION:BANDS:DIGEST`. The digest covers the size, the type and a fixed sample
of the pixels, so it does not depend on the file's name, format or blocks, nor on the run's tiles.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from functools import reduce
from math import isqrt
from operator import or_

import numpy as np
from rasterio.crs import CRS

from ..geometry import TileGrid, Window
from .info import Georeferencing, RasterInfo
from .selection import Selection
from .source import Reader, Source

FORMAT_VERSION = 1  # any change to the sample or the digest needs another
SOURCE_TAG = "TILEDMAP_SOURCE"
_CELLS = 32
_CELL_SIDE = 256
_CELL_SAMPLES = 2**20  # cells shrink where there are many bands
_STRIDE = 13  # has no factor in common with _CELLS, so the cells' columns all differ
_SAME_PLACE = 0.01  # of a pixel


def fingerprint(
    info: RasterInfo, read: Reader, bands: Sequence[int] | None, tiles: TileGrid | None = None
) -> str:
    """`info` and `read` are those of the chosen `bands` of the source.

    If it is stored in `tiles` that are decoded whole, the cells of each one are read together.
    """
    count, stored = len(info.bands), np.dtype(info.dtype).newbyteorder("<")
    digest = hashlib.sha256(f"{info.height} {info.width} {count} {stored.name}".encode())
    sample, cells = _sample(info), dict[Window, np.ndarray]()
    for window in sample:
        if window not in cells:
            tile = next(tiles.touching(window)).window if tiles else window
            together = [x for x in sample if x == window or tile.covers(x)]
            planes = read(around := reduce(or_, together))[:count]
            cells |= {x: planes[x.inside(around)].astype(stored) for x in together}
        digest.update(cells.pop(window).tobytes())
    return of_bands(f"{FORMAT_VERSION}:all:{digest.hexdigest()[:32]}", bands)


def of_bands(whole: str, bands: Sequence[int] | None) -> str:
    """The fingerprint of a raster, as that of these bands of the source that it was chosen from."""
    return whole.replace("all", ",".join(map(str, bands))) if bands else whole


def _sample(info: RasterInfo) -> list[Window]:
    """All of a small raster, or else cells spread over its rows and columns, from the top down."""
    side = max(min(_CELL_SIDE, isqrt(_CELL_SAMPLES // len(info.bands))), 1)
    grid = TileGrid(info.bounds, side, side)
    rows, columns = grid.counts
    if rows * columns <= _CELLS:
        return [tile.window for tile in grid]

    def spread(step: int, count: int) -> int:
        return (2 * step + 1) * count // (2 * _CELLS)

    cells = {(spread(n, rows), spread(n * _STRIDE % _CELLS, columns)) for n in range(_CELLS)}
    return [grid.tile(*cell).window for cell in sorted(cells)]


def has_fingerprint(source: Source, recorded: str) -> bool | None:
    """None if `recorded` is not a fingerprint of this version."""
    parts = re.fullmatch(rf"{FORMAT_VERSION}:(all|[1-9]\d*(?:,[1-9]\d*)*):\w+", recorded)
    if parts is None:
        return None
    bands = None if parts[1] == "all" else [int(band) for band in parts[1].split(",")]
    if bands and max(bands) > len(source.info.bands):
        return False
    chosen = Selection(source, bands, None)
    with chosen.open() as read:
        return fingerprint(chosen.info, read, bands) == recorded


def plainly_elsewhere(info: RasterInfo, other: Georeferencing) -> bool:
    """Whether `other` puts the raster in another place. What only one states does not count."""
    one = info.place
    if one.transform and other.transform:
        first, second = (np.reshape(x.transform or (), (2, 3)) for x in (one, other))
        drift = np.abs(first - second) @ (info.width, info.height, 1)
        if (drift > _SAME_PLACE * np.abs(first[:, :2]).max()).any():
            return True
    if one.gcps and other.gcps:
        first, second = (np.array([(p["x"], p["y"]) for p in x.gcps]) for x in (one, other))
        if first.shape != second.shape or not np.allclose(first, second, 1e-7):
            return True
    if not (one.crs and other.crs) or one.crs == other.crs:
        return False
    # A GeoTIFF may spell a CRS in another way than its source did, so only codes are compared.
    codes = {CRS.from_wkt(crs).to_epsg() for crs in (one.crs, other.crs)}
    return len(codes - {None}) > 1
