"""The stage that finds clouds, haze and shadow in a series, and takes their validity away."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ....damage.across_dates import SeriesSample
from ....damage.clouds.finding.optics import is_cloud_layer, is_optical
from ....damage.clouds.finding.scenery import Scenery
from ....damage.roles import MEASURED, Role, bands_with, is_radar
from ....damage.sample import SceneSample
from ....engine.job import Job
from ....engine.planning import Footprint
from ....engine.scene import Staged
from ....errors import UsageError
from ....raster.info import RasterInfo
from ....raster.metadata.cf_place import pixel_metres
from ...survey import encoding_of
from .. import Clean
from ..series_sample import REACH, sample_series
from ..stack import Stack
from ..stage import Finding, Stage
from ..wording import clouds_summary
from .cloud_states import (
    BLOCK_CELLS,
    CONTEXT,
    MARGIN_CELLS,
    RUN,
    Unmasked,
    cloud_mask,
    distrusting,
    search,
)

_CELL_BYTES = 110  # for each date
_LEAST_DATES = 3  # of two that differ, either may be the cloudy one
_MOST_BANDS = 16  # among which the finder chooses


class Clouds(Stage):
    def footprint(self, options: Clean, info: RasterInfo, dates: int) -> Footprint | None:
        if dates == 1 and (options.clouds == "find" or options.cloud_mask):
            raise UsageError(
                "clouds are found by comparing dates, and this is one; give --series=True and "
                "several, or drop --clouds and --cloud-mask"
            )
        if dates == 1 or not options.looks_for_clouds:
            return None
        cells = min((BLOCK_CELLS + 2 * MARGIN_CELLS) ** 2, info.bounds.area / 4)
        fixed = cells * (min(dates, RUN + 2 * CONTEXT) * _CELL_BYTES + 16 * 4 * info.pixel_bytes)
        return Footprint(0, 0, overlap=REACH, fixed=fixed)

    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        if not stack.is_series:
            return
        states = None
        if options.looks_for_clouds and (searched := _bands_to_search(stack, options)):
            bands, measured = searched
            tiles = list(stack.job.grid)  # one that is masked whole counts as empty
            dates = [replace(x, scene=Unmasked(x.scene).scene, tiles=tiles) for x in stack.dates]
            sample = sample_series(stack, bands, dates)
            (scenery,) = stack.estimate([partial(_learn, sample, pixel_metres(stack.info.place))])
            if scenery:
                states, counts, lost = search(
                    stack, scenery, [bands[at] for at in scenery.bands], measured
                )
                said = encoding_of(stack.info).bands
                units = [scenery.unit / abs(said[x].scale or 1) * (x in bands) for x in measured]
                for date, x in enumerate(counts):
                    if any(lost[date]) or (x["in_doubt"] and options.uncertainty):
                        stack.dates[date] = distrusting(
                            stack.dates[date], states, date, measured, units, lost[date]
                        )
                rows = list(map(_as_reported, stack.names, counts))
                rows = [rows[at] for at in sorted(stack.wanted)] or rows
                words = clouds_summary(rows, options)
                yield [Finding("clouds", words, (), {"clouds": rows})]
        names = list(filter(None, [options.cloud_mask, options.picture if states else None]))
        for date, given in enumerate(stack.given if names else ()):
            mask = cloud_mask(given.scene, stack.extents[date], states, date)
            stack.side_layers[date] |= dict.fromkeys(names, mask)


def _as_reported(name: str, counts: dict[str, int]) -> dict[str, Any]:
    """As shares of the pixels that the date has. What was found lies outside the given mask."""
    shares = {
        x: counts[x] / max(counts["pixels"], 1) for x in ("masked", "cloud", "shadow", "margin")
    }
    shares["kept"] = bool(counts["pixels"]) - sum(shares.values())
    return {"date": name, "pixels": counts["pixels"]} | {
        k: round(x, 4) + 0.0 for k, x in shares.items()
    }


def optical_bands(info: RasterInfo) -> list[bool | None]:
    """None for those of which nothing says."""
    said = zip(encoding_of(info).bands, info.data_bands, strict=True)
    return [is_optical(x, info.bands[at].unit, info.bands[at].colour) for x, at in said]


def _bands_to_search(stack: Stack, options: Clean) -> tuple[list[int], list[int]] | None:
    """Those that may show cloud, and all that it spoils. None if there is no cause to look."""
    said, optical = encoding_of(stack.info).bands, optical_bands(stack.info)
    is_told = options.clouds == "find"
    is_implied = bool(options.how_to_read().mask) or any(map(is_cloud_layer, said))
    named = [at for at, x in enumerate(optical) if x]
    bands = named or [at for at, x in enumerate(optical) if is_told or (is_implied and x is None)]
    if not bands or (options.kinds & {"speckle", "labels", "probabilities"} and not is_told):
        if None in optical and not bands:
            stack.job.note(
                "Nothing says that the bands are optical; --clouds find looks for clouds."
            )
        return None
    if sum(bool(x.valid_samples) for x in stack.dates) < _LEAST_DATES:
        stack.job.note(f"Clouds are not looked for, as that takes {_LEAST_DATES} dates with data.")
        return None
    # Thick cloud may look like anything, so one date that shows an image is enough.
    look = partial(_what_bands_are, not (named or is_told))
    seen = stack.look(dict.fromkeys(stack.fullest_dates(), look)).values()
    images, measured = ({band for own in seen for band in own[at]} for at in range(2))
    bands = [x for x in bands if x in images] or [x for x in bands if x in measured and is_told]
    return (bands[:: -(-len(bands) // _MOST_BANDS)], sorted(measured)) if bands else None


def _what_bands_are(
    may_be_radar: bool, job: Job, staged: Staged, sample: SceneSample
) -> tuple[list[int], list[int]]:
    """The optical images, and all that a detector measured."""
    images = [
        x
        for x in bands_with(sample, Role.IMAGE, Role.SPECTRUM)
        if not (may_be_radar and is_radar(sample, x))
    ]
    return images, bands_with(sample, *MEASURED)


def _learn(sample: SeriesSample, metres: float | None, job: Job) -> Scenery | None:
    return Scenery.learn(sample, metres)
