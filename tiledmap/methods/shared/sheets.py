"""Sheets: a few bands of a window or of the sample, as (band, y, x) with their validity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from ...engine.survey import Cells

FLAT_SIDE = 7
_GUTTER = 2


@dataclass(frozen=True)
class Sheet:
    values: np.ndarray  # floats in the raster's units; 0 where not valid
    valid: np.ndarray
    gaps: np.ndarray | None = None  # the missing samples to fill, once they have been found

    @classmethod
    def of(cls, pixels: np.ndarray, valid: np.ndarray) -> Sheet:
        # float32 holds 16-bit integers exactly; the rest may need float64's digits or its range.
        dtype = np.float32 if pixels.dtype.kind != "f" and pixels.itemsize <= 2 else np.float64
        return cls((pixels if valid.all() else np.where(valid, pixels, 0)).astype(dtype), valid)

    @classmethod
    def mosaic(cls, cells: Cells, bands: slice) -> Sheet:
        """The cells one below another, parted by rows without data."""
        gutter = ((0, 0), (0, 0), (0, _GUTTER), (0, 0))
        parts = (np.pad(x[bands], gutter) for x in (cells.pixels, cells.valid))
        return cls.of(*(x.reshape(len(x), -1, x.shape[-1]) for x in parts))

    def cells(self, like: Cells) -> Cells:
        shape = (len(self.values), like.pixels.shape[1], -1, like.pixels.shape[-1])
        return Cells(*(x.reshape(shape)[:, :, :-_GUTTER] for x in (self.values, self.valid)))

    def centres(self) -> list[float]:
        return [float(np.median(band[ok][::5])) if ok.any() else 0.0 for band, ok in self]

    def spreads(self) -> list[float]:
        return [spread(band[ok]) for band, ok in self]

    def __iter__(self) -> zip[tuple[np.ndarray, np.ndarray]]:
        return zip(self.values, self.valid, strict=True)

    def without_flat_areas(self) -> Sheet:
        """Areas of one value, such as zero-filled borders, hold no noise and tell of no scene."""
        valid = self.valid.copy()
        for band, present in zip(self.values, valid, strict=True):
            if _level_runs(band[::FLAT_SIDE]).any():  # every square lies across one of these rows
                present &= ~flat_areas(band)
        return Sheet(self.values, valid)

    def cropped(self, index: Any) -> Sheet:
        gaps = None if self.gaps is None else self.gaps[index]
        return Sheet(self.values[index], self.valid[index], gaps)

    def compact(self) -> Sheet:
        """Kernels are compiled for contiguous arrays."""
        return Sheet(np.ascontiguousarray(self.values), np.ascontiguousarray(self.valid), self.gaps)

    def updated(self, values: np.ndarray, where: np.ndarray) -> Sheet:
        return Sheet(
            np.where(where, values, self.values).astype(self.values.dtype, copy=False), self.valid
        )


class Step(Protocol):
    """Something learned from the sample, to be applied to any window.

    Its result at a pixel depends only on what lies within `reach` of it.
    """

    @property
    def reach(self) -> int: ...

    def __call__(self, sheet: Sheet) -> Sheet: ...


def band_groups(count: int) -> list[slice]:
    """Neighbouring bands that share cliques. Their size is bounded, so time is linear in bands."""
    ends = np.linspace(0, count, -(-count // 8) + 1).round().astype(int)
    return list(map(slice, ends[:-1], ends[1:]))


def spread(values: np.ndarray) -> float:
    """The standard deviation, also of values whose squares would overflow; 1 if there is none."""
    size = float(np.abs(values).max(initial=0))
    return (float((values / size).std(dtype=float)) * size if size else 0.0) or 1.0


def column(values: list[float], dtype: np.dtype | type = float) -> np.ndarray:
    return np.array(values, dtype)[:, None, None]


def _all_in_run(flags: np.ndarray, length: int, axis: int) -> np.ndarray:
    flags = np.moveaxis(flags, axis, 0)
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        flags, covered = flags[:-step] & flags[step:], covered + step
    return np.moveaxis(flags, 0, axis)


def _level_runs(band: np.ndarray) -> np.ndarray:
    """Where FLAT_SIDE equal values start along a row."""
    return _all_in_run(band[:, 1:] == band[:, :-1], FLAT_SIDE - 1, 1)


def flat_areas(band: np.ndarray) -> np.ndarray:
    """The pixels of any square of FLAT_SIDE that holds one value."""
    corners = _all_in_run(_level_runs(band), FLAT_SIDE, 0)
    if not corners.any():
        return np.zeros(band.shape, bool)
    corners &= _all_in_run(band[1:] == band[:-1], FLAT_SIDE - 1, 0)[:, : corners.shape[1]]
    return _squares_at(corners, FLAT_SIDE)


def _squares_at(corners: np.ndarray, side: int) -> np.ndarray:
    blank = np.pad(~corners, side - 1, constant_values=True)
    return ~_all_in_run(_all_in_run(blank, side, 0), side, 1)


def opened(flags: np.ndarray, side: int) -> np.ndarray:
    """The pixels of any square of `side` that is all True."""
    corners = _all_in_run(_all_in_run(flags, side, 0), side, 1)
    return _squares_at(corners, side) if corners.any() else np.zeros(flags.shape, bool)


def box_sum(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Centred sums over the last two axes. A running sum would round by where the window starts."""
    for axis, length in ((-2, rows), (-1, columns)):
        values = ndimage.correlate1d(values, np.ones(length), axis, mode="constant")
    return values


def extended(values: np.ndarray, valid: np.ndarray, rings: int) -> np.ndarray:
    """Valid samples averaged outwards, ring by ring; 0 beyond that."""
    if valid.all():
        return values
    values, known = np.where(valid, values, 0), valid.astype(values.dtype)
    for _ in range(rings):
        count = box_sum(known, 3, 3)
        fresh = (known == 0) & (count > 0)
        if not fresh.any():
            break
        values[fresh] = box_sum(values, 3, 3)[fresh] / count[fresh]
        known[fresh] = 1
    return values
