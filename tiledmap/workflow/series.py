"""Rasters as the dates of one series, into one folder: restored together, or found to be done."""

from __future__ import annotations

from collections.abc import Sequence

from ..engine.destination import is_finished, unfinished_files
from ..engine.progress import Progress, listening
from ..errors import OutputError, UsageError
from ..methods.base import Method
from ..raster.formats.registry import NETPBM_BANDS
from ..raster.info import RasterInfo
from ..raster.series.dates import Series
from ..raster.source import Source
from ..raster.storage.locations import extension, last_name, normalised
from ..redaction import redact
from . import restoring
from .finished import checked_output, is_other_command, may_hold_cloud
from .inputs import Inputs
from .ledger import Batch
from .outputs import SERIES_TAG, series_tag
from .resources import storage_errors
from .run_options import RunOptions
from .side_outputs import check_described, side_files
from .written import written_from


def restore_series(
    given: Source | Series, folder: str, method: Method, options: RunOptions, named: Sequence[str]
) -> Batch:
    """Every date has the report of the one run. A failure is raised, as it is that of them all."""
    reading = method.how_to_read()
    if isinstance(given, Series) and not reading.has_schedule:
        series = given
    else:
        series = written_from(Inputs(given, method, options), folder).series
    dates = given.dates if reading.every and isinstance(given, Series) else series.dates
    labels = list(dict.fromkeys(redact(date.name) for date in dates))
    with storage_errors():
        is_new = options.overwrite or not series.file_names
        made = None if is_new else _last_if_done(series, folder, method, options)
    if not made:
        report = restoring.restore(given, folder, method, options, named=named)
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
    targets = {f"{folder}/{name}": date for name, (date, _) in series.outputs.items()}
    if unfinished_files(folder) or not (done := list(filter(is_finished, targets))):
        return None
    if new := sorted(set(targets) - set(done)):
        alone = "write the new dates alone with --between, or " * hasattr(method, "between")
        raise UsageError(
            f"{done[0]} exists, but {last_name(new[0])} of the same series does not; {alone}pass "
            "--overwrite=True to replace the series"
        )
    for target, date in targets.items():
        tags = (made := checked_output(series.dates[date], target)).tags.get("", {})
        check_described(target, side_files(method, series.file_names[date]))
        if picture := method.picture_file():
            check_described(target, {"picture": normalised(picture)})
        if extension(target) in NETPBM_BANDS:  # which hold no tags
            continue
        recorded = tags.get("TILEDMAP_OPTIONS", "")
        if tags.get(SERIES_TAG) != series_tag(series):
            reason = "otherwise, and not as a date of this series"
        elif is_other_command(recorded, method, options):
            reason = f"with other options ({recorded})"
        else:
            continue
        raise OutputError(
            f"{target} exists, but was made {reason}; choose another folder, or pass "
            "--overwrite=True to replace the series"
        )
    return made
