"""Bands that were repeated or interpolated from a coarser grid, as Sentinel-2's often are.

Such a band is x = U · c, where c are the coarse pixels and U enlarges them by a whole factor with a
known kernel. Its noise was enlarged too, and looks like texture. So c is recovered by least squares
and is judged and restored in the band's place, and U then carries the change back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..priors.images import Bands, Cells
from ..priors.neighbourhoods import extended
from .base import Step
from .measuring.measures import Measures

_FACTORS = (6, 4, 3, 2)
_PERIOD = 12  # which each of them divides
_LINE = 48  # the length of the pieces of rows and columns that are tested
_INVERSE_REACH = {"nearest": 1, "linear": 6, "cubic": 5}  # in coarse pixels; the taps end at 0.1%
_KERNEL_REACH = 2


@dataclass(frozen=True)
class Enlargement:
    """Along one axis. Coarse pixel i has its centre at fine pixel `centre + factor · i`."""

    kernel: str
    factor: int
    centre: float

    @property
    def has_twin(self) -> bool:
        """Doubling by the cubic kernel is doubling by the linear one after a slight sharpening, so
        the two explain exactly the same bands.
        """
        return self.kernel != "nearest" and self.factor == 2 and self.centre % 1 == 0.5

    def matrix(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """The part of U between these fine and coarse positions."""
        t = np.abs((fine[:, None] - self.centre) / self.factor - coarse)
        if self.kernel == "cubic":  # Keys' kernel, which GDAL uses
            near, far = (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
            return np.where(t < 1, near, far * (t < 2))
        return np.maximum(1 - t, 0) if self.kernel == "linear" else (t < 0.5).astype(float)

    def coarse_over(self, start: int, length: int) -> np.ndarray:
        ends = (np.array([start, start + length - 1]) - self.centre) / self.factor
        first, last = np.floor(ends + 0.5).astype(int)
        return np.arange(first, last + 1)

    def pick(self, values: np.ndarray, axis: int, start: int, shift: int = 0) -> np.ndarray:
        """For each coarse pixel, the fine one at its centre. `start` is where `values` begin."""
        centres = self.coarse_over(start, values.shape[axis]) * self.factor + int(self.centre)
        return values.take(centres + shift - start, axis, mode="clip")

    def shrink(self, values: np.ndarray, axis: int, start: int) -> np.ndarray:
        taps = _inverse_taps(self)
        return np.asarray(sum(tap * self.pick(values, axis, start, at) for at, tap in taps))

    def enlarge(self, values: np.ndarray, axis: int, start: int, length: int) -> np.ndarray:
        fine, first = np.arange(start, start + length), self.coarse_over(start, length)[0]
        steps = np.arange(-_KERNEL_REACH, _KERNEL_REACH + 1)
        weights = self.matrix(fine % self.factor, steps)
        own = fine // self.factor - first
        shape = [-1 if at == axis % values.ndim else 1 for at in range(values.ndim)]
        parts = (
            weight.reshape(shape) * values.take(own + step, axis, mode="clip")
            for step, weight in zip(steps, weights.T, strict=True)
        )
        return np.asarray(sum(parts))


@cache
def _inverse_taps(enlargement: Enlargement) -> list[tuple[int, float]]:
    """The least-squares estimate of a coarse pixel, as weights of the fine ones around it."""
    if enlargement.kernel == "nearest":
        return [(0, 1.0)]
    reach = _INVERSE_REACH[enlargement.kernel]
    shifts = np.arange(-reach * enlargement.factor, reach * enlargement.factor + 2)
    coarse = np.arange(-reach - _KERNEL_REACH, reach + _KERNEL_REACH + 1)
    inverse = np.linalg.pinv(enlargement.matrix(shifts + int(enlargement.centre), coarse))
    taps = np.round(inverse[len(coarse) // 2], 9)  # alike whichever LAPACK works them out
    return [(int(at), float(tap)) for at, tap in zip(shifts, taps / taps.sum(), strict=True)]


@dataclass(frozen=True)
class CoarseGrid:
    down: Enlargement
    across: Enlargement

    @property
    def factor(self) -> int:
        return self.down.factor

    def shrink(self, data: Bands) -> Bands:
        (top, left), values = data.corner, data.values
        if self.down.kernel != "nearest":
            values = extended(values, data.valid, self.reach)
        values = self.across.shrink(self.down.shrink(values, -2, top), -1, left)
        valid = self.across.pick(self.down.pick(data.valid, -2, top), -1, left)
        coarse = Bands(np.where(valid, values, 0).astype(data.values.dtype), valid).compact()
        corner = int(self.down.coarse_over(top, 1)[0]), int(self.across.coarse_over(left, 1)[0])
        return replace(coarse, corner=corner)

    @property
    def reach(self) -> int:
        """Of `shrink`, in fine pixels."""
        return _INVERSE_REACH[self.down.kernel] * self.factor + 1

    def shrink_cells(self, cells: Cells) -> Cells:
        """They keep their type, in which the coarse pixels were stored too."""
        rows, columns = (max(side // self.factor, 1) for side in cells.pixels.shape[2:])
        parts = [
            self.shrink(replace(Bands.of(cells.pixels[:, at], cells.valid[:, at]), corner=corner))
            for at, corner in enumerate(cells.corners)
        ]
        values, valid = (
            np.stack([getattr(part, name)[:, :rows, :columns] for part in parts], axis=1)
            for name in ("values", "valid")
        )
        return cells.with_values(values, valid)


@dataclass(frozen=True)
class OnCoarseGrid:
    """Steps that were learned on the coarse pixels, as one step for the fine ones."""

    grid: CoarseGrid
    steps: list[Step]

    @property
    def reach(self) -> int:
        coarse = sum(step.reach for step in self.steps) + _KERNEL_REACH + 1
        return coarse * self.grid.factor + 2 * self.grid.reach

    def __call__(self, data: Bands) -> Bands:
        before = after = self.grid.shrink(data)
        if data.variance is not None:
            after = replace(after, variance=np.zeros_like(after.values))
        for step in self.steps:
            after = step(replace(after.compact(), corner=before.corner)).inheriting(after)
        (top, left), (rows, columns) = data.corner, data.values.shape[1:]

        def enlarged(values: np.ndarray) -> np.ndarray:
            tall = self.grid.down.enlarge(values, -2, top, rows)
            return self.grid.across.enlarge(tall, -1, left, columns)

        change = enlarged(after.values - before.values)
        if after.variance is not None:
            data = data.doubted(np.maximum(enlarged(after.variance), 0), data.valid)
        return data.updated(data.values + change, data.valid & (change != 0))


def find_grid(cells: Cells, band: int) -> CoarseGrid | None:
    """The grid from which a band was enlarged, if one explains it to within rounding."""
    rounding = 1 / 6 if cells.pixels.dtype.kind != "f" else 0.0
    down, across = (_enlargement(_lines(cells, band, axis), rounding) for axis in (0, 1))
    if down and across and (down.kernel, down.factor) == (across.kernel, across.factor):
        grid = CoarseGrid(down, across)
        return _whiter_twin(grid, cells.only([band])) if down.has_twin and across.has_twin else grid
    return None


def _whiter_twin(grid: CoarseGrid, cells: Cells) -> CoarseGrid:
    """Linear if that makes the noise white. Cubic makes it look fainter, which is gentler."""
    linear = CoarseGrid(replace(grid.down, kernel="linear"), replace(grid.across, kernel="linear"))
    band = Measures.of([linear.shrink_cells(cells)]).bands[0]
    return linear if len(band.blocks) > 8 and 0.8 < band.level.whiteness < 1.2 else grid


def _lines(cells: Cells, band: int, axis: int) -> np.ndarray:
    """Whole pieces of columns or rows that all start at one phase of every factor."""
    pieces = [np.empty((0, _LINE))]
    for values, valid, corner in zip(
        cells.pixels[band, :24], cells.valid[band], cells.corners, strict=False
    ):
        start = -corner[axis] % _PERIOD
        lines, whole = (
            np.moveaxis(x, axis, -1)[::3, start : start + _LINE] for x in (values, valid)
        )
        if lines.shape[1] == _LINE:
            pieces.append(lines[whole.all(axis=1)].astype(float))
    found = np.concatenate(pieces)
    return found - found[:, :1]


def _enlargement(lines: np.ndarray, rounding: float) -> Enlargement | None:
    size = np.abs(lines).max(initial=0)
    if len(lines) < 8 or not 0 < size < 1e150:
        return None
    moments = lines.T @ lines / len(lines)
    for factor in _FACTORS:
        candidates, projections = _candidates(factor)
        misfits = np.tensordot(projections, moments)
        best = int(np.argmin(misfits))
        # A band that is merely smooth fits about as well wherever the coarse pixels are put.
        rival = np.median(misfits[[x.kernel != "nearest" for x in candidates]])
        if misfits[best] < 0.15 * rival and misfits[best] < max(rounding, 0.01 * rival):
            found = candidates[best]
            found = replace(found, kernel="cubic") if found.has_twin else found
            return found if rival > 1e-12 * size * size else None
    return None


@cache
def _candidates(factor: int) -> tuple[list[Enlargement], np.ndarray]:
    """With each, the matrix that gives the variance left in a line once U · c is fitted to it."""
    found = [
        Enlargement("nearest", factor, (at + (factor - 1) / 2) % factor) for at in range(factor)
    ]
    found += [
        Enlargement(x, factor, at / 2) for x in ("linear", "cubic") for at in range(2 * factor)
    ]
    coarse = np.arange(-_KERNEL_REACH - 1, _LINE // factor + _KERNEL_REACH + 1)
    matrices = [candidate.matrix(np.arange(_LINE), coarse) for candidate in found]
    left = np.array([np.eye(_LINE) - matrix @ np.linalg.pinv(matrix) for matrix in matrices])
    return found, left / np.einsum("kii->k", left)[:, None, None]


def aligned_grid(grid: CoarseGrid, cells: Cells) -> CoarseGrid | None:
    """The same enlargement where these cells have it, or None if they show too little to tell.

    Raises ValueError if they were not enlarged like that.
    """
    bands, repeats = range(len(cells.pixels)), grid.down.kernel == "nearest"
    for found in filter(None, (find_grid(cells, band) for band in bands)):
        if (found.factor, found.down.kernel == "nearest") == (grid.factor, repeats):
            down = replace(grid.down, centre=found.down.centre)
            return CoarseGrid(down, replace(grid.across, centre=found.across.centre))
    for band in bands:
        if all(_lines(cells, band, axis).any(axis=1).sum() >= 8 for axis in (0, 1)):
            raise ValueError("another grid")
    return None
