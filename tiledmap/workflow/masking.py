"""The masks that a method asks for, and the check that they leave something to go by."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.scene import Staged
from ..errors import UsageError
from ..methods.base import Reading
from ..methods.mask_option import MaskArray
from ..raster.selection import Selection
from ..raster.series.cube import Cube
from ..raster.series.dates import Series
from ..raster.series.framing import Framed
from ..raster.series.masks import Mask, masks_for, own_masks
from ..raster.series.matching import by_time, masks_in_raster
from ..raster.series.quality import Codes
from ..raster.source import ArraySource, Source


def find_masks(
    series: Series, dates: Sequence[Selection], reading: Reading
) -> tuple[Sequence[Mask | None], list[str]]:
    """One for each date, and notes on them."""
    codes, mask = Codes.of_bits(reading.mask_bits, reading.mask_values), reading.mask
    if isinstance(mask, MaskArray):
        return masks_for(series, dates, _of_array(series, mask.array), codes), []
    if mask:
        return masks_for(series, dates, mask, codes), []
    masks, notes = own_masks(dates, codes) if reading.own_mask else ([None] * len(dates), [])
    if codes and not any(masks):
        raise UsageError("--mask-values and --mask-bits say how to read a mask; give --mask too")
    return masks, notes


def _of_array(series: Series, array: Any) -> list[Source]:
    """It has the image's axes, and before them perhaps those of its dates and its bands."""
    if array.dtype.kind not in "biuf" or not 2 <= array.ndim <= 4:
        raise UsageError(
            f"the mask holds {array.dtype} in {array.ndim} axes; give numbers or booleans as "
            "(y, x), (time, y, x) or (time, band, y, x)"
        )
    if hasattr(array, "to_dataset"):
        name = "mask" if array.name in (None, *array.coords) else array.name
        cube = Cube(
            (array.astype("u1") if array.dtype == bool else array).to_dataset(name=name), "given"
        )
        dates = list(map(cube.date, range(len(cube.times.moments))))
        if all(cube.times.moments) and all(series.times.moments):
            dates = [dates[at] for at in by_time(series, cube.times.moments, "the mask")]
    elif array.ndim == 4:
        dates = list(map(ArraySource, array))
    else:
        return masks_in_raster(series, ArraySource(array if array.ndim == 3 else array[np.newaxis]))
    if len(dates) not in (1, len(series.dates)):
        raise UsageError(
            f"the mask has {len(dates)} dates, against {len(series.dates)}; give one for each"
        )
    return dates * (len(series.dates) // len(dates))


def check_trusted(dates: Sequence[Selection], staged: Sequence[Staged]) -> None:
    frames = [x.frame for x in dates if isinstance(x, Framed) and x.frame.mask]
    if len(frames) < len(dates):
        return
    for frame, date in zip(frames, staged, strict=True):
        counts = zip(frame.own.data_bands, date.valid_in_bands, strict=True)
        if any(count for band, count in counts if band not in frame.spared):
            return
    raise UsageError(
        "the mask distrusts every pixel that has data; if it holds codes, name those of cloud "
        "with --mask-values or --mask-bits, and otherwise add clear dates or give --mask=none"
    )
