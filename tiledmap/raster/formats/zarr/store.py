"""A store for reading, through which zarr also takes format 3 as GDAL writes it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from zarr.storage import FsspecStore, LocalStore, WrapperStore

from ...storage.locations import filesystem, is_url


def readable_store(location: str) -> Any:
    """Given as text, a name would be parsed again by zarr, and reached with other settings."""
    if not is_url(location):
        return _MendingStore(LocalStore(Path(location), read_only=True))
    storage, path = filesystem(location)
    if not storage.async_impl:
        return _MendingStore(FsspecStore.from_url(location, read_only=True))
    storage = type(storage)(**storage.storage_options, asynchronous=True)
    return _MendingStore(FsspecStore(storage, read_only=True, path=path))


class _MendingStore(WrapperStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is None or key.rpartition("/")[2] != "zarr.json":
            return content
        metadata = json.loads(content.to_bytes(), object_hook=_mended)
        return prototype.buffer.from_bytes(json.dumps(metadata).encode())


def _mended(metadata: dict[str, Any]) -> dict[str, Any]:
    """GDAL gives integers without nodata a null fill value, and may name no codec for raw bytes."""
    if metadata.get("node_type") != "array":
        return metadata
    metadata.setdefault("codecs", [{"name": "bytes", "configuration": {"endian": "little"}}])
    if metadata.get("fill_value") is None and "int" in str(metadata.get("data_type")):
        # The empty attribute keeps this 0 from being taken for nodata.
        attributes = {"_FillValue": None} | (metadata.get("attributes") or {})
        return metadata | {"fill_value": 0, "attributes": attributes}
    return metadata
