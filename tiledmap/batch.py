"""Many rasters into one folder, on one pool of workers."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from . import pipeline
from .engine.destination import check_distinct, claim
from .errors import ClusterError, TiledmapError, UsageError, redact
from .locations import extension, filesystem, is_url, normalised
from .methods.base import Method
from .progress import Progress, listening
from .raster.formats import is_folder_of_rasters, open_source, rasters_in
from .report import FORMAT_VERSION, Report, to_json
from .run import Context, storage_errors

_KEPT_FORMATS = (".tiff", ".pbm", ".pgm", ".ppm", ".pnm", ".zarr")


@dataclass(frozen=True, kw_only=True)
class Batch:
    """What became of each input.

    Attributes:
        restored: The report of each one that was restored.
        skipped: Those whose output was already there.
        failed: The error of each one that could not be restored.
    """

    restored: dict[str, Report] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, TiledmapError] = field(default_factory=dict)


def _targets(sources: Iterable[str], folder: str) -> dict[str, str]:
    """The output of each input, with folders opened up."""
    found = [
        x
        for source in sources
        for x in (rasters_in(source) if is_folder_of_rasters(source) else [source])
    ]
    if not found:
        raise UsageError("no raster was found among the inputs; name the files themselves")
    owners: dict[str, str] = {}
    for source in found:
        stem, kind = os.path.splitext(os.path.basename(redact(source)))[0], extension(source)
        name = stem + (kind if kind in _KEPT_FORMATS else ".tif")
        if owners.setdefault(f"{folder}/{name}", source) != source:
            other = owners[f"{folder}/{name}"]
            raise UsageError(f"{other} and {source} would both become {name}; run them apart")
    for target, source in owners.items():
        check_distinct([target], [source])
    return {source: target for target, source in owners.items()}


def restore_all(sources: Iterable[str], folder: str, method: Method, context: Context) -> Batch:
    settings, batch = context.settings, Batch()
    targets = _targets(sources, folder)
    pipeline.check_method(method)
    for name in method._given("one_scene"):
        raise UsageError(f"--{name} belongs to one scene; restore the scenes one by one")
    with ExitStack() as stack:
        stack.enter_context(storage_errors())
        tell = stack.enter_context(listening(context.progress, settings.quiet))
        cluster = stack.enter_context(context.cluster())
        if not is_url(folder):
            os.makedirs(folder, exist_ok=True)
        if summary := settings.report and normalised(settings.report):
            check_distinct([summary], [*targets, *targets.values()])
            report = stack.enter_context(claim(summary, settings.overwrite))
        each = replace(settings, scheduler=None, report=None, quiet=True)
        context = Context(each, cluster.client if cluster else None, tell)
        for number, (source, target) in enumerate(targets.items(), 1):
            storage, path = filesystem(target)
            is_done = storage.exists(path) and not settings.overwrite
            tell(
                Progress(
                    "", note=f"[{number}/{len(targets)}] {source}" + ": already done" * is_done
                )
            )
            try:
                if is_done:
                    batch.skipped.append(redact(source))
                else:
                    batch.restored[redact(source)] = pipeline.restore(
                        open_source(source), target, method, context
                    )
            except ClusterError:
                raise  # the others would fail in the same way
            except TiledmapError as error:
                batch.failed[redact(source)] = error.with_traceback(None)
                tell(Progress("", note="Failed; going on with the rest."))
        if summary:
            content = {
                "format_version": FORMAT_VERSION,
                "restored": {source: asdict(done) for source, done in batch.restored.items()},
                "skipped": batch.skipped,
                "failed": {source: str(error) for source, error in batch.failed.items()},
            }
            Path(report.draft).write_text(to_json(content), "utf-8")
            report.publish()
    return batch
