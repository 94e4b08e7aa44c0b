"""A TIFF's directories: read from a file that GDAL made, and written before blocks made apart."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Tags.
SUBFILE_TYPE, WIDTH, HEIGHT, BITS, COMPRESSION = 254, 256, 257, 258, 259
PLANAR, PREDICTOR, BLOCK_WIDTH, BLOCK_HEIGHT, OFFSETS, SIZES = 284, 317, 322, 323, 324, 325
# Those that say how to decode a block, as against where it lies and what it means.
CODING_TAGS = {
    *(SUBFILE_TYPE, BITS, COMPRESSION, 262, 266, 277, PLANAR, PREDICTOR, 320, BLOCK_WIDTH),
    *(BLOCK_HEIGHT, 338, 339, 347, 529, 530, 531, 532, 42113, 50674),
}
_LONG, _LONG8 = 4, 16  # types of a tag's values
_TYPE_BYTES = (0, 1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8)
_CLASSIC, _BIGTIFF = 42, 43


class Field(NamedTuple):
    kind: int
    content: bytes


Directory = dict[int, Field]


@dataclass(frozen=True)
class Dialect:
    order: str  # of the bytes, as struct names it
    is_big: bool

    @classmethod
    def of(cls, file: bytes) -> Dialect:
        order = "<" if file[:2] == b"II" else ">"
        return cls(order, struct.unpack_from(f"{order}H", file, 2)[0] == _BIGTIFF)

    @property
    def word(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.is_big else "I"))

    @property
    def _counter(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.is_big else "H"))

    @property
    def _entry(self) -> struct.Struct:
        """The tag, the type, the count, and the values or else their place."""
        return struct.Struct(self.order + ("HHQ8s" if self.is_big else "HHI4s"))

    def numbers(self, field: Field) -> np.ndarray:
        return np.frombuffer(field.content, f"{self.order}u{_TYPE_BYTES[field.kind]}")

    def field(self, numbers: int | np.ndarray, *, wide: bool = False) -> Field:
        kind = _LONG8 if wide and self.is_big else _LONG
        return Field(kind, np.asarray(numbers, f"{self.order}u{_TYPE_BYTES[kind]}").tobytes())

    def preamble(self, file: bytes) -> bytes:
        """What lies between the header and the first directory, where a COG declares itself."""
        return file[2 * self.word.size : self.word.unpack_from(file, self.word.size)[0]]

    def read(self, file: bytes) -> list[Directory]:
        directories, (place,) = [], self.word.unpack_from(file, self.word.size)
        while place:
            first = place + self._counter.size
            end = first + self._counter.unpack_from(file, place)[0] * self._entry.size
            directory = {}
            for tag, kind, count, value in self._entry.iter_unpack(file[first:end]):
                size, (start,) = count * _TYPE_BYTES[kind], self.word.unpack(value)
                is_inline = size <= len(value)
                directory[tag] = Field(
                    kind, value[:size] if is_inline else file[start : start + size]
                )
            directories.append(directory)
            (place,) = self.word.unpack_from(file, end)
        return directories

    def head(self, preamble: bytes, directories: Sequence[Directory]) -> bytes:
        """All that comes before the blocks. The lists of blocks go last, as they are long."""
        start = 2 * self.word.size + len(preamble)
        frame = self._counter.size + self.word.size
        places = np.cumsum([start, *(frame + len(x) * self._entry.size for x in directories)])
        values, slots = bytearray(), {}
        keys = [(tag in (OFFSETS, SIZES), at, tag) for at, x in enumerate(directories) for tag in x]
        for _, at, tag in sorted(keys):
            slots[at, tag] = content = directories[at][tag].content
            if len(content) > self.word.size:
                slots[at, tag] = self.word.pack(places[-1] + len(values))
                values += content + bytes(len(content) % 2)  # values start on even bytes
        version = (_BIGTIFF, 8, 0) if self.is_big else (_CLASSIC,)
        parts = [b"II" if self.order == "<" else b"MM"]
        parts += [struct.pack(self.order + "H" * len(version), *version)]
        parts += [self.word.pack(start), preamble]
        for at, directory in enumerate(directories):
            parts.append(self._counter.pack(len(directory)))
            for tag, (kind, content) in sorted(directory.items()):
                count = len(content) // _TYPE_BYTES[kind]
                parts.append(self._entry.pack(tag, kind, count, slots[at, tag]))
            parts.append(self.word.pack(places[at + 1] if at + 1 < len(directories) else 0))
        return b"".join([*parts, values])
