"""Zarr as an input: finding the raster in a store, and reading its windows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr

from ....errors import TiledmapError, UsageError
from ....geometry import Window
from ...source import COMPLEX_NOTE, Reader, Source, real_planes
from ...storage.locations import parent_of
from ...storage.objects import failure_to_read
from .group import Group
from .store import readable_store
from .variable import DATA, Variable
from .writing import write_zarr

__all__ = ["ZARR_MARKS", "ZarrSource", "write_zarr"]
ZARR_MARKS = {".zgroup", ".zarray", "zarr.json"}


class ZarrSource(Source):
    """An array of (y, x) or (band, y, x), or a group that holds just one."""

    def __init__(self, location: str) -> None:
        self.name, self.files = location, (location,)
        with self._translated_errors():
            variable = Variable(location, *_find_array(location))
        self.info, self.pixels, self.mask = variable.info, variable.pixels, variable.mask
        is_complex = self.pixels.array.dtype.kind == "c"
        self.notes = (*variable.notes, *[COMPLEX_NOTE] * is_complex)

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        try:
            yield
        except TiledmapError:
            raise
        except Exception as error:  # each codec has exceptions of its own
            raise failure_to_read(
                self.name, self.files, error, "check that the store is whole"
            ) from None

    @contextmanager
    def open(self) -> Iterator[Reader]:
        yield self._read

    @contextmanager
    def open_band(self, band: int) -> Iterator[Reader]:
        yield lambda window: self._read(window, band)

    def _read(self, window: Window, band: int | None = None) -> np.ndarray:
        with self._translated_errors():
            planes = real_planes(self.pixels.read(window, band), self.info)
            if self.mask is None:
                return planes
            return np.concatenate([planes, self.mask.read(window, band) != 0])


def _find_array(location: str) -> tuple[Any, Group]:
    node: Any = zarr.open(readable_store(location), mode="r")
    if isinstance(node, zarr.Array):
        if node.ndim not in (2, 3):
            raise UsageError(f"{location} has {node.ndim} axes; give (y, x) or (band, y, x)")
        parent = parent_of(location)
        try:
            return node, Group(parent, zarr.open_group(readable_store(parent), mode="r"))
        except FileNotFoundError:
            return node, Group(parent, None)
    group = Group(location, node)
    if (own := group.array(DATA)) is not None and own.ndim in (2, 3):
        return own, group
    rasters = group.rasters()
    if len(rasters) != 1:
        found = f"{len(rasters)} rasters" if rasters else "no array of two or three axes"
        listed = ", ".join(sorted(rasters or group.members))
        raise UsageError(f"{location} holds {found} ({listed}); name one, as in {location}/NAME")
    return rasters.popitem()[1], group
