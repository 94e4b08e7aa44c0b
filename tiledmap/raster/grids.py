"""Grids of pixels on a map: where one lies in another, and which one a run is to use."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import or_
from typing import Any

import numpy as np
from rasterio import Affine

from ..errors import UsageError
from ..geometry import Window
from .info import Georeferencing, RasterInfo

Box = tuple[float, float, float, float]
OPTIONS = "--like, --bbox or --resolution"
_SAME = 0.01  # of a pixel
_POINTS = 17  # along each side of a grid, by which its outline is followed into another CRS
_FAR_APART = 100  # times their own area, from which the rasters of a grid are not of one place
_EMPTIEST = 1000  # times the area of the data, from which a box is taken for a slip


@dataclass(frozen=True)
class Grid:
    crs: str | None
    transform: Affine
    height: int
    width: int

    @classmethod
    def of(cls, info: RasterInfo, name: str) -> Grid:
        if not info.place.transform:
            raise UsageError(
                f"{name} has no grid on a map, which joining and {OPTIONS} need; "
                "give it one, as with gdalwarp"
            )
        return cls(info.place.crs, Affine(*info.place.transform), info.height, info.width)

    @classmethod
    def of_box(cls, box: Box) -> Grid:
        """One pixel. A box whose east is less than its west crosses the antimeridian."""
        west, south, east, north = box
        width = east - west + 360 * (east < west)
        return cls("OGC:CRS84", Affine(width, 0, west, 0, south - north, north), 1, 1)

    @property
    def bounds(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def pixel(self) -> float:
        """Its side, in the units of the CRS."""
        return math.sqrt(abs(self.transform.determinant))

    def describe(self, info: RasterInfo) -> RasterInfo:
        place = Georeferencing(self.crs, tuple(self.transform)[:6])
        return replace(info, height=self.height, width=self.width, place=place)

    def part(self, window: Window) -> Grid:
        moved = self.transform @ Affine.translation(window.left, window.top)
        return Grid(self.crs, moved, *window.shape)

    def with_pixel(self, size: float) -> Grid:
        """From the same corner. Its shape means nothing until a `part` is cut."""
        a, b, _, d, e, _ = tuple(self.transform)[:6]
        scale = Affine.scale(size / math.hypot(a, d), size / math.hypot(b, e))
        terms = (
            x if abs(abs(x) / size - 1) > 1e-9 else math.copysign(size, x)
            for x in self.transform @ scale
        )
        return replace(self, transform=Affine(*tuple(terms)[:6]))

    def located(self, other: Grid) -> np.ndarray:
        """Points all over `other`, as (2, y, x) in these rows and columns. Some may be NaN."""
        steps = np.linspace(0, 1, _POINTS)
        xs, ys = other.transform @ np.meshgrid(steps * other.width, steps * other.height)
        if self.crs and other.crs and self.crs != other.crs:
            xs, ys = np.nan_to_num(_transformer(other.crs, self.crs)(xs, ys), True, *[np.nan] * 3)
        return np.array((~self.transform @ (xs, ys))[::-1])

    def around(self, other: Grid) -> Window:
        """The least window that holds `other`. It is empty if this CRS does not reach there."""
        points = self.located(other).reshape(2, -1)
        points = points[:, np.isfinite(points).all(axis=0)]
        if not points.size:
            return Window(0, 0, 0, 0)
        first, last = np.floor(points.min(axis=1) + _SAME), np.ceil(points.max(axis=1) - _SAME)
        return Window(*map(int, first), *map(int, np.maximum(last, first + 1)))

    def overlaps(self, other: Grid) -> bool:
        return bool((self.around(other) & self.bounds).area)

    def aligned(self, other: Grid) -> Window | None:
        """Where `other` lies, if its pixels are among those of this lattice."""
        window = self.around(other)
        if window.shape != other.bounds.shape:
            return None
        drift = np.abs(self.located(other) - self.located(self.part(window)))
        return window if (drift <= _SAME).all() else None

    def pixels_across(self, other: Grid) -> float:
        """How many of these pixels one of those of `other` spans."""
        points = self.located(other)
        sides = [np.hypot(*np.diff(points, axis=axis)) for axis in (1, 2)]
        ratios = np.sqrt(sides[0][:, 1:] * sides[1][1:] / other.bounds.area) * (_POINTS - 1)
        return float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else 1.0


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Any:
    import pyproj  # slow to import

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    except pyproj.exceptions.ProjError:
        raise UsageError(
            "there is no way from one of the inputs' CRSs to another; correct the one that is wrong"
        ) from None


@dataclass(frozen=True)
class GridOptions:
    box: Box | None = None
    resolution: float | None = None
    like: Grid | None = None

    def __bool__(self) -> bool:
        return bool(self.box or self.resolution or self.like)

    def wants(self, grid: Grid, name: str) -> bool:
        """Whether any of a raster lies in the place that is asked for."""
        place = Grid.of_box(self.box) if self.box else self.like
        if place and bool(place.crs) != bool(grid.crs):
            raise UsageError(
                f"{name} has {'a' if grid.crs else 'no'} CRS, unlike --bbox or --like; "
                "assign the one that is missing, as with gdal_edit -a_srs"
            )
        return not place or grid.overlaps(place) or place.overlaps(grid)

    def nothing_inside(self) -> UsageError:
        if self.box:
            return UsageError("no data lies within --bbox; give it as W,S,E,N, in degrees")
        return UsageError("no data lies within the grid of --like; give a raster of the same place")

    def choose(self, grids: Sequence[tuple[str, Grid]]) -> Grid:
        """For rasters that it `wants`, by their names."""
        ((crs, _),) = Counter(grid.crs for _, grid in grids).most_common(1)
        name, own = min((x for x in grids if x[1].crs == crs), key=lambda x: round(x[1].pixel, 9))
        for other in (x for x, grid in grids if not self and not own.aligned(grid)):
            raise off_grid(other, name)
        lattice = self.like or own
        lattice = lattice.with_pixel(self.resolution) if self.resolution else lattice
        data = reduce(or_, (lattice.around(grid) for _, grid in grids))
        place = Grid.of_box(self.box) if self.box else self.like
        if not place and data.area > _FAR_APART * sum(lattice.around(x).area for _, x in grids):
            raise UsageError(
                f"{name} and the other inputs lie far apart; give those of one place, or a --bbox"
            )
        window = lattice.around(place) if place else data
        if self.resolution and data.area == 1:
            raise UsageError(
                f"--resolution is in the units of the CRS, and {self.resolution:g} of them are "
                f"more than all of {name}; its pixels are {own.pixel:g} wide"
            )
        if self.box and not 0 < window.area <= _EMPTIEST * data.area:
            raise UsageError("--bbox is far larger than the data; give W,S,E,N of a smaller box")
        return lattice.part(window)


def off_grid(name: str, first: str) -> UsageError:
    return UsageError(
        f"{name} is not on the grid of {first}; give {OPTIONS} to warp the dates onto one grid"
    )
