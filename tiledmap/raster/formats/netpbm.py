"""PBM, PGM and PPM, text and binary. GDAL drops maxval, pads short files and reads no text."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from ...errors import InputError
from ...geometry import Window
from ..info import Band, RasterInfo
from ..sink import Request, Writer
from ..source import Reader, Source
from ..storage.locations import extension, filesystem
from ..storage.objects import failure_to_read, storage_failures

_COMMENT = re.compile(rb"#[^\r\n]*")
_TEXT_CHUNK = 1 << 20
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_ONE_IS_BLACK = ((255, 255, 255, 255), (0, 0, 0, 255))


def is_netpbm(start: bytes) -> bool:
    return re.match(rb"P[1-6][\s#]", start.removeprefix(_BYTE_ORDER_MARK)) is not None


@dataclass(frozen=True)
class Header:
    kind: int  # the digit after the P
    width: int
    height: int
    maximum: int
    start: int = 0  # of the pixels in the file

    @property
    def channels(self) -> int:
        return 3 if self.kind in (3, 6) else 1

    @property
    def is_text(self) -> bool:
        return self.kind <= 3

    @property
    def stored_type(self) -> np.dtype:
        return np.dtype(">u2" if self.maximum > 255 else "u1")

    @property
    def row_bytes(self) -> int:
        """Of the binary forms."""
        samples = self.width * self.channels
        return -(-samples // 8) if self.kind == 4 else samples * self.stored_type.itemsize

    @property
    def least_bytes(self) -> int:
        samples = self.height * self.width * self.channels
        as_text = {1: samples, 2: 2 * samples - 1, 3: 2 * samples - 1}
        return as_text.get(self.kind, self.height * self.row_bytes)


def _read_number(file: BinaryIO) -> tuple[int, bytes]:
    """The next header field, and the white space that ended it."""
    digits = b""
    while True:
        byte = file.read(1)
        if byte == b"#":
            while byte not in (b"\r", b"\n", b""):
                byte = file.read(1)
        if byte.isdigit() and len(digits) < 30:
            digits += byte
        elif not byte.isspace():
            raise ValueError("its header is cut short or holds something that is not a number")
        elif digits:
            return int(digits), byte


def read_header(file: BinaryIO, size: int) -> Header:
    start = file.read(6)
    if not is_netpbm(start):
        raise ValueError("it does not start with P1 to P6")
    file.seek(start.index(b"P") + 1)
    kind = int(file.read(1))
    fields = [_read_number(file) for _ in range(2 if kind in (1, 4) else 3)]
    width, height, maximum = (*(value for value, _ in fields), 1)[:3]
    if not (width and height and 0 < maximum < 65536):
        raise ValueError(f"its header gives a size of {width} x {height} and a maxval of {maximum}")
    position = file.tell()
    spare = size - position - Header(kind, width, height, maximum).least_bytes
    if spare < 0:
        raise ValueError(f"it is truncated: {width} x {height} pixels need {-spare} more bytes")
    # By the format the LF of a CRLF would be the first pixel; the file's length tells which it is.
    crlf = fields[-1][1] == b"\r" and spare > 0 and file.read(1) == b"\n"
    return Header(kind, width, height, maximum, position + crlf)


class NetpbmSource(Source):
    def __init__(self, location: str) -> None:
        self.name, self.files = location, (location,)
        with self._file() as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            self.header = header = read_header(file, size)
        bands: tuple[Band, ...] = (Band("gray"),)
        if header.channels == 3:
            bands = (Band("red"), Band("green"), Band("blue"))
        elif header.kind in (1, 4):
            bands = (Band("palette", palette=_ONE_IS_BLACK),)
        self.layout = "stream" if header.is_text else "strips"
        layout = header.height, header.width, header.stored_type.name, bands
        self.info = RasterInfo(*layout, maximum=header.maximum, plain_text=header.is_text)

    @contextmanager
    def _file(self) -> Iterator[BinaryIO]:
        storage, path = filesystem(self.name)
        try:
            with storage.open(path, "rb") as file:
                yield file
        except storage_failures() as error:
            raise failure_to_read(self.name, self.files, error, "get a sound copy of it") from None
        except ValueError as error:
            raise InputError(f"cannot read {self.name}: {error}; get a sound copy of it") from None

    @contextmanager
    def open(self) -> Iterator[Reader]:
        header = self.header
        with self._file() as file:
            read_binary = partial(_binary_rows, file, header)
            rows = _TextRows(file, header) if header.is_text else read_binary

            def read(window: Window) -> np.ndarray:
                samples = rows(window.top, window.bottom).reshape(-1, header.width, header.channels)
                samples = samples[:, window.left : window.right]
                if (largest := samples.max()) > header.maximum:
                    raise ValueError(f"it holds {largest}, above its maxval of {header.maximum}")
                return samples.transpose(2, 0, 1).astype(self.info.dtype)

            yield read


def _binary_rows(file: BinaryIO, header: Header, top: int, bottom: int) -> np.ndarray:
    file.seek(header.start + top * header.row_bytes)
    rows = np.frombuffer(file.read((bottom - top) * header.row_bytes), header.stored_type)
    rows = rows.reshape(bottom - top, -1)
    return np.unpackbits(rows, axis=1, count=header.width) if header.kind == 4 else rows


class _TextRows:
    """Rows of a text file, cheap when they are asked for from the top down."""

    def __init__(self, file: BinaryIO, header: Header) -> None:
        self.file, self.header = file, header
        self._rewind()

    def _rewind(self) -> None:
        self.chunks, self.held, self.first = self._samples(), np.empty(0, np.int64), 0

    def __call__(self, top: int, bottom: int) -> np.ndarray:
        row = self.header.width * self.header.channels
        if top * row < self.first:
            self._rewind()
        while True:
            passed = min(top * row - self.first, len(self.held))
            self.held, self.first = self.held[passed:], self.first + passed
            if self.first + len(self.held) >= bottom * row:
                return self.held[: (bottom - top) * row]
            chunk = next(self.chunks, None)
            if chunk is None:
                found, needed = self.first + len(self.held), self.header.height * row
                raise ValueError(f"it is truncated or damaged after {found} of {needed} values")
            self.held = np.concatenate([self.held, chunk])

    def _samples(self) -> Iterator[np.ndarray]:
        self.file.seek(self.header.start)
        unfinished, at_end = b"", False
        while not at_end:
            fresh = self.file.read(_TEXT_CHUNK)
            text, at_end = unfinished + fresh, not fresh
            last_line = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
            cut = text.find(b"#", last_line)
            if at_end or (cut < 0 and self.header.kind == 1):
                cut = len(text)
            elif cut < 0:
                cut = len(text.rstrip(b"0123456789"))
            else:
                cut = len(text[:cut].rstrip(b"0123456789"))
            text, unfinished = _COMMENT.sub(b" ", text[:cut]), text[cut:]
            stray = re.search(rb"[^\d\s]|\d{18}" if self.header.kind > 1 else rb"[^\d\s]", text)
            words = text[: stray.start() if stray else None].split()
            if self.header.kind == 1:
                yield np.frombuffer(b"".join(words), np.uint8) - ord("0")
            else:
                yield np.array(list(map(int, words)), np.int64)
            at_end |= stray is not None


@contextmanager
def write_netpbm(path: str, info: RasterInfo, request: Request) -> Iterator[Writer]:
    plain = request.options.get("PLAIN", "YES" if info.plain_text else "NO").upper() == "YES"
    kind = 1 if extension(path) == ".pbm" else 2 if len(info.bands) == 1 else 3
    header = Header(kind if plain else kind + 3, info.width, info.height, int(info.limits[1]))
    text = f"P{header.kind}\n{info.width} {info.height}\n" + f"{header.maximum}\n" * (kind > 1)
    with open(path, "wb") as file:
        file.write(text.encode())

        def write(window: Window, planes: np.ndarray) -> None:
            rows = planes[: header.channels].transpose(1, 2, 0).reshape(window.shape[0], -1)
            encoded, before, row_bytes = _encode(header, rows, window.left * header.channels)
            for row, content in enumerate(encoded, window.top):
                file.seek(len(text) + row * row_bytes + before)
                file.write(content.tobytes())

        yield write


def _encode(header: Header, rows: np.ndarray, first: int) -> tuple[np.ndarray, int, int]:
    """Parts of rows as stored, the bytes before them in their row, and the bytes of a whole row."""
    if header.kind == 4:
        return np.packbits(rows, axis=1), first // 8, header.row_bytes
    if not header.is_text:
        stored = header.stored_type
        return rows.astype(stored), first * stored.itemsize, header.row_bytes
    # Text in columns of one width can be written window by window, like the binary forms.
    width, samples = len(str(header.maximum)) + 1, header.width * header.channels
    words = np.array([f"{value:>{width - 1}} " for value in range(header.maximum + 1)], "S")
    text = np.ascontiguousarray(words[rows]).view(np.uint8).reshape(*rows.shape, width)
    counted = np.arange(first + 1, first + rows.shape[1] + 1)
    text[:, (counted % (70 // width) == 0) | (counted == samples), -1] = ord("\n")
    return text, first * width, samples * width
