"""Filling the blocks of a deflated TIFF that GDAL has laid out and left empty.

Deflating is most of the cost of writing, and ISA-L does it four times as fast as GDAL, to the same
size. rasterio cannot be handed a compressed block, so blocks are appended here and then listed.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO

import numpy as np
from isal import isal_zlib

from ....geometry import TileGrid, Window
from ...info import RasterInfo
from ...sink import Writer

_TILE_OFFSETS, _TILE_BYTE_COUNTS = 324, 325  # tags
_LONG, _LONG8 = 4, 16  # types of a tag's values
_BIGTIFF = 43
_WINDOW_BITS = 9  # imagery has few distant repeats, and not looking for them saves a quarter


@contextmanager
def filling(path: str, info: RasterInfo, side: int, threads: int) -> Iterator[Writer]:
    """For a file in this machine's byte order, with square blocks of interleaved, whole-byte
    samples, and the predictor that suits their type."""
    grid = TileGrid(info.bounds, side, side)
    offsets, sizes = np.zeros((2, *grid.counts), np.uint64)
    with open(path, "r+b") as file, ThreadPoolExecutor(threads, "tiledmap") as pool:
        file.seek(0, os.SEEK_END)

        def write(window: Window, planes: np.ndarray) -> None:
            blocks = list(grid.touching(window))
            parts = (planes[block.window.inside(window)] for block in blocks)
            contents = pool.map(partial(deflated, side), parts)
            for block, content in zip(blocks, contents, strict=True):
                offsets[block[:2]], sizes[block[:2]] = file.tell(), len(content)
                file.write(content)

        yield write
        _set_tags(file, {_TILE_OFFSETS: offsets, _TILE_BYTE_COUNTS: sizes})


def deflated(side: int, planes: np.ndarray) -> bytes:
    bands, rows, columns = planes.shape
    block = np.empty((side, side, bands), planes.dtype)
    block[rows:] = block[:, columns:] = 0
    for band, plane in enumerate(planes):
        block[:rows, :columns, band] = plane
    if block.dtype.kind == "f":  # a row's bytes are grouped by significance, the highest first
        digits = block.astype(block.dtype.newbyteorder(">")).view(np.uint8)
        block = digits.reshape(side, side * bands, -1).transpose(0, 2, 1)
    samples = block.reshape(side, -1)
    differences = np.empty(samples.shape, samples.dtype)
    differences[:, :bands] = samples[:, :bands]
    np.subtract(samples[:, bands:], samples[:, :-bands], out=differences[:, bands:])
    return isal_zlib.compress(differences.data, 1, _WINDOW_BITS)


def _set_tags(file: BinaryIO, tags: dict[int, np.ndarray]) -> None:
    """Give new values to tags of the first directory."""
    file.seek(0)
    header = file.read(16)
    is_big = struct.unpack_from("=H", header, 2)[0] == _BIGTIFF
    word, counter, kind = ("Q", "Q", _LONG8) if is_big else ("I", "H", _LONG)
    entry = struct.Struct(f"=HH{word}{word}")  # tag, type, count, and the value or its place
    file.seek(struct.unpack_from(f"={word}", header, 8 if is_big else 4)[0])
    (count,) = struct.unpack(f"={counter}", file.read(struct.calcsize(counter)))
    first = file.tell()
    for index, (tag, *_) in enumerate(entry.iter_unpack(file.read(count * entry.size))):
        if tag in tags:
            values, place = tags[tag].ravel(), file.seek(0, os.SEEK_END)
            place += file.write(bytes(place % 2))  # values start on even bytes
            file.write(values.astype(word).data)
            file.seek(first + index * entry.size)
            file.write(entry.pack(tag, kind, len(values), place if len(values) > 1 else values[0]))
