"""The two forms in which priors and kinds of damage are given pixels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .neighbourhoods import flat_areas

_GUTTER = 2


@dataclass(frozen=True)
class Cells:
    """Square cells of the raster, as (band, cell, y, x)."""

    pixels: np.ndarray
    valid: np.ndarray
    corners: tuple[tuple[int, int], ...] = ()  # the top left pixel of each, in the raster

    def values(self, band: int) -> np.ndarray:
        return self.pixels[band][self.valid[band]]

    def only(self, bands: list[int]) -> Cells:
        return Cells(self.pixels[bands], self.valid[bands], self.corners)

    def with_values(self, values: np.ndarray, valid: np.ndarray) -> Cells:
        """Other floats, stored in the type of these pixels."""
        dtype = self.pixels.dtype
        if dtype.kind != "f" and dtype.itemsize < 8:
            values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        return Cells(values.astype(dtype), valid, self.corners)


@dataclass(frozen=True)
class Bands:
    """A few bands of a tile or of the sample, as (band, y, x), and which samples hold data."""

    values: np.ndarray  # floats in the raster's units; 0 where not valid
    valid: np.ndarray
    gaps: np.ndarray | None = None  # the missing samples to fill, once they have been found
    corner: tuple[int, int] = (0, 0)  # where it lies in the raster; set on what a step is given
    # The squared error that each sample is expected to have, if that is asked for. It starts at 0,
    # and steps add to it. For labels it is the chance of being wrong.
    variance: np.ndarray | None = None
    distrusted: np.ndarray | None = None  # on a step's result: the samples that are to go missing

    @classmethod
    def of(cls, pixels: np.ndarray, valid: np.ndarray, variance: np.ndarray | None = None) -> Bands:
        values = pixels
        if not valid.all():
            values = np.where(valid, pixels, 0) if pixels.dtype.kind == "f" else pixels * valid
        return cls(values.astype(working_type(pixels.dtype)), valid, variance=variance)

    @classmethod
    def mosaic(cls, cells: Cells, bands: slice) -> Bands:
        """The cells one below another, parted by rows without data."""
        gutter = ((0, 0), (0, 0), (0, _GUTTER), (0, 0))
        parts = (np.pad(x[bands], gutter) for x in (cells.pixels, cells.valid))
        return cls.of(*(x.reshape(len(x), -1, x.shape[-1]) for x in parts))

    def cells(self, like: Cells) -> Cells:
        shape = (len(self.values), like.pixels.shape[1], -1, like.pixels.shape[-1])
        values, valid = (x.reshape(shape)[:, :, :-_GUTTER] for x in (self.values, self.valid))
        return Cells(values, valid, like.corners)

    def centres(self) -> list[float]:
        return [centre_of(band[ok]) for band, ok in self]

    def spreads(self) -> list[float]:
        return [spread(band[ok]) for band, ok in self]

    def __iter__(self) -> zip[tuple[np.ndarray, np.ndarray]]:
        return zip(self.values, self.valid, strict=True)

    def without_flat_areas(self) -> Bands:
        """Areas of one value, such as zero-filled borders, hold no noise and tell of no scene."""
        return Bands(self.values, self.valid & ~np.array([flat_areas(x) for x in self.values]))

    def cropped(self, index: Any) -> Bands:
        gaps, variance, lost = (
            some_bands(x, index) for x in (self.gaps, self.variance, self.distrusted)
        )
        return Bands(
            self.values[index], self.valid[index], gaps, variance=variance, distrusted=lost
        )

    def compact(self) -> Bands:
        """Kernels are compiled for contiguous arrays."""
        values, valid = np.ascontiguousarray(self.values), np.ascontiguousarray(self.valid)
        return Bands(values, valid, self.gaps, variance=self.variance)

    def updated(self, values: np.ndarray, where: np.ndarray) -> Bands:
        values = np.where(where, values, self.values).astype(self.values.dtype, copy=False)
        return Bands(values, self.valid, variance=self.variance)

    def inheriting(self, given: Bands) -> Bands:
        """The result of a step that says nothing of the variance keeps that which it was given."""
        return replace(self, variance=given.variance) if self.variance is None else self

    def doubted(self, variance: np.ndarray | float, where: np.ndarray | bool = True) -> Bands:
        """With more variance at some samples, if the variance is asked for."""
        if self.variance is None:
            return self
        added = np.where(where, variance, 0).astype(self.variance.dtype, copy=False)
        return replace(self, variance=self.variance + added)


def working_type(stored: np.dtype) -> type:
    """float32 holds 16-bit integers exactly; the rest may need float64's digits or its range."""
    return np.float32 if stored.kind != "f" and stored.itemsize <= 2 else np.float64


def squared(deviations: np.ndarray) -> np.ndarray:
    """A variance that is too large for its type is infinite."""
    with np.errstate(over="ignore"):
        return deviations * deviations


def some_bands(planes: np.ndarray | None, bands: Any) -> np.ndarray | None:
    return None if planes is None else planes[bands]


def band_groups(count: int) -> list[slice]:
    """Neighbouring bands that share cliques. Their size is bounded, so time is linear in bands."""
    ends = np.linspace(0, count, -(-count // 8) + 1).round().astype(int)
    return list(map(slice, ends[:-1], ends[1:]))


def centre_of(values: np.ndarray) -> float:
    return float(np.median(values[::5])) if len(values) else 0.0


def spread(values: np.ndarray) -> float:
    """The standard deviation, also of values whose squares would overflow; 1 if there is none."""
    size = float(np.abs(values).max(initial=0))
    return (float((values / size).std(dtype=float)) * size if size else 0.0) or 1.0


def column(values: list[float], dtype: np.dtype | type = float) -> np.ndarray:
    """One value for each band, shaped to broadcast over (band, y, x)."""
    return np.array(values, dtype)[:, None, None]


def in_every_band(valid: np.ndarray) -> np.ndarray:
    return np.asarray(valid.all(axis=0))
