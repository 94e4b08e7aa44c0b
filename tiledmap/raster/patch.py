"""A window of a raster: which samples are data, and how new values are stored in it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import UsageError
from ..geometry import Window
from .info import Band, RasterInfo
from .metadata.missing import free_neighbour, is_marked
from .trust import Trust

_ANY_BAND = Band()


@dataclass(frozen=True)
class Patch:
    info: RasterInfo
    window: Window
    planes: np.ndarray

    @classmethod
    def anywhere(cls, info: RasterInfo, planes: np.ndarray) -> Patch:
        """Of samples that have no one window, such as every tenth."""
        height, width = planes.shape[1:]
        return cls(replace(info, height=height, width=width), Window(0, 0, height, width), planes)

    @cached_property
    def pixels(self) -> np.ndarray:
        """The bands to restore: all but alpha."""
        data = self.info.data_bands
        return self.planes[: len(data)] if data[-1] == len(data) - 1 else self.planes[data]

    @cached_property
    def valid(self) -> np.ndarray:
        """False for nodata, NaN, infinity, flags, masked or clear samples, and off the raster."""
        info, pixels = self.info, self.pixels
        valid = np.ones(pixels.shape, bool) if info.is_integer else np.isfinite(pixels)
        if (part := self.window & info.bounds) != self.window:
            inside = np.zeros(self.window.shape, bool)
            inside[part.inside(self.window)] = bool(part.area)
            valid &= inside
        trust = Trust(info, self.planes)
        for at, values, present in zip(info.data_bands, pixels, valid, strict=True):
            band = info.bands[at]
            if markers := info.markers(band):
                np.greater(present, is_marked(values, markers), out=present)
            if band.valid_range:
                present &= ~_out_of_range(values, info, band)
            if info.trust_planes:
                present &= trust[at]
            elif info.masks:
                present &= self.planes[len(info.bands) + at * (info.masks > 1)] != 0
        for alpha in info.alpha_bands:
            valid &= self.planes[alpha] != 0
        return valid

    @cached_property
    def flagged(self) -> np.ndarray:
        """Codes outside the valid range, as for cloud or water: neither data nor gaps to fill."""
        flagged = np.zeros(self.pixels.shape, bool)
        for band, values, flags in zip(self._bands, self.pixels, flagged, strict=True):
            if band.valid_range:
                is_gap = is_marked(values, self.info.markers(band)) | ~np.isfinite(values)
                flags |= _out_of_range(values, self.info, band) & ~is_gap
        return flagged

    @property
    def _bands(self) -> list[Band]:
        return [self.info.bands[band] for band in self.info.data_bands]

    def cropped(self, window: Window) -> Patch:
        part = Patch(self.info, window, self.planes[index := window.inside(self.window)])
        if "valid" in vars(self):
            vars(part)["valid"] = self.valid[index]
        return part

    def count_changed(self, planes: np.ndarray) -> int:
        """The valid samples that have another value in `planes`."""
        written = Patch(self.info, self.window, planes)
        bands = zip(written.pixels, self.pixels, self.valid, strict=True)
        return sum(int(np.count_nonzero((new != old) & valid)) for new, old, valid in bands)

    def with_values(self, values: Iterable[np.ndarray]) -> np.ndarray:
        """The planes with `values` in place of the valid samples."""
        pairs = zip(values, self.valid, strict=True)
        return self.with_samples(dict(enumerate(pairs)))

    def with_samples(self, given: Mapping[int, tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The planes with, for some data bands, values and where they go and are valid."""
        info, planes = self.info, self.planes.copy()
        masks, trust = planes[len(info.bands) :][: info.masks], Trust(info, planes)
        written = np.zeros(self.valid.shape, bool)
        for at, (values, where) in given.items():
            band, written[at] = info.data_bands[at], where
            stored = storable(values, info, info.bands[band])
            np.copyto(planes[band], stored, where=bool(where.all()) or where)
            if info.masks > 1:
                np.copyto(masks[band], 1, where=where)
            if info.trust_planes:
                trust.give([band], where)
        trust.store()
        if info.masks == 1 or info.alpha_bands:
            # A shared mask or alpha may open only where every band now has a value.
            whole = (written & ~self.valid).any(axis=0) & (written | self.valid).all(axis=0)
            np.copyto(masks[: info.masks == 1], 1, where=whole)
            for band in info.alpha_bands:
                opaque = info.limits[1] if info.is_integer else 255
                planes[band][whole & (planes[band] == 0)] = opaque
        return planes

    def distrust(self, at: int, where: np.ndarray) -> None:
        """Make samples of a data band missing, in place: by its own mask if it has one."""
        info, band = self.info, self.info.data_bands[at]
        if not where.any():
            return
        if info.trust_planes:
            Trust(info, self.planes).take([band], where).store()
        elif info.masks >= len(info.bands):
            self.planes[len(info.bands) + band][where] = 0
        elif markers := info.markers(info.bands[band]) or [np.nan] * (not info.is_integer):
            self.planes[band][where] = markers[0]
        else:
            raise UsageError("the raster has no way to mark a sample as missing; give --nodata")


def blank_planes(info: RasterInfo) -> np.ndarray:
    """As (plane, 1, 1): what a pixel without data holds. Integers that have no nodata hold 0."""
    planes = np.zeros((info.planes, 1, 1), info.dtype)
    for at in info.data_bands:
        low, high = info.data_range(info.bands[at])
        plain = min(max(0, low), high) if info.is_integer else np.nan
        planes[at] = (info.markers(info.bands[at]) or [plain])[0]
    return planes


def _out_of_range(values: np.ndarray, info: RasterInfo, band: Band) -> np.ndarray:
    low, high = info.data_range(band)
    return (values < low) | (values > high)


def storable(values: np.ndarray, info: RasterInfo, band: Band = _ANY_BAND) -> np.ndarray:
    """Round and saturate to the type and the valid range, stepping aside from missing values."""
    stored = _saturated(values, info)
    if band.valid_range:
        np.clip(stored, *info.data_range(band), out=stored)
    for marker in info.markers(band):
        if (hit := is_marked(stored, [marker])).any():
            sides = (free_neighbour(marker, direction, info, band) for direction in (-1, 1))
            if free := [side for side in sides if side is not None]:
                below, above = map(stored.dtype.type, (free[0], free[-1]))
                stored[hit] = np.where(values[hit] >= free[0] / 2 + free[-1] / 2, above, below)
    return stored


def _saturated(values: np.ndarray, info: RasterInfo) -> np.ndarray:
    low, high = info.limits
    if values.dtype.kind != "f" or not info.is_integer:
        return np.clip(values, low, high).astype(info.dtype, copy=False)
    ceiling = values.dtype.type(high)
    if int(ceiling) > high:  # the type's maximum has more digits than the float
        ceiling = np.nextafter(ceiling, 0)
    with np.errstate(invalid="ignore"):  # NaN lies only where the caller keeps the old value
        rounded: np.ndarray = np.rint(values)
        return np.clip(rounded, low, ceiling, out=rounded).astype(info.dtype)
