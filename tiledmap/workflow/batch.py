"""Many rasters into one folder, on one pool of workers."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import filterfalse
from pathlib import Path
from typing import Any

from ..engine.destination import check_distinct, check_writable, claim, is_finished
from ..engine.progress import Listener, Progress, listening
from ..errors import (
    ClusterError,
    InputError,
    OutputError,
    TiledmapError,
    UsageError,
    for_shell,
    redact,
)
from ..methods.base import Method
from ..options import flag_name
from ..raster.cube import open_cube
from ..raster.folders import output_names, rasters_in
from ..raster.formats import NETPBM_BANDS, is_folder_of_rasters, open_source
from ..raster.gdal_access import with_keys
from ..raster.info import RasterInfo
from ..raster.locations import extension, innermost, is_url, last_name, normalised, parent_of
from ..raster.provenance import SOURCE_TAG, has_fingerprint, plainly_elsewhere
from ..raster.series import Series, window_within
from ..raster.source import Source
from ..raster.storage import UnreachableInput
from . import restoring
from .inputs import open_input
from .report import FORMAT_VERSION, Report, to_json
from .resources import connect, storage_errors
from .run_options import RunOptions
from .side_outputs import check_described, file_in, side_files


@dataclass(frozen=True, kw_only=True)
class Batch:
    """What became of each input.

    Attributes:
        restored: The report of each one that was restored.
        skipped: Those whose output was already there.
        failed: The error of each one that could not be restored.
        notes: What was left out of a folder, and which skipped outputs other options made.
    """

    restored: dict[str, Report] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, TiledmapError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _targets(sources: Iterable[str], folder: str) -> tuple[dict[str, str], list[str]]:
    """Name each input's output. Folders are expanded, and what is skipped in them is listed."""
    found, left_out = [], []
    for source in sources:
        rasters, others = rasters_in(source) if is_folder_of_rasters(source) else ([source], [])
        found += rasters
        left_out += [other for other in others if other != folder]
    if not found:
        raise UsageError("no raster was found among the inputs; name the files themselves")
    targets = {source: f"{folder}/{name}" for source, name in output_names(found).items()}
    _check_no_input_is_replaced(targets, folder)
    return targets, left_out


def _check_no_input_is_replaced(targets: dict[str, str], folder: str) -> None:
    """Each run guards its own input, but a link may lead to the output of another."""

    def resolved(location: str) -> str:
        return location if is_url(location) else os.path.realpath(location)

    home = resolved(folder)
    outputs = {last_name(target): target for target in targets.values()}
    for source in targets:
        place = resolved(innermost(source))
        if place == home or parent_of(place) == home or place == parent_of(home):
            check_distinct([outputs.get(last_name(place), targets[source])], [source])


def _side_folders(method: Method, targets: dict[str, str], folder: str) -> list[str]:
    """Those of the method's side outputs, which must be clear of the outputs and the inputs."""
    folders = [normalised(x) for x in method.given_options("per_output").values()]
    check_distinct([folder, *folders], ())
    for side in folders:
        files = {source: file_in(side, last_name(target)) for source, target in targets.items()}
        _check_no_input_is_replaced(files, side)
    return folders


def _labels(targets: dict[str, str]) -> dict[str, str]:
    """What each input is called in the results, where a web address loses its query."""
    labels: dict[str, str] = {}
    for source, target in targets.items():
        is_path = os.path.isabs(source) and not source.startswith("/vsi")
        is_key = source.startswith("s3://") and "@" not in source
        label = source if is_path or is_key else redact(source)
        labels[f"{label} ({last_name(target)})" if label in labels else label] = source
    return {source: label for label, source in labels.items()}


def restore_all(sources: Iterable[str], folder: str, method: Method, options: RunOptions) -> Batch:
    batch = Batch()
    check_writable(folder)
    targets, left_out = _targets(sources, folder)
    restoring.check_method(method)
    for name in method.given_options("one_scene"):
        raise UsageError(f"{flag_name(name)} belongs to one scene; restore the scenes one by one")
    side_folders = _side_folders(method, targets, folder)
    with ExitStack() as stack:
        stack.enter_context(storage_errors())
        tell = stack.enter_context(listening(options.progress, options.quiet))
        cluster = stack.enter_context(connect(options))
        for local in filterfalse(is_url, [folder, *side_folders]):
            os.makedirs(local, exist_ok=True)
        if summary := options.report and normalised(options.report):
            check_distinct([summary], [*targets, *targets.values()])
            report = stack.enter_context(claim(summary, options.overwrite))
        for other in (x for x in left_out if x not in side_folders):
            _note(batch, tell, left_out_note(other))
        client = cluster.client if cluster else None
        each = replace(
            options, scheduler=None, client=client, report=None, progress=tell, quiet=True
        )
        for number, (source, label) in enumerate(_labels(targets).items(), 1):
            scene = _Scene(source, targets[source], label, f"[{number}/{len(targets)}] {label}")
            scene.settle(method, each, tell, batch)
        if summary:
            Path(report.draft).write_text(_summary(batch), "utf-8")
            report.publish()
    return batch


