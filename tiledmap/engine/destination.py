"""An output that appears whole or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import OutputError, UsageError, root_cause
from ..locations import extension, filesystem, is_url
from ..raster.storage import names_in, remove
from ..raster.zarr_format import ZARR_MARKS
from .locks import exclusive

_SIDE_FILES = (".aux.xml", ".ovr", ".msk")  # GDAL would lay these over the new pixels


@dataclass(frozen=True)
class Destination:
    location: str
    folder: str  # hidden beside the output, and this run's alone
    draft: str  # a local path to write to

    def side_files(self) -> dict[str, Path]:
        """What GDAL wrote beside the draft, such as a world file, by the location it goes to."""
        draft = Path(self.draft)
        stem, kind = os.path.splitext(self.location)
        tails = {file: file.name.removeprefix(draft.stem) for file in draft.parent.iterdir()}
        del tails[draft]
        return {
            stem + tail.replace(draft.suffix + ".", kind + "."): file
            for file, tail in tails.items()
        }

    def publish(self) -> None:
        """The output comes last, as it marks success."""
        sides = self.side_files()
        for location, file in sides.items():
            _move(file, location)
        _move(Path(self.draft), self.location)
        for stale in {self.location + suffix for suffix in _SIDE_FILES} - sides.keys():
            storage, path = filesystem(stale)
            if storage.isfile(path):
                storage.rm_file(path)


def _move(draft: Path, location: str) -> None:
    if is_url(location):
        _upload(draft, location)
        return
    for file in (draft, *draft.rglob("*")):
        if file.is_file():
            with open(file, "rb+") as handle:
                os.fsync(handle.fileno())
    if draft.is_dir() and os.path.isdir(location):
        os.replace(location, f"{draft}.replaced")
    os.replace(draft, location)


def _upload(draft: Path, location: str) -> None:
    storage, path = filesystem(location)
    if draft.is_file():
        storage.put_file(str(draft), path)
        return
    remove(location)
    files = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
    # A store cannot be renamed into place; it does not open until its metadata arrives.
    for file in sorted(files, key=lambda file: (file.name[0] == ".", -len(file.parts))):
        storage.put_file(str(draft / file), f"{path}/{file.as_posix()}")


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
    if location != location.encode(errors="replace").decode():
        raise UsageError(f"{location!r} is not UTF-8, which GDAL needs; choose another name")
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
