"""The stage that fills the gaps of each date of a series from the other dates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from ....damage.across_dates import MOST_DATES_READ
from ....damage.clouds.filling.step import BLOCK, learn_fill, strides
from ....damage.roles import Role
from ....engine.planning import Footprint
from ....geometry import Window
from ....priors.images import band_groups
from ....raster.info import RasterInfo
from ...survey import encoding_of
from .. import Clean
from ..series_sample import REACH, pixels_read, sample_bytes, sample_series
from ..stack import Stack
from ..stage import Finding, Stage, Step

_BANDS_WORKED_ON, _WORKING_BYTES = 4, 12  # the latter for each of their samples


class FillFromDates(Stage):
    def footprint(self, options: Clean, info: RasterInfo, dates: int) -> Footprint | None:
        if dates == 1 or not options.fill:
            return None
        count, held = len(info.data_bands), 5 if np.dtype(info.dtype).itemsize <= 2 else 9
        bands = max(x.stop - x.start for x in band_groups(count))
        each = bands * held + min(count, _BANDS_WORKED_ON) * _WORKING_BYTES  # `held` as in `Bands`
        fixed = min(dates, MOST_DATES_READ) * pixels_read(BLOCK, info) * each
        return Footprint(
            0, 0, 2 * info.pixel_bytes, BLOCK, REACH, fixed + sample_bytes(info, dates)
        )

    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        if not (stack.is_series and options.fill) or stack.periods:
            return
        groups = list(groups_to_fill(stack))
        wanted = [stack.with_gaps(bands) for bands, _ in groups]
        # A place that none of a date's guides show is filled in a further pass, from dates that
        # an earlier one filled. Those would carry it beyond --max-days.
        for stride in [1] if options.max_days is not None else strides(len(stack.dates)):
            steps = []
            for (bands, categorical), dates in compress(zip(groups, wanted, strict=True), wanted):
                sample = sample_series(stack, bands)
                how = options.max_days, categorical, bool(options.uncertainty), stride
                for date in dates:
                    learn = partial(learn_fill, sample, date, *how)
                    gaps = partial(within, stack.extents[date])
                    steps.append(Step(bands, [date], learn=learn, gaps=gaps, side=BLOCK))
            yield [Finding("gaps", steps=steps)]
            wanted = [_lagging(stack, bands) for bands, _ in groups]
            if not any(wanted):
                return


def _lagging(stack: Stack, bands: list[int]) -> list[int]:
    """The dates with gaps that some other date does not have."""
    valid = np.array([staged.valid_in_bands for staged in stack.dates])[:, bands]
    return [date for date in stack.with_gaps(bands) if (valid[date] < valid.max(axis=0)).any()]


def groups_to_fill(stack: Stack) -> Iterator[tuple[list[int], bool]]:
    """A few bands of one sort at a time, and whether they are classes."""
    restored = [band for band, x in enumerate(stack.judgements) if x.is_image]
    said = enumerate(encoding_of(stack.info).bands)
    measured = [at for at, x in said if x.role == Role.MEASUREMENT and at not in restored]
    classes = stack.class_bands
    for categorical in (False, True):
        for bands in (restored, measured):
            if alike := [band for band in bands if (band in classes) == categorical]:
                yield from ((alike[group], categorical) for group in band_groups(len(alike)))


def within(extent: Window, window: Window) -> np.ndarray:
    """A date is not made up beyond the edges of its own raster."""
    gaps, part = np.zeros(window.shape, bool), window & extent
    if part.area:
        gaps[part.inside(window)] = True
    return gaps
