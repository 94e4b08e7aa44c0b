"""Layers: the zarr arrays in which rounds hand tiles and halos to one another.

zarr lays the arrays out, and can open them. Tasks move whole chunks through the codecs themselves:
zarr's own calls take a millisecond each on one shared thread, and read a lost chunk as zeros.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from ..geometry import Tile, TileGrid, Window
from ..raster.process_wide import shared
from ..raster.storage.locations import filesystem, is_url


class DamagedChunk(Exception):
    """Stored work is missing or fails its checksum. The job answers by doing it again."""

    def __init__(self, url: str, tile: str) -> None:
        super().__init__(url, tile)
        self.url, self.tile = url, tile


class Planes(Protocol):
    """A layer, or a view of some, as far as writing a result needs it."""

    @property
    def url(self) -> str: ...

    @property
    def grid(self) -> TileGrid: ...

    @property
    def planes(self) -> int: ...

    def read(self, window: Window) -> np.ndarray: ...


@dataclass(frozen=True)
class View:
    """Planes that are worked out from layers as they are read."""

    url: str
    grid: TileGrid
    planes: int
    reader: Callable[[Window], np.ndarray]

    def read(self, window: Window) -> np.ndarray:
        return self.reader(window)


@dataclass(frozen=True)
class Edited:
    """Stands for a layer, which it changes as that is read. A cheap change so needs no copy."""

    stored: Layer
    edit: Callable[[np.ndarray, Window], None]  # in place

    url = property(lambda self: self.stored.url)
    grid = property(lambda self: self.stored.grid)
    planes = property(lambda self: self.stored.planes)
    dtype = property(lambda self: self.stored.dtype)

    def expect(self, windows: Iterable[Window]) -> None:
        """It is stored, so this gains nothing."""

    def read(self, window: Window) -> np.ndarray:
        self.edit(planes := self.stored.read(window), window)
        return planes


class _Chunk(NamedTuple):
    tile: Tile
    window: Window
    key: str


class _Recent:
    """Chunks from an object store, for as long as a thread is estimating and there is room."""

    chunks: ClassVar[dict[str, bytes] | None] = None
    ROOM = 128e6  # less than the tasks, which do not run meanwhile, would take

    @classmethod
    def read(cls, storage: Any, paths: list[str], owner: str) -> list[Any]:
        kept = cls.chunks if owner and cls.chunks is not None else {}
        found = {path: kept.get(owner + path) for path in paths}
        wanted = [path for path, content in found.items() if content is None]
        whole = [None] * len(wanted)
        for path, content in zip(wanted, storage.cat_ranges(wanted, whole, whole), strict=True):
            found[path] = content
            if isinstance(content, bytes) and sum(map(len, list(kept.values()))) < cls.ROOM:
                kept[owner + path] = content
        return list(found.values())


@shared
@contextmanager
def remembering_chunks() -> Iterator[None]:
    """Estimates come back to the same tiles several times, each time for a small part."""
    _Recent.chunks = {}
    try:
        yield
    finally:
        _Recent.chunks = None


class Layer:
    """Planes over a tile grid. Each tile is written once, by one task, as chunks of its own.

    Tiles may `overlap`: the strips of a tile that its neighbours reach into are then stored again,
    as small chunks, so that a halo is a small read.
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
        tiles: Iterable[Tile] | None = None,
        fallback: Layer | Edited | np.ndarray | float = 0,
    ) -> None:
        self.url, self.grid, self.planes, self.dtype = url, grid, planes, np.dtype(dtype)
        self.fallback = fallback
        self._name_in_memory = uuid.uuid4().hex if is_url(url) else ""
        # LZ4 costs next to nothing, but shrinks imagery only if its bytes are shuffled first.
        # Shuffling the bits gains more, which pays over a network but not on a disk.
        shuffle = Blosc.BITSHUFFLE if is_url(url) else Blosc.SHUFFLE
        self._codec = Blosc("lz4", 1, shuffle, blocksize=2**18)  # a quarter faster than Blosc's own
        self._written: np.ndarray | None = None
        if tiles is not None:
            written = np.zeros(grid.counts, bool)
            for tile in tiles:
                written[tile.row, tile.column] = True
            self._written = np.packbits(written, axis=1)  # it travels with the tasks
        rows, columns = grid.rows, grid.columns
        shapes = {"tiles": (1, rows, columns)}
        if 0 < 4 * overlap <= rows and grid.counts[0] > 1:
            shapes["rows"] = (2, overlap, columns)
        if 0 < 4 * overlap <= columns and grid.counts[1] > 1:
            shapes["columns"] = (2, rows, overlap)
        self._shapes = shapes
        for name, shape in shapes.items():
            self._create(name, *shape)

    def _create(self, name: str, parts: int, rows: int, columns: int) -> None:
        """In memory first, as zarr would ask the store several times what is there already."""
        laid_out: dict[str, Any] = {}
        shuffle: Any = "bitshuffle" if self._codec.shuffle == Blosc.BITSHUFFLE else "shuffle"
        zarr.create_array(
            laid_out,
            shape=(*self.grid.counts, parts, self.planes, rows, columns),
            chunks=(1, 1, 1, self.planes, rows, columns),
            dtype=self.dtype,
            compressors=[BloscCodec(cname="lz4", clevel=1, shuffle=shuffle), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
        )
        storage, path = filesystem(f"{self.url}/{name}/zarr.json")
        storage.pipe_file(path, laid_out["zarr.json"].to_bytes())

    def holds(self, tile: Tile) -> bool:
        written = self._written
        return written is None or bool(written[tile.row, tile.column // 8] << tile.column % 8 & 128)

    def _chunks(self, tile: Tile) -> list[_Chunk]:
        """List the tile's chunks: a strip for each neighbour's halo, and then the whole tile."""
        full, bounds = self.grid.full_window(tile.row, tile.column), self.grid.bounds
        parts = []
        if "rows" in self._shapes:
            depth = self._shapes["rows"][1]
            if full.top > bounds.top:
                parts.append(("rows", 0, full._replace(bottom=full.top + depth)))
            if full.bottom < bounds.bottom:
                parts.append(("rows", 1, full._replace(top=full.bottom - depth)))
        if "columns" in self._shapes:
            depth = self._shapes["columns"][2]
            if full.left > bounds.left:
                parts.append(("columns", 0, full._replace(right=full.left + depth)))
            if full.right < bounds.right:
                parts.append(("columns", 1, full._replace(left=full.right - depth)))
        return [
            _Chunk(tile, window, f"{name}/c.{tile}.{part}.0.0.0")
            for name, part, window in [*parts, ("tiles", 0, full)]
        ]

    def write(self, tile: Tile, planes: np.ndarray) -> None:
        chunks, (storage, root) = self._chunks(tile), filesystem(self.url)
        full = chunks[-1].window
        content = _placed(planes.astype(self.dtype, copy=False), tile.window, full)
        for chunk in chunks:
            encoded = self._codec.encode(np.ascontiguousarray(content[chunk.window.inside(full)]))
            with storage.open(f"{root}/{chunk.key}", "wb") as file:
                file.write(encoded)
                file.write(_checksum(encoded))

    def _decoded(self, chunks: list[_Chunk], together: int = 1) -> Iterator[np.ndarray]:
        storage, root = filesystem(self.url)
        for first in range(0, len(chunks), together):
            batch = chunks[first : first + together]
            contents = _Recent.read(
                storage, [f"{root}/{x.key}" for x in batch], self._name_in_memory
            )
            for chunk, stored in zip(batch, contents, strict=True):
                if isinstance(stored, FileNotFoundError):
                    stored = b""
                elif isinstance(stored, Exception):
                    raise stored
                encoded = np.frombuffer(stored, np.uint8)[:-4]
                if not len(encoded) or _checksum(encoded) != stored[-4:]:
                    raise DamagedChunk(self.url, str(chunk.tile))
                decoded = np.empty((self.planes, *chunk.window.shape), self.dtype)
                yield self._codec.decode(encoded, decoded)

    def expect(self, windows: Iterable[Window]) -> None:
        """These will be read next, in this order. Only a lazy layer gains by knowing that."""

    def read(self, window: Window) -> np.ndarray:
        """Read any window into a new array, with zeros beyond the grid."""
        tiles = list(self.grid.touching(window))
        chunks = [
            next(chunk for chunk in self._chunks(tile) if chunk.window.covers(window & tile.window))
            for tile in filter(self.holds, tiles)
        ]
        if [chunk.window for chunk in chunks] == [window]:
            return next(self._decoded(chunks))
        blank = np.empty if self.grid.bounds.covers(window) else np.zeros
        result = blank((self.planes, *window.shape), self.dtype)
        # An object store serves a tile and its halo at once, if there is memory to hold them.
        together = 9 if sum(chunk.window.area for chunk in chunks) <= 2 * window.area else 1
        for chunk, planes in zip(chunks, self._decoded(chunks, together), strict=True):
            part = window & chunk.tile.window
            result[part.inside(window)] = planes[part.inside(chunk.window)]
        for part in (window & tile.window for tile in tiles if not self.holds(tile)):
            result[part.inside(window)] = (
                self.fallback.read(part)
                if isinstance(self.fallback, Layer | Edited)
                else self.fallback
            )
        return result


def _placed(planes: np.ndarray, window: Window, frame: Window) -> np.ndarray:
    """Crop or pad `planes`, which cover `window`, to a contiguous array that covers `frame`."""
    if window == frame:
        return np.ascontiguousarray(planes)
    result = np.zeros((len(planes), *frame.shape), planes.dtype)
    result[window.inside(frame)] = planes
    return result


def _checksum(content: bytes | np.ndarray) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")
