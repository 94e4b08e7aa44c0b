"""`clean` on a time series. `run` shows the whole of it, top to bottom."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...damage.across_dates import MOST_DATES_READ, SeriesSample, SeriesStep
from ...damage.base import NoiseModel
from ...damage.clouds.filling import step as clouds
from ...damage.diagnosis import Diagnosis
from ...damage.registry import KINDS, PARAMETERS
from ...damage.speckle import across_dates as speckle
from ...engine.job import Job
from ...engine.planning import Footprint
from ...engine.process import one_blas_thread
from ...engine.scene import Scene, Staged, StagedSeries
from ...errors import UsageError
from ...geometry import Tile, Window
from ...priors.images import band_groups
from ...raster.info import RasterInfo
from ..base import Outcome
from ..survey import CELL
from . import Clean, rounds
from .series_sample import DATES_KEPT, cell_count, choose_cells, fullest_dates, sample_series
from .series_steps import FILL_BLOCK, PIECE, Pass, apply
from .side_layers import class_bands, probability_bands, side_layers, with_variance
from .wording import doubts, stripes_summary, summary

_DATES_JUDGED = 3
_REACH = 64  # the steps of a series look about this far
# A step works on a few bands at a time, and needs these bytes for each of their samples.
_BANDS_WORKED_ON, _BYTES_TO_FILL, _BYTES_TO_DESPECKLE = 4, 12, 20
_Sampler = Callable[[StagedSeries, list[int]], SeriesSample]


def footprint(method: Clean, info: RasterInfo, dates: int) -> Footprint:
    if method.save_model:
        raise UsageError("--save-model learns from one date, and this is a series; give it one")
    alone, count = rounds.footprint(method, info), len(info.data_bands)
    groups, itemsize = band_groups(count), np.dtype(info.dtype).itemsize
    bands, read = max(x.stop - x.start for x in groups), min(dates, MOST_DATES_READ)
    worked, held = min(count, _BANDS_WORKED_ON), 5 if itemsize <= 2 else 9  # as in `Bands`
    despeckles = bool(method.kinds & {"auto", "speckle"})
    to_fill = _read_for(FILL_BLOCK, info) * (bands * held + worked * _BYTES_TO_FILL)
    to_despeckle = _read_for(PIECE, info) * worked * (held + _BYTES_TO_DESPECKLE)
    step = read * max(to_fill * method.fill, to_despeckle * despeckles)
    cells = min(cell_count(count) * CELL**2, info.bounds.snapped(CELL).area)
    sample = cells * bands * min(dates, DATES_KEPT) * (itemsize + 1)
    # A task holds the tile of each date that it writes, and each pass stores the series once more.
    memory = alone.memory + despeckles * read * info.pixel_bytes
    disk = alone.disk + len(groups) * (1 + method.fill) * info.pixel_bytes
    if method.uncertainty:
        memory += despeckles * read * count * (held - 1)
        disk += len(groups) * (1 + method.fill) * count * (held - 1)
        step = step * 3 // 2
    tile = FILL_BLOCK if method.fill else PIECE
    return Footprint(alone.halo, memory, disk, tile, _REACH, fixed=step + sample)


def _read_for(side: int, info: RasterInfo) -> int:
    """The pixels of each date that a step is given for a square of this side."""
    return min(info.height, side + 2 * _REACH) * min(info.width, side + 2 * _REACH)


def run(method: Clean, job: Job, stored: StagedSeries) -> list[Outcome]:
    order = np.argsort(stored.days, kind="stable").tolist()
    given = _in_order(stored, order)
    series = replace(given, dates=[with_variance(method, job, x) for x in given.dates])
    series, stripes = _destripe(method, job, series)
    diagnosis = _judge(method, job, series)
    probability_bands(method, diagnosis.judgements)
    sampler = partial(
        sample_series, job, choose_cells(job, series, cell_count(len(diagnosis.judgements)))
    )

    series, diagnosis = _despeckle(method, job, series, diagnosis, sampler)
    job.note(f"{len(order)} dates. {summary(diagnosis, method)}{doubts(diagnosis)}")
    series = _denoise(method, job, series, diagnosis)
    if method.fill:
        series = _fill_from_other_dates(method, job, series, diagnosis, sampler)
        series = _fill_from_around(method, job, series, diagnosis)

    counts = _count(method, job, given, series)
    found = {name: x for name, x in diagnosis.options().items() if x != getattr(method, name)}
    found |= {
        "noise": diagnosis.commonest,
        "bands": rounds.describe_bands(diagnosis),
        "stripes": stripes,
    }
    categorical = all(KINDS[x.verdict.noise].load().categorical for x in diagnosis.judgements)
    pairs = zip(given.dates, series.dates, strict=True)
    sides = [side_layers(method, diagnosis.judgements, old.scene, new.scene) for old, new in pairs]
    outcomes = [
        Outcome(staged.scene.layer, method, found, own, side_layers=side, categorical=categorical)
        for staged, own, side in zip(series.dates, counts, sides, strict=True)
    ]
    classes = class_bands(diagnosis.judgements, given.dates[0].scene.info)
    return [replace(outcomes[at], class_bands=classes) for at in np.argsort(order)]


def _in_order(series: StagedSeries, order: list[int]) -> StagedSeries:
    dates, days = [series.dates[x] for x in order], [series.days[x] for x in order]
    return StagedSeries(dates, days, [series.windows[x] for x in order])


def _destripe(
    method: Clean, job: Job, series: StagedSeries
) -> tuple[StagedSeries, list[dict[str, Any]]]:
    """Date by date, if one of the fullest dates has stripes; and what was found on that one."""
    judged = fullest_dates(series.dates, _DATES_JUDGED)
    done = {date: rounds.without_stripes(method, job, series.dates[date])[::2] for date in judged}
    stripes = [x.report for x in next((found for _, found in done.values() if found), [])]
    if not stripes:
        return series, []
    words = stripes_summary(stripes, len(series.dates[0].scene.info.data_bands))
    job.note(f"{words}Each date is destriped alone.")
    dates = [
        done[at][0] if at in done else rounds.without_stripes(method, job, x)[0]
        for at, x in enumerate(series.dates)
    ]
    return replace(series, dates=dates), stripes


def _judge(method: Clean, job: Job, series: StagedSeries) -> Diagnosis:
    """Of a few of the fullest dates, the one whose verdicts the others bear out best.

    Between equals the gentler remedies win, as haze or a storm may look like damage on one date.
    """
    judged = fullest_dates(series.dates, _DATES_JUDGED)
    found = [rounds.examine(method, job, series.dates[date])[0] for date in judged]
    verdicts = [
        [(i, x.verdict.noise, x.is_image) for i, x in enumerate(y.judgements)] for y in found
    ]
    votes = Counter(verdict for own in verdicts for verdict in own)

    def support(at: int) -> tuple[int, int]:
        harm = sum(KINDS[noise].load().strength for _, noise, _ in verdicts[at])
        return sum(votes[verdict] for verdict in verdicts[at]), -harm

    return found[max(range(len(found)), key=support)]


def _despeckle(
    method: Clean, job: Job, series: StagedSeries, diagnosis: Diagnosis, sampler: _Sampler
) -> tuple[StagedSeries, Diagnosis]:
    """Also gives the diagnosis with the looks and correlation that were measured across dates."""
    asked = NoiseModel("speckle", looks=method.looks, correlation=method.correlation)
    findings = [x for x in diagnosis.findings if x.model.kind != "speckle"]
    for finding in (x for x in diagnosis.findings if x.model.kind == "speckle"):
        for start in range(0, len(finding.bands), _BANDS_WORKED_ON):
            bands = finding.bands[start : start + _BANDS_WORKED_ON]
            model = asked.only(bands, len(diagnosis.judgements))
            sample = sampler(series, bands)
            with job.working("estimating"), one_blas_thread():
                model = speckle.measure(sample, replace(model, sar_scale=finding.model.sar_scale))
                groups = speckle.groups(sample)
            learn = partial(speckle.learn, sample, model)
            series = apply(job, series, Pass(bands, groups, learn, fills=False))
            findings.append(replace(finding, bands=bands, model=model, grid=None))
    return series, replace(diagnosis, findings=findings)


def _in_groups(bands: list[int]) -> list[list[int]]:
    return [bands[group] for group in band_groups(len(bands))] if bands else []


def _denoise(method: Clean, job: Job, series: StagedSeries, diagnosis: Diagnosis) -> StagedSeries:
    """Any other noise is measured and removed date by date."""
    kinds = [x.verdict.noise for x in diagnosis.judgements]
    kinds = ["none" if kind == "speckle" else kind for kind in kinds]
    if set(kinds) == {"none"}:
        return series
    taken = {name for kind in kinds for name in KINDS[kind].clean or ()}
    given: dict[str, Any] = {name: getattr(method, name) for name in PARAMETERS if name in taken}
    alone = Clean(noise=tuple(kinds), psf=method.psf, stripes="none", **given)
    job.note("That noise is measured on each date, and removed from it alone.")
    return replace(series, dates=[_restored_alone(alone, job, x) for x in series.dates])


def _restored_alone(method: Clean, job: Job, staged: Staged) -> Staged:
    if not staged.valid_samples:
        return staged
    with job.muted():
        return replace(staged, scene=rounds.restore(method, job, staged)[0])


def _fill_from_other_dates(
    method: Clean, job: Job, series: StagedSeries, diagnosis: Diagnosis, sampler: _Sampler
) -> StagedSeries:
    images = [band for band, x in enumerate(diagnosis.judgements) if x.is_image]
    classes = class_bands(diagnosis.judgements, series.dates[0].scene.info)
    for categorical in (False, True):
        alike = [band for band in images if (band in classes) == categorical]
        for bands in _in_groups(alike):
            sample = sampler(series, bands)
            groups = [[date] for date in _with_gaps(series, bands)]
            learn = partial(_learn_fill, sample, method, categorical)
            series = apply(job, series, Pass(bands, groups, learn, fills=True))
    return series


def _learn_fill(
    sample: SeriesSample, method: Clean, categorical: bool, dates: list[int]
) -> SeriesStep | None:
    return clouds.learn_fill(
        sample, dates[0], method.max_days, categorical, bool(method.uncertainty)
    )


def _with_gaps(series: StagedSeries, bands: list[int]) -> list[int]:
    pairs = enumerate(zip(series.dates, series.windows, strict=True))
    return [at for at, (x, own) in pairs if any(x.valid_in_bands[b] < own.area for b in bands)]


def _fill_from_around(
    method: Clean, job: Job, series: StagedSeries, diagnosis: Diagnosis
) -> StagedSeries:
    """What no other date has is filled as in a single image, if the gap is small enough."""
    alone, dates = Clean(noise="none", fill=True, max_gap=method.max_gap), list(series.dates)
    images = [band for band, x in enumerate(diagnosis.judgements) if x.is_image]
    for date in _with_gaps(series, images):
        if any(dates[date].valid_in_bands[band] for band in images):
            dates[date] = _restored_alone(alone, job, dates[date])
    return replace(series, dates=dates)


@dataclass(frozen=True)
class _Comparison:
    date: int
    tile: Tile
    extent: Window
    before: Scene
    after: Scene

    def __str__(self) -> str:
        return f"{self.date}-{self.tile}"

    def counts(self) -> list[int]:
        """The samples changed, filled and flagged."""
        before, after = (x.read(self.tile.window & self.extent) for x in (self.before, self.after))
        filled, flagged = after.valid & ~before.valid, before.flagged
        return [before.count_changed(after.planes), int(filled.sum()), int(flagged.sum())]


def _count(
    method: Clean, job: Job, given: StagedSeries, done: StagedSeries
) -> list[dict[str, int]]:
    """Each date's counts. What was filled, and what was not, is also told."""
    items = [
        _Comparison(date, tile, extent, old.scene, new.scene)
        for date, (old, new, extent) in enumerate(
            zip(given.dates, done.dates, given.windows, strict=True)
        )
        for tile in (new.tiles if new.scene.layer is not old.scene.layer else ())
        if (tile.window & extent).area
    ]
    sums = np.zeros((len(given.dates), 3), int)
    for item, counts in zip(items, job.run("restoring", _Comparison.counts, items), strict=True):
        sums[item.date] += counts
    rows = []
    for staged, extent, (changed, filled, flags) in zip(
        given.dates, given.windows, sums.tolist(), strict=True
    ):
        missing = extent.area * len(staged.scene.info.data_bands) - staged.valid_samples - flags
        gaps = {"samples_filled": filled, "samples_left_unfilled": missing - filled}
        rows.append({"samples_changed": changed} | (gaps if method.fill else {}))
    if method.fill:
        job.note(_fill_summary(rows, method.max_days))
    return rows


def _fill_summary(rows: list[dict[str, int]], max_days: float | None) -> str:
    filled, left = (
        sum(x[key] for x in rows) for key in ("samples_filled", "samples_left_unfilled")
    )
    if not (filled or left):
        return "There is nothing to fill; mark the clouds with --mask, or the gaps with --nodata."
    reach = "" if max_days is None else f" within {max_days:g} days (see --max-days)"
    rest = f" Left {left:,} as they were, which no other date{reach} can supply."
    return f"Filled {filled:,} samples." + rest * bool(left)
