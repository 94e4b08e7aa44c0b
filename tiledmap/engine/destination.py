"""Publishing an output atomically: it is written as a hidden draft, and then moved into place."""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ..errors import OutputError, TiledmapError, UsageError, root_cause
from ..raster.formats.zarr.reading import ZARR_MARKS
from ..raster.storage.locations import (
    extension,
    filesystem,
    innermost,
    is_url,
    last_name,
    parent_of,
)
from ..raster.storage.objects import (
    kind_of,
    names_in,
    objects_from,
    remove,
    remove_file,
    storage_failures,
)
from .locks import Lock, exclusive, write_fenced
from .outlets import Store, Upload

UNFINISHED = "UNFINISHED.txt"
_NOTICE = "tiledmap (format 1) has not finished this series; the same command finishes these files:"
_SIDE_RASTERS = (".ovr", ".msk")
_READ_BY_GDAL = (".tif", ".tiff", ".png", ".pgm", ".ppm", ".pnm")
_PARTS_AT_ONCE = 8
_UPLOADING = "uploading"  # in the hidden folder, while the store beside it is incomplete
# Release 0.1.0 left no such marker, so its cut-off stores are known by what is in them.
_PARTS_OF_A_STORE = {"band", "band_data", "mask", "spatial_ref", "x", "y", ".zattrs", ".zmetadata"}


@dataclass(frozen=True)
class Destination:
    location: str
    folder: str  # hidden beside the output, and this run's alone
    draft: str  # a local path to write to
    lock: Lock
    overwrite: bool
    replaced: dict[str, str]  # the ETags of the output and its overlays when they were claimed
    # What went straight to S3, by the draft that stands for it. It shows once it is published.
    uploads: dict[Path, Upload] = field(default_factory=dict, compare=False)

    def clear(self) -> None:
        """Start the draft afresh, as after a repair."""
        self.abandon_uploads()
        shutil.rmtree(os.path.dirname(self.draft))
        os.makedirs(os.path.dirname(self.draft))

    def abandon_uploads(self) -> None:
        while self.uploads:
            self.uploads.popitem()[1].abandon()

    def upload(self, suffix: str) -> Upload:
        """Begin the object that takes the place of the draft, or of the side file with `suffix`."""
        self.lock.confirm()
        self.uploads[Path(self.draft + suffix)] = upload = Upload.begin(self.location + suffix)
        return upload

    def open_store(self) -> Store:
        """Make ready for the chunks of a zarr store whose metadata is in the draft.

        A store on S3 cannot be renamed, so its root metadata is removed first and uploaded last.
        """
        if not is_url(self.location):
            for file in Path(self.draft).rglob("*"):
                _sync(file)
            return Store.opened(self.draft, f"{os.path.dirname(self.draft)}/{_UPLOADING}")
        self.lock.confirm()
        store = Store.opened(self.location, self._marker)
        for name in sorted({*ZARR_MARKS, ".zmetadata"} & set(names_in(self.location))):
            remove(f"{self.location}/{name}", self.lock.confirm)
        remove(self.location, self.lock.confirm)
        return store

    @property
    def _marker(self) -> str:
        return f"{_hidden_folder(self.location)}/{_UPLOADING}"

    def side_files(self) -> dict[str, Path]:
        """Map each final location to a file that GDAL wrote beside the draft, such as a .wld."""
        draft = Path(self.draft)
        stem, kind = os.path.splitext(self.location)
        tails = {file: file.name.removeprefix(draft.stem) for file in draft.parent.iterdir()}
        del tails[draft]
        tails.pop(draft.with_name(_UPLOADING), None)
        old, new = draft.suffix + ".", kind + "."
        return {stem + tail.replace(old, new): file for file, tail in tails.items()}

    def publish(self) -> None:
        """Move the draft into place. The main file goes last, as its presence marks success."""
        sides, draft = self.side_files(), Path(self.draft)
        for location, file in sides.items():
            self._check_side_file(location, file)
        self.lock.confirm()
        for location, file in sides.items():
            self._move(file, location)
        if draft.is_dir() and is_url(self.location):
            for file in _metadata_in_order(draft):
                self._move(draft / file, f"{self.location}/{file.as_posix()}")
            remove_file(self._marker)
        else:
            self._move(draft, self.location)
        for stale in _files_of(self.location).keys() - {self.location, *sides}:
            self.lock.confirm()
            remove_file(stale)

    def _move(self, file: Path, location: str) -> None:
        if not is_url(location):
            _rename(file, location)
            return
        storage, path = filesystem(location)
        write = partial(storage.put_file, str(file), path, max_concurrency=_PARTS_AT_ONCE)
        upload = self.uploads.get(file)
        write_fenced(
            upload.finish if upload else write, self.lock.confirm, self.replaced.get(location, "")
        )
        self.uploads.pop(file, None)

    def _check_side_file(self, location: str, file: Path) -> None:
        """`scene.wld` may be the world file of a `scene.jpg` that is no concern of this run."""
        if self.overwrite or location in overlays(self.location) or not kind_of(location):
            return
        storage, path = filesystem(location)
        if storage.cat_file(path) != file.read_bytes():
            raise OutputError(f"{location} exists; pass --overwrite=True to replace it")


