"""Rasters as the dates of one series, into one folder: restored together, or found to be done."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from ..engine.destination import check_writable, is_finished, unfinished_files
from ..engine.progress import Progress, listening
from ..errors import OutputError, UsageError
from ..methods.base import Method
from ..raster.formats.folders import expand_folders
from ..raster.formats.registry import NETPBM_BANDS, WRITERS, open_source
from ..raster.info import RasterInfo
from ..raster.series.dates import Series, in_natural_order, series_of_copies, series_of_files
from ..raster.storage.locations import extension, last_name
from ..redaction import redact
from . import restoring
from .batch import left_out_note
from .finished import checked_output, is_other_command, may_hold_cloud
from .ledger import Batch
from .outputs import SERIES_TAG, series_tag
from .resources import storage_errors
from .run_options import RunOptions
from .side_outputs import check_described, side_files


def open_series(sources: Iterable[str], folder: str, method: Method) -> Series:
    sources, copies = list(sources), method.how_to_read().copies
    check_writable(folder)
    if extension(folder) in (*WRITERS, ".nc"):
        raise UsageError(f"a series of rasters needs a folder for its results, not {folder}")
    found, left_out = expand_folders(sources, folder, in_natural_order)
    dates = list(map(open_source, dict.fromkeys(found)))
    if copies and len(dates) > 1:
        raise UsageError("--dates makes a series from one raster; for several, use --series=True")
    if copies:
        return series_of_copies(dates[0], copies)
    series = series_of_files(sources[0], dates)
    return replace(series, notes=(*map(left_out_note, left_out), *series.notes))


def restore_series(series: Series, folder: str, method: Method, options: RunOptions) -> Batch:
    """Every date has the report of the one run. A failure is raised, as it is that of them all."""
    labels = list(dict.fromkeys(redact(date.name) for date in series.dates))
    with storage_errors():
        made = None if options.overwrite else _last_if_done(series, folder, method, options)
    if not made:
        report = restoring.restore(series, folder, method, options)
        return Batch(restored=dict.fromkeys(labels, report))
    with listening(options.progress, options.quiet) as tell:
        notes = [redact(x) for x in may_hold_cloud(folder, made, method)]
        for note in (f"The series in {folder} is already done.", *notes):
            tell(Progress("", note=note))
    return Batch(skipped=labels, notes=notes)


def _last_if_done(
    series: Series, folder: str, method: Method, options: RunOptions
) -> RasterInfo | None:
    """Each date depends on the others, so none is kept unless all were made together, like this."""
    targets = [f"{folder}/{name}" for name in series.file_names]
    if unfinished_files(folder) or not all(map(is_finished, targets)):
        return None
    for date, target in zip(series.dates, targets, strict=True):
        tags = (made := checked_output(date, target)).tags.get("", {})
        check_described(target, side_files(method, last_name(target)))
        if extension(target) in NETPBM_BANDS:  # which hold no tags
            continue
        recorded = tags.get("TILEDMAP_OPTIONS", "")
        if tags.get(SERIES_TAG) != series_tag(series):
            reason = "not as a date of this series"
        elif is_other_command(recorded, method, options):
            reason = f"with other options ({recorded})"
        else:
            continue
        raise OutputError(
            f"{target} exists, but was made {reason}; choose another folder, or pass "
            "--overwrite=True to replace the series"
        )
    return made
