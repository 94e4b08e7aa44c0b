"""A staged raster, from which every round reads, and the layers that rounds write beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry import Tile, TileGrid, Window
from ..raster.info import RasterInfo
from ..raster.patch import Patch
from .job import Job
from .layer import Layer


@dataclass(frozen=True)
class Scene:
    """A staged raster; small enough to travel with every task."""

    info: RasterInfo
    layer: Layer
    variance: Layer | None = None  # of each data band's samples, if it is asked for

    def read(self, window: Window) -> Patch:
        return Patch(self.info, window, self.layer.read(window))

    def read_variance(self, window: Window) -> np.ndarray | None:
        return self.variance.read(window) if self.variance else None

    def successor(self, job: Job, grid: TileGrid | None = None, **layout: Any) -> Scene:
        """Make the scene that a round writes. The tiles that it leaves out stay as they are."""

        def after(old: Layer) -> Layer:
            return job.layer(old.planes, old.dtype, grid, fallback=old, **layout)

        return Scene(self.info, after(self.layer), self.variance and after(self.variance))

    def write(self, tile: Tile, planes: np.ndarray, variance: np.ndarray | None) -> None:
        self.layer.write(tile, planes)
        if self.variance and variance is not None:
            self.variance.write(tile, variance)


@dataclass(frozen=True)
class Staged:
    scene: Scene
    grid: TileGrid
    tiles: list[Tile]  # those with data in them or in their halo; the rest need no work
    valid_in_bands: Sequence[int]  # how many samples of each data band are valid

    @property
    def valid_samples(self) -> int:
        return sum(self.valid_in_bands)

    def result_layer(self, job: Job) -> Layer:
        """Make the layer that a method's last round writes. Tiles without data pass unchanged."""
        info, staged = self.scene.info, self.scene.layer
        return job.layer(info.planes, info.dtype, self.grid, tiles=self.tiles, fallback=staged)

    def state_layer(self, job: Job, planes: int, dtype: Any, overlap: int = 0) -> Layer:
        """Make a layer that one round writes, and the next reads with a halo of `overlap`."""
        return job.layer(planes, dtype, self.grid, tiles=self.tiles, overlap=overlap)

    def companion_layer(self, job: Job) -> Layer:
        """Make the layer of a second output, such as an uncertainty map."""
        planes = len(self.scene.info.data_bands)
        return job.layer(planes, np.float32, self.grid, tiles=self.tiles, fallback=np.nan)

    def on(self, grid: TileGrid, beyond: int = 0) -> Staged:
        """The same scene, to be worked on in other tiles, which may reach `beyond` the raster."""
        tiles = {new for old in self.tiles for new in grid.touching(old.window.grown(beyond))}
        return replace(self, grid=grid, tiles=sorted(tiles))


@dataclass(frozen=True)
class StagedSeries:
    """Scenes on one grid, in the order in which they are stored."""

    dates: Sequence[Staged]
    days: Sequence[float]
    windows: Sequence[Window]  # the part of the grid that each one's own raster covers
    names: Sequence[str] = ()  # for messages and reports
    orbits: Sequence[str] = ()  # those that are known
    written: Sequence[int] | None = None  # the dates whose results are wanted, if not all
    periods: Sequence[tuple[float, float, str]] = ()  # wanted in their place: two days and a name
    like: int = 0  # the date whose planes a period has