def left_out_note(location: str) -> str:
    why = "is hidden" if last_name(location)[0] == "." else "does not open as one raster"
    return f"Left out {location}, which {why}."


def _note(batch: Batch, tell: Listener, text: str) -> None:
    batch.notes.append(redact(text))
    tell(Progress("", note=text))


def _summary(batch: Batch) -> str:
    failed = {source: for_shell(error) for source, error in batch.failed.items()}
    content = asdict(replace(batch, failed={})) | {"failed": failed}
    return to_json({"format_version": FORMAT_VERSION} | content)


@dataclass(frozen=True)
class _Scene:
    source: str
    target: str
    label: str
    heading: str

    def settle(self, method: Method, options: RunOptions, tell: Listener, batch: Batch) -> None:
        """Restore it, skip it or fail it, whatever becomes of the other scenes."""
        sides: dict[str, Any] = side_files(method, last_name(self.target))
        method = replace(method, **sides) if sides else method
        try:
            with storage_errors():
                is_done = not options.overwrite and is_finished(self.target)
            if is_done:
                self._skip(method, options, tell, batch)
                return
            tell(Progress("", note=self.heading))
            source = open_input(self.source, self.target)
            batch.restored[self.label] = restoring.restore(source, self.target, method, options)
        except ClusterError:
            raise  # the others would fail in the same way
        except TiledmapError as error:
            batch.failed[self.label] = error.with_traceback(None)
            tell(Progress("", note=f"{self.heading}: failed; going on with the rest."))

    def _skip(self, method: Method, options: RunOptions, tell: Listener, batch: Batch) -> None:
        source = open_input(self.source, self.target)
        if isinstance(source, Series):
            made = _checked_cube(source, self.target).tags.get("", {})
        else:
            made = checked_output(source, self.target).tags.get("", {})
        with storage_errors():
            check_described(self.target, method.given_options("per_output"))
        recorded = made.get("TILEDMAP_OPTIONS", "")
        batch.skipped.append(self.label)
        tell(Progress("", note=f"{self.heading}: already done" + f" ({recorded})" * bool(recorded)))
        if recorded and is_other_command(recorded, method, options):
            text = f"{self.target} was made with other options ({recorded}), and is kept."
            _note(batch, tell, text)


def checked_output(source: Source, target: str) -> RasterInfo:
    """Describe an existing output, if it can be the result of this source."""
    try:
        with with_keys(target):
            made = open_source(target).info
    except UnreachableInput:
        raise
    except TiledmapError:
        reason: str | None = "it does not open as a raster"
    else:
        reason = _sign_of_other_source(source, made, extension(target) not in NETPBM_BANDS)
    if reason:
        raise OutputError(
            f"{target} exists, but was not made from {source.name}: {reason}; "
            "choose another folder, or pass --overwrite=True to replace it"
        )
    return made


def _checked_cube(source: Series, target: str) -> RasterInfo:
    """A cube has no fingerprint, so it is known by its grid and its dates."""
    with suppress(UsageError, InputError):
        made = open_cube(target)
        own, is_ours = source.dates[0].info, "TILEDMAP_VERSION" in made.dataset.attrs
        if (
            is_ours
            and window_within(own, made.info) == own.bounds
            and made.series().times == source.times
        ):
            return made.info
    raise OutputError(
        f"{target} exists, but was not made from {source.name}; "
        "choose another folder, or pass --overwrite=True to replace it"
    )


def _sign_of_other_source(source: Source, made: RasterInfo, holds_metadata: bool) -> str | None:
    info, tags = source.info, made.tags.get("", {})
    if made.bounds != info.bounds:
        return f"it has {made.width} x {made.height} pixels, not {info.width} x {info.height}"
    if plainly_elsewhere(info, made.place):
        return "it has other georeferencing"
    if (is_same := has_fingerprint(source, tags.get(SOURCE_TAG, ""))) is not None:
        return None if is_same else "its source had other pixels"
    if holds_metadata and "TILEDMAP_VERSION" not in tags:
        return "it lacks the tags that tiledmap writes"
    if holds_metadata and bool(info.place) != bool(made.place):
        return "only one of them has georeferencing"
    return None


def is_other_command(recorded: str, method: Method, options: RunOptions) -> bool:
    """An output records its estimates as options, and a command that gives none agrees with any."""
    before, now = map(_parsed, (recorded, f"{method.command} {options.flags_with(method)}"))
    estimated = {flag_name(x.name) for x in fields(method) if x.default in (None, "auto")}
    return now != {name: x for name, x in before.items() if name in now or name not in estimated}


def _parsed(command: str) -> dict[str, list[str]]:
    """Give the values by flag. A value that is the same for every band is given once."""
    found: dict[str, list[str]] = {}
    for option in re.split(r" (?=--[a-z])", command.strip()):
        name, _, text = option.partition(" ")
        values = text.split(",")
        found.setdefault(name, []).extend(values if len(set(values)) > 1 else values[:1])
    return found
