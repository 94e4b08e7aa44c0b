"""Completion records: a task's small result, stored after its chunks, under a checksum."""

from __future__ import annotations

import json
import zlib
from typing import Any

from ..raster.storage.locations import filesystem


def save(url: str, value: Any) -> Any:
    """Store a value, and return it as `load` will, so that resumed runs see the same."""
    body = json.dumps(value, default=lambda array: array.tolist()).encode()
    storage, path = filesystem(url)
    storage.pipe_file(path, b"%08x %s" % (zlib.crc32(body), body))
    return json.loads(body)


def load(url: str) -> dict[str, Any] | None:
    """Read a record, or give None if it is missing or was cut short."""
    storage, path = filesystem(url)
    try:
        checksum, _, body = storage.cat_file(path).partition(b" ")
    except FileNotFoundError:
        return None
    return json.loads(body) if checksum == b"%08x" % zlib.crc32(body) else None
