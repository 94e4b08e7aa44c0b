"""What a run writes if that is not every date that it was given: some of them, or periods."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

from ..engine.workspace import digest
from ..raster.info import RasterInfo
from ..raster.metadata.band_lists import with_bands
from ..raster.metadata.times import Times
from ..raster.selection import Selection
from ..raster.series import periods
from ..raster.series.cube_output import CUBE_FORMATS
from ..raster.series.dates import Series
from ..raster.series.framing import Frame, Framed
from ..raster.storage.locations import extension, last_name
from .inputs import Inputs
from .opening import is_file


def written_from(inputs: Inputs, output: str | None) -> Inputs:
    """As if the input had held just those. Its sources describe them, and are not to be read."""
    if not (schedule := inputs.schedule):
        return inputs
    if schedule.periods:
        return _of_periods(inputs, output)
    written = copy(inputs)
    written.keep(schedule.written)
    dates = [schedule.read[at] for at in schedule.written]
    written.series = inputs.series.only(dates)
    if inputs.whole:
        each = len(inputs.whole.info.bands) // len(inputs.series.dates)
        info = with_bands(
            inputs.whole.info, [date * each + at for date in dates for at in range(each)]
        )
        masks = len(info.bands) if info.masks > 1 else info.masks
        written.whole = _described(inputs.whole, replace(info, masks=masks))
    return written


def _of_periods(inputs: Inputs, output: str | None) -> Inputs:
    assert inputs.schedule
    written, series, spans = copy(inputs), inputs.series, inputs.schedule.periods
    like, bounds = inputs.chosen[inputs.likeliest], inputs.info.bounds
    info = periods.undated(
        like.info, inputs.windows[inputs.likeliest], bounds, [x.info for x in inputs.chosen]
    )
    written.chosen = [_described(like, periods.covering(info, x)) for x in spans]
    written.windows = [bounds] * len(spans)
    written.dates = [Framed(x, Frame(x.info, bounds), bounds) for x in written.chosen]
    sources = sorted(
        repr((last_name(x.name), y))
        for x, y in zip(series.dates, series.times.moments, strict=True)
    )
    new = Series(
        series.name,
        written.chosen,
        Times.of([start for start, _ in spans]),
        made_from=digest(repr(sources)),
    )
    written.whole = None
    if series.cube and (output is None or extension(output) in CUBE_FORMATS):
        cube, left_out = periods.as_cube_of(series.cube, spans)
        note = f"Left out what describes single dates: {', '.join(left_out)}."
        written.series, written.notes = (
            replace(new, cube=cube),
            inputs.notes + (note,) * bool(left_out),
        )
    elif output and not is_file(output):
        written.series = replace(new, file_names=[f"{start:%Y-%m-%d}.tif" for start, _ in spans])
    else:
        written.whole = _described(like, periods.as_bands(info, spans))
        written.series = replace(new, raster=written.whole if len(spans) > 1 else None)
    return written


def _described(source: Selection, info: RasterInfo) -> Selection:
    source = copy(source)
    source.info = info
    return source
