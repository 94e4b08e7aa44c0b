"""The ways by which a worker writes to an output itself: a zarr store, and an upload in parts.

A worker need not reach the output. It then says so, and the command's own process steps in.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from ..errors import UsageError
from ..raster.formats.zarr.chunks import Chunk
from ..raster.storage.locations import filesystem, is_url, lacks_s3_keys
from ..raster.storage.objects import call_on_object, storage_failures
from .locks import write_fenced

Result = TypeVar("Result")
_out_of_reach: set[str] = set()  # a store can take many seconds to refuse, so it is asked once


def if_in_reach(location: str, token: str, write: Callable[[], Result]) -> Result | None:
    """What `write` gives, or None if this process cannot write the output that `token` names."""
    if token in _out_of_reach or (is_url(location) and lacks_s3_keys()):
        return None
    try:
        return write()
    except storage_failures() + (UsageError,):  # noqa: RUF005 (mypy takes no star here)
        _out_of_reach.add(token)
        return None


@dataclass(frozen=True)
class Store:
    """A zarr store that is being filled."""

    root: str
    marker: str  # a file that holds the token for as long as chunks are wanted
    token: str

    @classmethod
    def opened(cls, root: str, marker: str) -> Store:
        token, (storage, path) = uuid.uuid4().hex, filesystem(marker)
        storage.pipe_file(path, token.encode())
        return cls(root, marker, token)

    def put(self, chunks: Iterable[Chunk]) -> bool:
        self._confirm()
        storage, root = filesystem(self.root)
        for key, content in chunks:
            if is_url(self.root):
                write_fenced(partial(storage.pipe_file, f"{root}/{key}", content), self._confirm)
            else:
                _write_file(f"{root}/{key}", content)
        return True

    def _confirm(self) -> None:
        """The token stops a worker that has another folder by this name, or whose run has ended."""
        storage, path = filesystem(self.marker)
        if storage.cat_file(path) != self.token.encode():
            raise OSError(f"another run is writing {self.root}")


def _write_file(path: str, content: bytes) -> None:
    """A task may run twice at once, so it never empties what the other has finished."""
    with open(
        os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "wb"
    ) as file:
        file.write(content)
        file.truncate()
        os.fsync(file.fileno())


@dataclass(frozen=True)
class Upload:
    """A TIFF on S3 that arrives in numbered parts, and is not there until it is finished."""

    location: str
    token: str
    receipts: dict[int, str] = field(default_factory=dict)

    @classmethod
    def begin(cls, location: str) -> Upload:
        """The parts that a killed run left would be paid for until someone removed them."""
        storage, path = filesystem(location)
        bucket, _, key = path.partition("/")
        with suppress(*storage_failures()):
            found = storage.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=key)
            for stale in found.get("Uploads", ()):
                if stale["Key"] == key:
                    cls(location, stale["UploadId"]).abandon()
        answer = call_on_object(location, "create_multipart_upload", ContentType="image/tiff")
        return cls(location, answer["UploadId"])

    def _call(self, action: str, **arguments: Any) -> Any:
        return call_on_object(self.location, action, UploadId=self.token, **arguments)

    def put(self, number: int, content: bytes) -> str:
        """Returns the part's receipt."""
        return str(self._call("upload_part", PartNumber=number, Body=content)["ETag"])

    def finish(self, **condition: str) -> None:
        parts = [{"PartNumber": n, "ETag": receipt} for n, receipt in sorted(self.receipts.items())]
        self._call("complete_multipart_upload", MultipartUpload={"Parts": parts}, **condition)

    def abandon(self) -> None:
        with suppress(*storage_failures()):
            self._call("abort_multipart_upload")
