"""A COG's overviews, each made from the one before, in pieces that need only their own ground."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import ceil, floor, isqrt
from typing import Any

import numpy as np
import rasterio.windows
from rasterio.enums import Resampling

from ....geometry import TileGrid, Window
from ...info import Band, RasterInfo
from ...sink import Request
from ...source import Reader
from ...storage.gdal_access import environment
from .writing import dataset_of

_WITHOUT_REACH = {"NEAREST", "AVERAGE", "MODE", "RMS"}
RESAMPLINGS = {*_WITHOUT_REACH, "BILINEAR", "CUBIC", "CUBICSPLINE", "LANCZOS"}
_REACH = 4  # in pixels of the overview: more than that of Lanczos, the widest kernel
_PIECE_SIDE, _PIECE_BYTES = 512, 4 * 2**20


def overview_shapes(
    shape: tuple[int, int], block: int, options: Mapping[str, str]
) -> list[tuple[int, int]]:
    """As the COG driver chooses them: halved until one block holds all, or so many times."""
    if options.get("OVERVIEWS", "").upper() in ("NONE", "FORCE_USE_EXISTING"):
        return []
    count, shapes = int(options.get("OVERVIEW_COUNT", -1)), list[tuple[int, int]]()
    while len(shapes) != count and max(shape) > (block if count < 0 else 1):
        shapes.append(shape := (max(shape[0] // 2, 1), max(shape[1] // 2, 1)))
    return shapes


@dataclass(frozen=True)
class Overview:
    """The pieces are fixed to the raster, so that no tiling can change how a value is rounded."""

    info: RasterInfo
    resampling: str
    codes: tuple[int, ...]  # bands that take the nearest sample whatever the resampling
    read_finer: Reader
    finer: Window
    bounds: Window

    def read(self, window: Window) -> np.ndarray:
        side = min(_PIECE_SIDE, 1 << isqrt(_PIECE_BYTES // self.info.pixel_bytes).bit_length() - 1)
        planes = np.empty((self.info.planes, *window.shape), self.info.dtype)
        is_halved = self.finer.shape == (2 * self.bounds.bottom, 2 * self.bounds.right)
        reach = 0 if is_halved and self.resampling in _WITHOUT_REACH else _REACH
        for piece in TileGrid(self.bounds, side, side).touching(window):
            wide, part = piece.window.grown(reach) & self.bounds, piece.window & window
            planes[part.inside(window)] = self._resampled(wide)[part.inside(wide)]
        return planes

    def _resampled(self, window: Window) -> np.ndarray:
        down, across = self.finer.bottom / self.bounds.bottom, self.finer.right / self.bounds.right
        top, left, bottom, right = np.multiply(window, (down, across) * 2)
        ground = Window(floor(top), floor(left), ceil(bottom), ceil(right)) & self.finer
        planes = self.read_finer(ground)
        # GDAL takes other pixels for a read than for an overview.
        rows = (np.arange(window.top, window.bottom) * down + 0.5).astype(int) - ground.top
        columns = (np.arange(window.left, window.right) * across + 0.5).astype(int) - ground.left
        if self.resampling == "NEAREST":
            return planes[:, rows][:, :, columns]
        height, width = min(bottom, ground.bottom) - top, min(right, ground.right) - left
        exact = rasterio.windows.Window(left - ground.left, top - ground.top, width, height)
        info, resample = self.info, partial(self._read_with_gdal, window=exact, shape=window.shape)
        result = np.empty((info.planes, *window.shape), info.dtype)
        result[: len(info.bands)] = resample(info, planes)
        for band in self.codes:
            result[band] = planes[band, rows][:, columns]
        # As in GDAL's overviews, alpha and masks leave out their own zeros, like the pixels.
        for alpha in info.alpha_bands:
            alone = RasterInfo(*ground.shape, info.dtype, (Band(),), nodata=0)
            result[alpha] = resample(alone, planes[alpha, None])[0]
        if info.masks:
            alone = RasterInfo(*ground.shape, "uint8", (Band(),), nodata=0)
            result[-1] = resample(alone, (planes[-1:] != 0).view(np.uint8))[0] != 0
        return result

    def _read_with_gdal(
        self, info: RasterInfo, planes: np.ndarray, window: Any, shape: tuple[int, int]
    ) -> np.ndarray:
        method = Resampling[self.resampling.lower().replace("cubicspline", "cubic_spline")]
        with environment(), dataset_of("", info, Request(), planes) as dataset:
            size = (len(info.bands), *shape)
            return np.asarray(dataset.read(window=window, out_shape=size, resampling=method))