def overlays(location: str) -> list[str]:
    """The files that GDAL would lay over a new output, which therefore go with the old one."""
    suffixes = (".aux.xml", *_SIDE_RASTERS) if extension(location) in _READ_BY_GDAL else ()
    return [location + suffix for suffix in suffixes]


def _files_of(location: str) -> dict[str, str]:
    """Those of an output and its overlays that exist, each with its ETag if it has one."""
    names = [location, *overlays(location)]
    if is_url(location):
        return {name: etag for name, etag in objects_from(location).items() if name in names}
    return dict.fromkeys(filter(os.path.isfile, names), "")


def _rename(draft: Path, location: str) -> None:
    _sync(draft)  # the files of a store were synced as they were written
    if draft.is_dir() and os.path.isdir(location):
        os.replace(location, f"{draft}.replaced")
    os.replace(draft, location)


def _sync(file: Path) -> None:
    if file.is_file():
        with open(file, "rb+") as handle:
            os.fsync(handle.fileno())


def _metadata_in_order(draft: Path) -> list[Path]:
    files = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
    return sorted(files, key=lambda x: (x.name[0] == ".", -len(x.parts), x.name in ZARR_MARKS))


def check_distinct(outputs: list[str], inputs: Iterable[str]) -> None:
    def resolved(location: str) -> Path:
        return Path(location if is_url(location) else os.path.realpath(location))

    places = {resolved(output): output for output in outputs}
    if len(places) < len(outputs):
        raise UsageError("two outputs have the same name; give each its own")
    # A series has hundreds of each, so they are looked up rather than compared in pairs.
    around = {parent: output for place, output in places.items() for parent in place.parents}
    linked = {_inode(place): output for place, output in places.items() if os.path.exists(place)}
    for other in map(resolved, map(innermost, inputs)):
        clashes = [around.get(other), *map(places.get, (other, *other.parents))]
        clashes.append(linked.get(_inode(other)) if os.path.exists(other) else None)
        for output in filter(None, clashes):
            raise UsageError(f"{output} would overwrite the input; choose another output")


def _inode(path: Path) -> tuple[int, int]:
    state = path.stat()
    return state.st_dev, state.st_ino


def _hidden_folder(location: str) -> str:
    name = os.fsencode(last_name(location))
    if len(name) > 100:  # cut to fit, with a digest that keeps it this output's alone
        name = name[:80] + b"-" + hashlib.sha256(name).hexdigest()[:16].encode()
    return f"{parent_of(location)}/.{name.decode(errors='ignore')}.tiledmap"


def check_writable(location: str) -> None:
    if location.startswith("/vsi") or (is_url(location) and not location.startswith("s3://")):
        raise UsageError(f"cannot write to {location}; use a local path or s3://")
    if location != location.encode(errors="replace").decode():
        raise UsageError(f"{location!r} is not UTF-8, which GDAL needs; choose another name")


@contextmanager
def claim(location: str, overwrite: bool) -> Iterator[Destination]:
    """Check that `location` can be written, and keep other runs from it."""
    parent, folder = parent_of(location), _hidden_folder(location)
    check_writable(location)
    if not is_url(location) and not os.path.isdir(parent):
        raise UsageError(f"the folder {parent} does not exist; make it first")
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(exclusive(folder, location))
            replaced = _check_vacant(location, overwrite)
            drafts = tempfile.mkdtemp(prefix="tiledmap-") if is_url(location) else _drafts(folder)
        except storage_failures() as error:
            remedy = "check the credentials and that the store is up, or " * is_url(location)
            raise OutputError(
                f"cannot write in {parent} ({root_cause(error)}); {remedy}choose another place"
            ) from None
        stack.callback(shutil.rmtree, drafts, ignore_errors=True)
        draft = f"{drafts}/output{extension(location)}"
        destination = Destination(location, folder, draft, lock, overwrite, replaced)
        stack.callback(destination.abandon_uploads)
        yield destination


