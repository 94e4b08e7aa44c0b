"""Layers: the zarr arrays in which rounds hand tiles and halos to one another.

zarr lays the arrays out, and can open them. Tasks move whole chunks through the codecs themselves:
zarr's own calls take a millisecond each on one shared thread, and read a lost chunk as zeros.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from ..geometry import Tile, TileGrid, Window
from ..locations import filesystem

_CODEC = Blosc("lz4", 1, shuffle=Blosc.SHUFFLE)


class DamagedChunk(Exception):
    """Stored work is missing or fails its checksum. The job answers by doing it again."""

    def __init__(self, url: str, tile: str) -> None:
        super().__init__(url, tile)
        self.url, self.tile = url, tile


class Layer:
    """Planes over a tile grid. Each tile is written once, by one task, as chunks of its own.

    A tile with `overlap` holds that much of its surroundings, so that a task reads one chunk.
    One with a `rim` stores its four borders apart too, so that a neighbour's halo is a small read.
    Only `tiles` are ever written; the rest of the grid reads as `fallback`.
    """

    def __init__(
        self,
        url: str,
        grid: TileGrid,
        planes: int,
        dtype: Any,
        *,
        overlap: int = 0,
        rim: int = 0,
        tiles: Iterable[Tile] | None = None,
        fallback: Layer | float = 0,
    ) -> None:
        self.url, self.grid, self.planes, self.dtype = url, grid, planes, np.dtype(dtype)
        self.fallback = fallback
        # Along an axis with a single tile there are no surroundings to hold.
        self.overlap = tuple(overlap * (count > 1) for count in grid.counts)
        self._written: np.ndarray | None = None
        if tiles is not None:
            written = np.zeros(grid.counts, bool)
            for tile in tiles:
                written[tile.row, tile.column] = True
            self._written = np.packbits(written, axis=1)  # it travels with the tasks
        rows, columns = grid.rows, grid.columns
        shapes = {"tiles": (1, rows + 2 * self.overlap[0], columns + 2 * self.overlap[1])}
        if 0 < 4 * rim <= rows and grid.counts[0] > 1:
            shapes["rows"] = (2, rim, columns)
        if 0 < 4 * rim <= columns and grid.counts[1] > 1:
            shapes["columns"] = (2, rows, rim)
        self._shapes = shapes
        for name, shape in shapes.items():
            self._create(name, *shape)

    def _create(self, name: str, parts: int, rows: int, columns: int) -> None:
        storage, path = filesystem(f"{self.url}/{name}/zarr.json")
        if storage.exists(path):  # a resumed run keeps the chunks
            storage.rm_file(path)
        zarr.create_array(
            f"{self.url}/{name}",
            shape=(*self.grid.counts, parts, self.planes, rows, columns),
            chunks=(1, 1, 1, self.planes, rows, columns),
            dtype=self.dtype,
            compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
        )

    def holds(self, tile: Tile) -> bool:
        written = self._written
        return written is None or bool(written[tile.row, tile.column // 8] << tile.column % 8 & 128)

    def stored_window(self, tile: Tile) -> Window:
        """What `write` takes for this tile."""
        return tile.window.grown(*self.overlap) & self.grid.bounds

    def _parts(self, tile: Tile) -> list[tuple[str, int, Window]]:
        """The chunks of a tile and what they cover, the whole tile last."""
        full = self.grid.full_window(tile.row, tile.column)
        parts = []
        if "rows" in self._shapes:
            rim = self._shapes["rows"][1]
            parts.append(("rows", 0, full._replace(bottom=full.top + rim)))
            parts.append(("rows", 1, full._replace(top=full.bottom - rim)))
        if "columns" in self._shapes:
            rim = self._shapes["columns"][2]
            parts.append(("columns", 0, full._replace(right=full.left + rim)))
            parts.append(("columns", 1, full._replace(left=full.right - rim)))
        return [*parts, ("tiles", 0, full.grown(*self.overlap))]

    def write(self, tile: Tile, planes: np.ndarray) -> None:
        parts = self._parts(tile)
        box = parts[-1][2]
        content = _placed(planes.astype(self.dtype, copy=False), self.stored_window(tile), box)
        for name, part, window in parts:
            encoded = _CODEC.encode(np.ascontiguousarray(content[window.inside(box)]))
            storage, path = self._place(tile, name, part)
            with storage.open(path, "wb") as file:
                file.write(encoded)
                file.write(_checksum(encoded))

    def _place(self, tile: Tile, name: str, part: int) -> tuple[Any, str]:
        return filesystem(f"{self.url}/{name}/c.{tile}.{part}.0.0.0")

    def _chunk(self, tile: Tile, name: str, part: int) -> np.ndarray:
        storage, path = self._place(tile, name, part)
        try:
            stored = storage.cat_file(path)
        except FileNotFoundError:
            stored = b""
        encoded = np.frombuffer(stored, np.uint8)[:-4]
        if not len(encoded) or _checksum(encoded) != stored[-4:]:
            raise DamagedChunk(self.url, str(tile))
        return _CODEC.decode(encoded, np.empty((self.planes, *self._shapes[name][1:]), self.dtype))

    def read(self, window: Window) -> np.ndarray:
        """A new array of any window, with zeros beyond the grid."""
        wanted = window & self.grid.bounds
        tiles = list(self.grid.touching(window))
        for tile in filter(self.holds, tiles):
            if self.stored_window(tile).covers(wanted):
                return _placed(self._read_from(tile, wanted), wanted, window)
        result = np.zeros((self.planes, *window.shape), self.dtype)
        for tile in tiles:
            part = wanted & tile.window
            if self.holds(tile):
                result[part.inside(window)] = self._read_from(tile, part)
            elif isinstance(self.fallback, Layer):
                result[part.inside(window)] = self.fallback.read(part)
            else:
                result[part.inside(window)] = self.fallback
        return result

    def _read_from(self, tile: Tile, wanted: Window) -> np.ndarray:
        name, part, box = next(part for part in self._parts(tile) if part[2].covers(wanted))
        return self._chunk(tile, name, part)[wanted.inside(box)]


def _placed(planes: np.ndarray, window: Window, frame: Window) -> np.ndarray:
    """`planes`, which cover `window`, as a contiguous array over `frame`."""
    if window == frame:
        return np.ascontiguousarray(planes)
    result = np.zeros((len(planes), *frame.shape), planes.dtype)
    result[window.inside(frame)] = planes
    return result


def _checksum(content: bytes | np.ndarray) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")
