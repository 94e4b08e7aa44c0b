"""Many rasters into one folder, on one pool of workers."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from itertools import filterfalse
from pathlib import Path

from ..engine.destination import check_distinct, check_writable, claim
from ..engine.progress import listening
from ..errors import UsageError
from ..methods.base import Method
from ..options import flag_name
from ..raster.formats.folders import expand_folders, left_out_note, output_names
from ..raster.products.finding import is_product
from ..raster.storage.locations import innermost, is_url, last_name, normalised, parent_of
from ..redaction import redact
from . import restoring
from .ledger import Ledger
from .pool import Pool
from .resources import connect, storage_errors
from .run_options import RunOptions
from .scenes import BatchScene
from .side_outputs import file_in


def _targets(sources: Iterable[str], folder: str) -> tuple[dict[str, str], list[str]]:
    """Name each input's output. Folders are expanded, and what is skipped in them is listed."""
    found, left_out = expand_folders(sources, folder, failing_rasters=is_product)
    targets = {source: f"{folder}/{name}" for source, name in output_names(found).items()}
    _check_no_input_is_replaced(targets, folder)
    return targets, left_out


def _check_no_input_is_replaced(targets: dict[str, str], folder: str) -> None:
    """Each run guards its own input, but a link may lead to the output of another."""

    real_folder = cache(os.path.realpath)  # a large batch has few folders

    def resolved(location: str) -> str:
        if is_url(location):
            return location
        parent, name = os.path.split(location)
        if name in ("", ".", "..") or os.path.islink(location):
            return os.path.realpath(location)
        return os.path.join(real_folder(parent), name)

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
        is_path = os.path.lexists(source)
        is_key = source.startswith("s3://") and "@" not in source
        label = source if is_path or is_key else redact(source)
        labels[f"{label} ({last_name(target)})" if label in labels else label] = source
    return {source: label for label, source in labels.items()}


def restore_all(
    sources: Iterable[str], folder: str, method: Method, options: RunOptions, ledger: Ledger
) -> None:
    """What becomes of each scene is entered in `ledger`."""
    check_writable(folder)
    sources, picture = list(sources), method.picture_file()
    targets, left_out = _targets(sources, folder)
    restoring.check_method(method)
    for name in method.given_options("one_scene"):
        raise UsageError(f"{flag_name(name)} belongs to one scene; restore the scenes one by one")
    folders = [folder, *_side_folders(method, targets, folder)]
    labels = enumerate(_labels(targets).items())
    scenes = [BatchScene(at, source, targets[source], label) for at, (source, label) in labels]
    with ExitStack() as stack:
        stack.enter_context(storage_errors())
        tell = stack.enter_context(listening(options.progress, options.quiet))
        cluster = stack.enter_context(connect(options))
        for local in filterfalse(is_url, folders):
            os.makedirs(local, exist_ok=True)
        if summary := options.report and normalised(options.report):
            check_distinct([summary], [*targets, *targets.values(), *method.side_inputs()])
            report = stack.enter_context(claim(summary, options.overwrite))
        if picture:
            others = [*targets, *targets.values(), *method.side_inputs(), *filter(None, [summary])]
            check_distinct([normalised(picture)], others)
            drawn = stack.enter_context(claim(normalised(picture), options.overwrite))
            method = replace(method, picture=None)  # type: ignore[call-arg]
        ledger.begin(scenes, tell, [left_out_note(x) for x in left_out if x not in folders])
        Pool(method, options, cluster, ledger).run(scenes, folders)
        if summary:
            with open(report.draft, "w", encoding="utf-8") as file:
                ledger.write_json(file)
            report.publish()
        if picture:
            from .pictures import batches, drawing  # they load Pillow

            command = drawing.command_of(sources, f"{folder}/", method, options)
            Path(drawn.draft).write_bytes(
                batches.draw_batch(picture, command, scenes, ledger, options)
            )
            drawn.publish()
