"""Parcels: encoded parts of an output, which wait in the work directory until their turn comes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import google_crc32c

from ..raster.storage.locations import filesystem, is_url
from .layer import DamagedChunk

_AT_ONCE = 8


class Piece(NamedTuple):
    """A run of bytes in a parcel."""

    url: str
    start: int
    size: int
    checksum: int

    def read(self) -> bytes:
        storage, path = filesystem(self.url)
        try:
            end = self.start + self.size
            content = storage.cat_file(path, start=self.start, end=end) if self.size else b""
        except FileNotFoundError:
            content = b""
        if (len(content), google_crc32c.value(content)) != (self.size, self.checksum):
            raise DamagedChunk(self.url.rsplit("/", 2)[0], self.url.rpartition("/")[2])
        return bytes(content)


def pack(layer_url: str, name: str, contents: Sequence[bytes]) -> list[Piece]:
    """A parcel lies among the tiles of a layer, so that it is repaired and removed as they are."""
    url, pieces, start = f"{layer_url}/tiles/parcel-{name}", [], 0
    storage, path = filesystem(url)
    storage.pipe_file(path, b"".join(contents))
    for content in contents:
        pieces.append(Piece(url, start, len(content), google_crc32c.value(content)))
        start += len(content)
    return pieces


def read_ahead(pieces: Sequence[Piece]) -> Iterator[bytes]:
    """The contents in order. An object store is slow to answer, so it is asked for several."""
    if not pieces or not is_url(pieces[0].url):
        yield from map(Piece.read, pieces)
        return
    with ThreadPoolExecutor(_AT_ONCE, "tiledmap") as pool:
        for first in range(0, len(pieces), _AT_ONCE):
            yield from pool.map(Piece.read, pieces[first : first + _AT_ONCE])
