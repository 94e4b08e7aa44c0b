"""Encoding the chunks of a zarr array away from its store, so that any process can do it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ....geometry import Window

Chunk = tuple[str, bytes]  # its key in the store, and its content
ChunkEncoder = Callable[[Window, np.ndarray], Iterator[Chunk]]


@dataclass(frozen=True)
class Chunking:
    metadata: Any  # of an array of format 2
    name: str

    @classmethod
    def of(cls, array: Any) -> Chunking:
        return cls(array.metadata.update_attributes({}), array.path)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata.chunks)

    def encode(self, corner: Sequence[int], values: np.ndarray) -> Iterator[Chunk]:
        """`values` start at `corner`, and are whole chunks but for those at the array's ends."""
        metadata, shape = self.metadata, self.shape
        dtype, fill = metadata.dtype.to_native_dtype(), metadata.fill_value
        codecs = [*(metadata.filters or ()), *filter(None, [metadata.compressor])]
        for start in product(*map(range, [0] * len(shape), values.shape, shape)):
            part = values[tuple(map(slice, start, np.add(start, shape)))]
            chunk: Any = np.empty(shape, dtype, metadata.order)
            if part.shape != shape:
                chunk[...] = 0 if fill is None else fill
            chunk[tuple(map(slice, part.shape))] = part
            for codec in codecs:
                chunk = codec.encode(chunk)
            index = tuple((np.add(corner, start) // shape).tolist())
            yield f"{self.name}/{metadata.encode_chunk_key(index)}", bytes(chunk)
