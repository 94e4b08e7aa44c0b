"""A source on another grid. GDAL warps it in blocks fixed to that grid, so tiles change no pixel.

Each pixel takes the value of the nearest one, so measured values and their noise stay as they
were. Only where pixels become much larger are measurements averaged; classes and flags never are.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np
from rasterio.enums import Resampling
from rasterio.warp import reproject

from ..geometry import TileGrid, Window
from .grids import Grid
from .info import RasterInfo
from .patch import Patch, storable
from .source import Reader, Source
from .storage.gdal_access import environment, quiet_about_places

_BLOCK, _BLOCK_BYTES = 512, 32e6
_AVERAGED_FROM = 1.5  # pixels of the source across one of the result
_ANY_CRS = "EPSG:3857"  # GDAL wants one, even between two grids that have none


class Regridded(Source):
    def __init__(self, source: Source, grid: Grid, codes: Collection[int] = ()) -> None:
        """`codes` are the bands that hold classes or flags."""
        self.source, self.grid, self.own = source, grid, Grid.of(source.info, source.name)
        self.name, self.files, self.notes = source.name, source.files, source.notes
        self.layout = "tiles" if source.layout == "tiles" else "strips"
        self.place, ratio = self.own.aligned(grid), self.own.pixels_across(grid)
        bands = source.info.data_bands if ratio >= _AVERAGED_FROM else ()
        self.averaged = [(at, band) for at, band in enumerate(bands) if band not in codes]
        widest = min(_BLOCK, math.sqrt(_BLOCK_BYTES / source.info.pixel_bytes)) / max(ratio / 2, 1)
        self.blocks = TileGrid.square(grid.bounds, 2 ** max(int(math.log2(widest)), 0))
        is_inside = self.own.bounds.covers(self.own.around(grid))
        self.info = grid.describe(source.info if is_inside else _able_to_pad(source.info))

    @contextmanager
    def open(self) -> Iterator[Reader]:
        yield partial(self._read, {})

    def _read(self, recent: dict[Window, np.ndarray], window: Window) -> np.ndarray:
        """The source is opened only for a window that touches it, as a mosaic has many."""
        with ExitStack() as stack:
            opened = cache(lambda: stack.enter_context(self.source.open()))

            def read(part: Window) -> np.ndarray:
                planes = opened()(part)
                added = np.ones((self.info.planes - len(planes), *part.shape), planes.dtype)
                return np.concatenate([planes, added]) if len(added) else np.asarray(planes)

            if self.place:
                return self._cut(read, self.place, window)
            return self._from_blocks(read, recent, window)

    def _cut(self, read: Reader, place: Window, window: Window) -> np.ndarray:
        window = window.moved(place.top, place.left)
        if (part := window & self.own.bounds) == window:
            return read(window)
        planes = blank(self.info, window)
        if part.area:
            planes[part.inside(window)] = read(part)
        return planes

    def _from_blocks(
        self, read: Reader, recent: dict[Window, np.ndarray], window: Window
    ) -> np.ndarray:
        planes = np.empty((self.info.planes, *window.shape), self.info.dtype)
        for _, _, block in self.blocks.touching(window):
            if block not in recent:
                recent.clear()
                recent[block] = self._warped(read, block)
            part = block & window
            planes[part.inside(window)] = recent[block][part.inside(block)]
        return planes

    def _warped(self, read: Reader, block: Window) -> np.ndarray:
        planes, target = blank(self.info, block), self.grid.part(block)
        around = self.own.around(target)
        if not (around.area and (part := around.grown(1) & self.own.bounds).area):
            return planes
        stored, own = read(part), self.own.part(part)
        warp = partial(
            reproject,
            src_transform=own.transform,
            src_crs=own.crs or target.crs or _ANY_CRS,
            dst_transform=target.transform,
            dst_crs=target.crs or own.crs or _ANY_CRS,
        )
        with environment(), quiet_about_places():
            warp(stored, planes, init_dest_nodata=False)
            patch = Patch(own.describe(self.info), Window(0, 0, *part.shape), stored)
            for at, band in self.averaged:
                values = np.where(patch.valid[at], stored[band].astype(float), np.nan)
                means = np.full(block.shape, np.nan)
                warp(values, means, src_nodata=np.nan, resampling=Resampling.average)
                known = ~np.isnan(means)
                planes[band][known] = storable(means[known], self.info, self.info.bands[band])
        return planes


def _able_to_pad(info: RasterInfo) -> RasterInfo:
    if info.masks or info.alpha_bands or all(map(info.markers, info.bands)):
        return info
    if info.is_integer:
        return replace(info, masks=1)
    return info if info.has_nodata_by_band else replace(info, nodata=math.nan)


def blank(info: RasterInfo, window: Window) -> np.ndarray:
    """Planes without data."""
    planes = np.zeros((info.planes, *window.shape), info.dtype)
    for band in info.data_bands:
        planes[band] = [*info.markers(info.bands[band]), 0 if info.is_integer else np.nan][0]
    return planes
