"""A window of a raster: which samples are data, and how new values are stored in it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry import Window
from .info import RasterInfo


@dataclass(frozen=True)
class Patch:
    info: RasterInfo
    window: Window
    planes: np.ndarray

    @cached_property
    def pixels(self) -> np.ndarray:
        """The bands to restore: all but alpha."""
        data = self.info.data_bands
        return self.planes[: len(data)] if data[-1] == len(data) - 1 else self.planes[data]

    @cached_property
    def valid(self) -> np.ndarray:
        """False for nodata, NaN, infinity, masked or transparent samples, and off the raster."""
        info, pixels = self.info, self.pixels
        valid = np.zeros(pixels.shape, bool)
        part = self.window & info.bounds
        if part.area:
            inside = part.inside(self.window)
            valid[inside] = True if info.is_integer else np.isfinite(pixels[inside])
        if info.nodata is not None:
            valid &= pixels != pixels.dtype.type(info.nodata)
        if info.masks:
            valid &= self.planes[len(info.bands) :] != 0
        for band in info.alpha_bands:
            valid &= self.planes[band] != 0
        return valid

    def cropped(self, window: Window) -> Patch:
        return Patch(self.info, window, self.planes[window.inside(self.window)])

    def count_changed(self, planes: np.ndarray) -> int:
        """The valid samples that have another value in `planes`."""
        bands = zip(
            Patch(self.info, self.window, planes).pixels, self.pixels, self.valid, strict=True
        )
        return sum(int(np.count_nonzero((new != old) & valid)) for new, old, valid in bands)

    def with_values(
        self, values: Iterable[np.ndarray], filled: np.ndarray | None = None
    ) -> np.ndarray:
        """The planes with `values` in place of the valid samples and of the `filled` ones."""
        info, planes = self.info, self.planes.copy()
        changed = self.valid if filled is None else self.valid | filled
        for band, new, where in zip(info.data_bands, values, changed, strict=True):
            np.copyto(planes[band], storable(new, info), where=bool(where.all()) or where)
        if filled is not None:
            # A shared mask or alpha may open only where every band now has a value.
            whole = filled.any(axis=0) & changed.all(axis=0)
            masks = planes[len(info.bands) :]
            np.copyto(masks, 1, where=filled if info.masks > 1 else whole)
            for band in info.alpha_bands:
                opaque = info.limits[1] if info.is_integer else 255
                planes[band][whole & (planes[band] == 0)] = opaque
        return planes


def storable(values: np.ndarray, info: RasterInfo) -> np.ndarray:
    """Round and saturate to the raster's type, stepping aside from its nodata value."""
    dtype, (low, high) = np.dtype(info.dtype), info.limits
    if values.dtype.kind == "f" and info.is_integer:
        ceiling = values.dtype.type(high)
        if int(ceiling) > high:  # the type's maximum has more digits than the float
            ceiling = np.nextafter(ceiling, 0)
        with np.errstate(invalid="ignore"):  # NaN lies only where the caller keeps the old value
            rounded = np.rint(values)
            stored = np.clip(rounded, low, ceiling, out=rounded).astype(dtype)
    else:
        stored = np.clip(values, low, high).astype(dtype, copy=False)
    if info.nodata is not None and (hit := stored == dtype.type(info.nodata)).any():
        nodata = dtype.type(info.nodata)
        upwards = ((values[hit] >= nodata) & (nodata < high)) | (nodata <= low)
        if info.is_integer:
            stored[hit] = np.where(upwards, min(int(nodata) + 1, high), max(int(nodata) - 1, low))
        else:
            # GDAL takes floats within a few steps of nodata for nodata.
            step = max(abs(float(nodata)) * 2e-6, float(np.finfo(dtype).tiny))
            stored[hit] = float(nodata) + np.where(upwards, step, -step)
    return stored