def clear_leftovers(location: str) -> None:
    """Those of a run that was killed just after its output appeared."""
    if not is_url(location) and os.path.isdir(folder := _hidden_folder(location)):
        with suppress(TiledmapError, OSError), exclusive(folder, location):
            for stale in Path(folder).glob("*/"):
                shutil.rmtree(stale)


def _drafts(folder: str) -> str:
    """Under a name of its own, where no straggling worker of an earlier run will write."""
    for stale in Path(folder).glob("draft*"):
        shutil.rmtree(stale, ignore_errors=True)
    os.makedirs(drafts := f"{folder}/draft-{uuid.uuid4().hex[:8]}")
    return drafts


@contextmanager
def claim_series(folder: str, names: Sequence[str], overwrite: bool) -> Iterator[list[Destination]]:
    """Claim files that are one result, under one lock. What a cut-off run left is replaced."""
    check_writable(folder)
    is_new = not is_url(folder) and not os.path.isdir(folder)
    try:
        if is_new:
            os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"cannot make the folder {folder} ({root_cause(error)}); choose another place"
        ) from None
    with ExitStack() as stack:
        if is_new:
            stack.callback(_remove_if_empty, folder)
        whole = stack.enter_context(claim(f"{folder}/series", overwrite))
        unfinished, destinations = unfinished_files(folder), []
        for number, name in enumerate(names):
            location, replaces = f"{folder}/{name}", overwrite or name in unfinished
            check_writable(location)
            replaced = _check_vacant(location, replaces)
            os.makedirs(drafts := f"{os.path.dirname(whole.draft)}/{number}")
            draft = f"{drafts}/output{extension(name)}"
            destinations.append(
                Destination(location, whole.folder, draft, whole.lock, replaces, replaced)
            )
            stack.callback(destinations[-1].abandon_uploads)
        yield destinations


def _remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        os.rmdir(folder)


@contextmanager
def publishing_series(folder: str, names: Sequence[str], lock: Lock) -> Iterator[None]:
    """Files cannot be moved all at once, so a notice stands beside them until the last is there."""
    storage, path = filesystem(f"{folder}/{UNFINISHED}")
    lock.confirm()
    storage.pipe_file(path, "\n".join([_NOTICE, *names, ""]).encode())
    yield
    lock.confirm()
    storage.rm_file(path)


def unfinished_files(folder: str) -> set[str]:
    storage, path = filesystem(f"{folder}/{UNFINISHED}")
    try:
        return set(storage.cat_file(path).decode(errors="replace").splitlines()[1:])
    except (FileNotFoundError, NotADirectoryError):
        return set()


def is_finished(location: str) -> bool:
    """Tell whether a whole output is there. Refuse anything there that cannot be an output."""
    kind, is_store = kind_of(location), extension(location) == ".zarr"
    if kind is None:
        return False
    if kind != "directory":
        if is_store or kind != "file":
            raise UsageError(
                f"{location} is in the way and cannot be replaced; choose another name"
            )
        return True
    inside = set(names_in(location))
    if is_store and inside & ZARR_MARKS:
        return True
    if is_store and (not inside or (is_url(location) and _is_cut_off(location, inside))):
        return False
    raise UsageError(f"{location} is a folder; name the file to write")


def _is_cut_off(store: str, inside: set[str]) -> bool:
    return inside <= _PARTS_OF_A_STORE or bool(kind_of(f"{_hidden_folder(store)}/{_UPLOADING}"))


def _check_vacant(location: str, overwrite: bool) -> dict[str, str]:
    """Returns the files that are to be replaced."""
    if is_finished(location) and not overwrite:
        raise UsageError(f"{location} exists; pass --overwrite=True to replace it")
    files = _files_of(location)
    for side in () if overwrite else files.keys() - {location}:
        if side.endswith(_SIDE_RASTERS):
            raise UsageError(
                f"GDAL would take {side} for part of the output; move it, or pass --overwrite=True"
            )
    return files
