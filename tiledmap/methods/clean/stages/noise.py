"""The stage for noise: each band's damage is judged, measured and undone, as `damage` knows it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from ....damage.base import NoiseModel
from ....damage.blur.psf import margin_for
from ....damage.checking import objection_to
from ....damage.diagnosis import Diagnosis, diagnose
from ....damage.gaps import has_narrow_gaps
from ....damage.judging import Views
from ....damage.registry import KINDS, PARAMETERS
from ....damage.remedies import Measured
from ....damage.resolution import OnCoarseGrid, aligned_grid
from ....damage.sample import SceneSample
from ....damage.speckle import likeliest_scales
from ....damage.spectra.survey import LEAST_BANDS
from ....engine.job import Job
from ....engine.planning import Footprint
from ....engine.scene import Staged
from ....errors import UsageError
from ....options import for_each_band
from ....priors.images import Cells, band_groups
from ....raster.info import RasterInfo
from ...psf_option import load_psf
from ...survey import CELL, encoding_of, sample_cells
from .. import Clean
from ..saved.model import Model, Restorer
from ..side_layers import probability_bands
from ..stack import Stack, in_batches
from ..stage import Finding, Stage
from ..wording import (
    GAPS_HINT,
    advice,
    band_names,
    doubts,
    dropped_remedy,
    summary,
    unlikely_scale,
    unsuited_model,
)
from .noise_across_dates import across_dates, footprint_across_dates

HALO = 81  # repairing and then denoising reach this far at the most
_USUAL_REACH = 28  # all but repairing, which is so slow that reading more hardly shows
_SPECTRUM_REACH, _SPECTRUM_BYTES = 14, 8
_IN_DECIBELS = ("db", "display")
_CELLS_TO_CHECK = 4
_CELLS_TO_ALIGN = 24


@dataclass(frozen=True)
class Learned:
    diagnosis: Diagnosis
    has_gaps: bool
    restorers: list[Restorer]
    dropped: str = ""  # on the remedies that failed their check


def learn(
    given: NoiseModel, remedy: bool, job: Job, staged: Staged, sample: SceneSample
) -> Learned:
    """What the sample shows, and if `remedy` is set, what undoes that."""

    @cache
    def wider(factor: int) -> Cells:
        return sample_cells(job, staged, max(96 // factor, 1), CELL * factor)

    views, spared, dropped = Views(sample, wider), set[int](), list[str]()
    asked = for_each_band("noise", given.noise, len(sample.cells.pixels))
    unasked = {band for band, name in enumerate(asked) if name == "auto" and given.is_open}
    if given.sar_scale:
        _check_signs(given.sar_scale, sample)
        seen = likeliest_scales(sample)
        if not any((x in _IN_DECIBELS) == (given.sar_scale in _IN_DECIBELS) for x in seen):
            dropped.append(unlikely_scale(given.sar_scale, seen[0]))
    while True:
        diagnosis, remedies = diagnose(views, given, spared)
        # Even if it is not to be applied, a remedy must be learned to be checked.
        remedies = [x for x in remedies if remedy or (x.describe() and unasked & set(x.bands))]
        groups = [(x, group) for x in remedies for group in range(len(x.groups))]
        learn_group = partial(_learn_group, sample, unasked - spared, groups)
        learned = job.compute("estimating", learn_group, len(groups))
        failed = [(x, y, why) for (x, _), (y, why) in zip(groups, learned, strict=True) if why]
        if not failed:
            restorers = [x for x, _ in learned if remedy and (x.steps or x.fill)]
            has_gaps = has_narrow_gaps(sample.cells.valid)
            return Learned(diagnosis, has_gaps, restorers, " ".join(dropped) or diagnosis.remark)
        for measured, restorer, why in failed:
            bands = [x for x in restorer.bands if diagnosis.judgements[x].verdict.noise != "none"]
            dropped.append(dropped_remedy(measured.model.kind, bands, len(asked), why))
            spared.update(restorer.bands)


def _check_signs(scale: str, sample: SceneSample) -> None:
    if scale in _IN_DECIBELS:
        return
    bands = enumerate(sample.encoding.bands)
    signs = [sample.cells.values(at) * x.scale + x.offset < 0 for at, x in bands]
    if all(len(x) and x.mean() > 0.9 for x in signs):
        raise UsageError(f"nearly all values are negative, as no {scale} is; give --sar-scale db")


def _learn_group(
    sample: SceneSample, unasked: set[int], groups: list[tuple[Measured, int]], index: int
) -> tuple[Restorer, str]:
    """With the objection to it, if nobody asked for it."""
    measured, group = groups[index]
    restorer = Restorer.of(measured.bands[measured.groups[group]], measured.learn(group))
    if not unasked >= set(restorer.bands):
        return restorer, ""
    return restorer, objection_to(restorer.steps, sample.cells.only(restorer.bands))


def working_bytes(info: RasterInfo) -> float:
    """For each pixel of a tile."""
    count = len(info.data_bands)
    group = max(bands.stop - bands.start for bands in band_groups(count))
    memory = 20 + (52 if encoding_of(info).has_bits else 76) * group + 2 * count
    return max(memory, _SPECTRUM_BYTES * count * (count >= LEAST_BANDS))  # it is restored whole


@dataclass(frozen=True)
class Noise(Stage):
    remedy: bool = True  # or else it only says what it finds

    def footprint(self, options: Clean, info: RasterInfo, dates: int) -> Footprint:
        for name in options.kinds - {"auto"}:
            KINDS[name].load().check(encoding_of(info), restoring=True)
        usual = _SPECTRUM_REACH if len(info.data_bands) >= LEAST_BANDS else _USUAL_REACH
        overlap = None if options.kinds & {"bitflip", "impulse"} else usual
        alone = Footprint(HALO, working_bytes(info), info.pixel_bytes, overlap=overlap)
        if options.psf:  # blocks are whole, so a task may hold a ring of them around its tile
            alone |= Footprint(max(HALO, margin_for(load_psf(options.psf))), 1.5 * alone.memory)
        return alone if dates == 1 else alone | footprint_across_dates(options, info, dates)

    def examine(self, stack: Stack, options: Clean) -> Iterator[list[Finding]]:
        parameters = {name: getattr(options, name) for name in PARAMETERS}
        psf = load_psf(options.psf, stack.job.note) if options.psf else None
        given = NoiseModel(
            options.noise, **parameters, psf=psf, max_gap=options.max_gap * options.fill
        )
        look = partial(learn, given, self.remedy and not stack.is_series)
        learned = _borne_out(list(stack.look(dict.fromkeys(stack.fullest_dates(), look)).values()))
        diagnosis = learned.diagnosis
        stack.judgements, stack.restorers = diagnosis.judgements, learned.restorers
        probability_bands(options, stack.judgements)
        if stack.is_series:
            diagnosis = yield from across_dates(stack, given, diagnosis)
        yield [
            Finding("noise", learned.dropped),
            _finding(stack, options, diagnosis, learned.restorers),
        ]
        if stack.is_series:
            yield from _date_by_date(stack, given, diagnosis)
        elif learned.has_gaps and not (options.fill or options.mask):
            yield [Finding("gaps", advice=GAPS_HINT)]

    def recall(self, stack: Stack, options: Clean, model: Model) -> Iterator[list[Finding]]:
        stack.judgements, restorers = model.judgements, model.restorers
        probability_bands(options, model.judgements)
        stack.job.note(f"Using the saved model. {model.summary}")
        has_grids = any(isinstance(step, OnCoarseGrid) for x in restorers for step in x.steps)
        if has_grids and stack.dates[0].tiles and stack.take_fingerprint() != model.fingerprint:
            (cells,) = stack.estimate(
                [partial(sample_cells, staged=stack.dates[0], count=_CELLS_TO_ALIGN)]
            )
            restorers = [_aligned(stack.job, x, cells) for x in restorers]
        stack.restorers, suited = restorers, _suited(stack, model, restorers)
        steps = [x.step(0) for x in suited]
        found = {name: x for name, x in model.estimates.items() if name != "stripes"}
        yield [
            Finding("noise", "", steps, found, {x: model.used[x] for x in ("noise", *PARAMETERS)})
        ]


def _suited(stack: Stack, model: Model, restorers: list[Restorer]) -> list[Restorer]:
    """A model is checked against each raster but its own. One for labels counts as asked for."""
    restorers = [x for x in restorers if x.steps]
    checked = [x for x in restorers if not model.judgements[x.bands[0]].categorical]
    is_read = bool(checked and stack.dates[0].tiles and stack.is_stored)  # a lazy array is not
    if not is_read or stack.take_fingerprint() == model.fingerprint:
        return restorers
    (objections,) = stack.estimate([partial(_objections, stack.dates[0], checked)])
    failed = [(x, why) for x, why in zip(checked, objections, strict=True) if why]
    for restorer, why in failed:
        stack.job.note(unsuited_model(restorer.bands, why))
    return [x for x in restorers if not any(x is y for y, _ in failed)]


def _objections(staged: Staged, restorers: list[Restorer], job: Job) -> list[str]:
    cells = sample_cells(job, staged, _CELLS_TO_CHECK)
    return [objection_to(x.steps, cells.only(x.bands)) for x in restorers]


def _borne_out(found: Sequence[Learned]) -> Learned:
    """Of a few dates, the one whose verdicts the others bear out best.

    Between equals the gentler remedies win, as haze or a storm may look like damage on one date.
    """
    judged = (enumerate(x.diagnosis.judgements) for x in found)
    verdicts = [[(band, x.verdict.noise, x.is_image) for band, x in own] for own in judged]
    votes = Counter(verdict for own in verdicts for verdict in own)

    def support(at: int) -> tuple[int, int]:
        harm = sum(KINDS[noise].load().strength for _, noise, _ in verdicts[at])
        return sum(votes[verdict] for verdict in verdicts[at]), -harm

    return found[max(range(len(found)), key=support)]


def _finding(
    stack: Stack, options: Clean, diagnosis: Diagnosis, restorers: list[Restorer]
) -> Finding:
    # The options of kinds that no band turned out to have are dropped.
    found: dict[str, Any] = dict.fromkeys(PARAMETERS) | diagnosis.options()
    given = {x: getattr(options, x) for x in PARAMETERS if getattr(options, x) is not None}
    found |= {name: value for name, value in given.items() if found[name] is not None}
    words, doubt, hint = summary(diagnosis, options), doubts(diagnosis), ""
    if stack.is_series:
        new = {name: x for name, x in diagnosis.options().items() if x != getattr(options, name)}
        new["noise"], words = diagnosis.commonest, f"{len(stack.dates)} dates. {words}"
    else:
        earlier = {name: x for finding in stack.findings for name, x in finding.options.items()}
        used = replace(options, **earlier | found)
        new = {name: x for name, x in used.option_values().items() if x != getattr(options, name)}
        new = {
            k: diagnosis.commonest if k == "noise" else x for k, x in new.items() if k != "stripes"
        }
        hint = advice(used, options, bool(doubt))
    steps = [x.step(0) for x in restorers if x.steps]
    return Finding(
        "noise", words, steps, new | {"bands": diagnosis.describe_bands()}, found, doubt, hint
    )


def _date_by_date(stack: Stack, given: NoiseModel, diagnosis: Diagnosis) -> Iterator[list[Finding]]:
    """Noise that other dates cannot help with."""
    kinds = [x.verdict.noise for x in diagnosis.judgements]
    kinds = ["none" if KINDS[kind].across_dates else kind for kind in kinds]
    if set(kinds) == {"none"}:
        return
    taken = {name for kind in kinds for name in KINDS[kind].clean or ()}
    dropped: dict[str, Any] = dict.fromkeys(set(PARAMETERS) - taken)
    noise = tuple(kinds) if len(kinds) > 1 else kinds[0]
    look = partial(learn, replace(given, noise=noise, max_gap=0, **dropped), True)
    yield [Finding("noise", "That noise is measured on each date, and removed from it alone.")]
    for dates in in_batches([at for at, x in enumerate(stack.dates) if x.valid_samples]):
        learned = stack.look(dict.fromkeys(dates, look)).items()
        yield [Finding("noise", steps=[x.step(at) for at, own in learned for x in own.restorers])]


def _aligned(job: Job, restorer: Restorer, cells: Cells) -> Restorer:
    """A chip may be cut anywhere within a coarse pixel."""
    steps: list[Any] = []
    for step in restorer.steps:
        if not isinstance(step, OnCoarseGrid):
            steps.append(step)
            continue
        bands, factor = band_names(restorer.bands), step.grid.factor
        try:
            grid = aligned_grid(step.grid, cells.only(restorer.bands))
        except ValueError:
            raise UsageError(
                f"the model is for {bands} enlarged {factor} times, which does not hold for the "
                "raster; save a model from a raster like it, or drop --model"
            ) from None
        if grid:
            steps.append(replace(step, grid=grid))
        else:
            job.note(f"Too little data shows where the coarse pixels lie; copying {bands}.")
    return replace(restorer, steps=steps)
