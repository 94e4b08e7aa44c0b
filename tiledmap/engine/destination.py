"""An output that appears whole or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import OutputError, UsageError, root_cause
from ..locations import extension, filesystem, is_url, names_in, remove
from ..raster.zarr_format import ZARR_MARKS
from .locks import exclusive

_SIDE_FILES = (".aux.xml", ".ovr", ".msk")  # GDAL would lay these over the new pixels


@dataclass(frozen=True)
class Destination:
    location: str
    folder: str  # hidden beside the output, and this run's alone
    draft: str  # a local path to write to

    def publish(self) -> None:
        if is_url(self.location):
            self._upload()
            return
        for file in (Path(self.draft), *Path(self.draft).rglob("*")):
            if file.is_file():
                with open(file, "rb+") as handle:
                    os.fsync(handle.fileno())
        if os.path.isdir(self.location):
            os.replace(self.location, self.draft + ".replaced")
        os.replace(self.draft, self.location)
        for suffix in _SIDE_FILES:
            with suppress(FileNotFoundError):
                os.remove(self.location + suffix)

    def _upload(self) -> None:
        storage, path = filesystem(self.location)
        if os.path.isfile(self.draft):
            storage.put_file(self.draft, path)
            return
        remove(self.location)
        files = [
            file.relative_to(self.draft) for file in Path(self.draft).rglob("*") if file.is_file()
        ]
        # A store cannot be renamed into place; it does not open until its metadata arrives.
        for file in sorted(files, key=lambda file: (file.name[0] == ".", -len(file.parts))):
            storage.put_file(os.path.join(self.draft, file), f"{path}/{file.as_posix()}")


def check_distinct(outputs: list[str], inputs: Iterable[str]) -> None:
    def resolved(location: str) -> Path:
        return Path(location if is_url(location) else os.path.realpath(location))

    if len(set(map(resolved, outputs))) < len(outputs):
        raise UsageError("two outputs have the same name; give each its own")
    for source in inputs:
        for output in outputs:
            one, other = resolved(output), resolved(source)
            linked = os.path.exists(one) and os.path.exists(other) and one.samefile(other)
            if (
                linked
                or (other.is_dir() and one.is_relative_to(other))
                or one == other
                or other.is_relative_to(one)
            ):
                raise UsageError(f"{output} would overwrite the input; choose another output")


@contextmanager
def claim(location: str, overwrite: bool) -> Iterator[Destination]:
    """Check that `location` can be written, and keep other runs from it."""
    parent, name = os.path.split(location)
    if location.startswith("/vsi") or (is_url(location) and not location.startswith("s3://")):
        raise UsageError(f"cannot write to {location}; use a local path or s3://")
    if not is_url(location) and not os.path.isdir(parent):
        raise UsageError(f"the folder {parent} does not exist; make it first")
    folder = f"{parent}/.{name[:100]}.tiledmap"
    with ExitStack() as stack:
        try:
            stack.enter_context(exclusive(folder, location))
            _check_vacant(location, overwrite)
            drafts = tempfile.mkdtemp(prefix="tiledmap-") if is_url(location) else f"{folder}/draft"
            shutil.rmtree(drafts, ignore_errors=True)
            os.makedirs(drafts)
        except OSError as error:
            raise OutputError(
                f"cannot write in {parent} ({root_cause(error)}); choose another place"
            ) from None
        stack.callback(shutil.rmtree, drafts, ignore_errors=True)
        yield Destination(location, folder, f"{drafts}/output{extension(location)}")


def _check_vacant(location: str, overwrite: bool) -> None:
    storage, path = filesystem(location)
    if not storage.exists(path):
        return
    is_store = extension(location) == ".zarr"
    if storage.isdir(path):
        inside = set(names_in(location))
        if not is_store or (inside and not inside & ZARR_MARKS and not is_url(location)):
            raise UsageError(f"{location} is a folder; name the file to write")
    elif is_store or not storage.isfile(path):
        raise UsageError(f"{location} is in the way and cannot be replaced; choose another name")
    if not overwrite:
        raise UsageError(f"{location} exists; pass --overwrite to replace it")
