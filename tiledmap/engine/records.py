"""Completion records: a task's small result, stored after its chunks, under a checksum."""

from __future__ import annotations

import io
import json
import pickle
import zlib
from dataclasses import is_dataclass
from enum import Enum
from typing import Any

from ..raster.storage.locations import filesystem

_OF_ARRAYS = {"ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar"}


def save(url: str, value: Any) -> Any:
    """Store a value, and return it as `load` will, so that resumed runs see the same."""
    _write(url, body := json.dumps(value, default=lambda array: array.tolist()).encode())
    return json.loads(body)


def load(url: str) -> dict[str, Any] | None:
    """Read a record, or give None if it is missing or was cut short."""
    return None if (body := _read(url)) is None else json.loads(body)


def save_objects(url: str, values: list[Any]) -> None:
    _write(url, pickle.dumps(values))


def load_objects(url: str) -> list[Any] | None:
    """None also if they are more than plain data, as storage must not be able to supply code."""
    try:
        return None if (body := _read(url)) is None else _DataUnpickler(io.BytesIO(body)).load()
    except pickle.UnpicklingError:
        return None


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        is_known = package in ("tiledmap", "numpy", "builtins") and "__main__" not in module
        found = super().find_class(module, name) if is_known else None
        is_record = isinstance(found, type) and (
            is_dataclass(found) or issubclass(found, tuple | Enum)
        )
        is_array = package == "numpy" and name in _OF_ARRAYS
        if found in (slice, range) or is_array or (package == "tiledmap" and is_record):
            return found
        raise pickle.UnpicklingError(f"{module}.{name}")


def _write(url: str, body: bytes) -> None:
    storage, path = filesystem(url)
    storage.pipe_file(path, b"%08x %s" % (zlib.crc32(body), body))


def _read(url: str) -> bytes | None:
    storage, path = filesystem(url)
    try:
        checksum, _, body = storage.cat_file(path).partition(b" ")
    except FileNotFoundError:
        return None
    return bytes(body) if checksum == b"%08x" % zlib.crc32(body) else None
