"""The rounds of `clean`: learn from the sample, apply that to every tile, and fill holes."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ...damage.base import NoiseModel
from ...damage.blur.psf import margin_for
from ...damage.diagnosis import Diagnosis, diagnose
from ...damage.gaps import has_narrow_gaps
from ...damage.gaps.holes import reach_of_bodies
from ...damage.judging import Views
from ...damage.registry import KINDS, PARAMETERS
from ...damage.sample import SceneSample
from ...damage.spectra.survey import LEAST_BANDS
from ...engine.job import Job
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.process import one_blas_thread
from ...engine.scene import Scene, Staged
from ...priors.images import Cells, band_groups, working_type
from ...raster.info import RasterInfo
from ..base import Outcome
from ..psf_option import load_psf
from ..survey import CELL, encoding_of, sample_cells, sample_scene
from . import Clean
from .filling import fill_holes
from .recalling import fingerprint_of, recall
from .restorer import Restorer, restore_tiles
from .saved.file import encode_model, load_model
from .saved.model import Model, check_raster, settled_options
from .side_layers import class_bands, probability_bands, side_layers, with_variance
from .stages.stripe_search import Found, destripe
from .wording import GAPS_HINT, advice, doubts, gaps_summary, stripes_summary, summary

_HALO = 81  # repairing and then denoising reach this far at the most
_USUAL_REACH = 28  # all but repairing, which is so slow that reading more hardly shows
_SPECTRUM_REACH, _SPECTRUM_BYTES = 14, 8
_FILLING_BYTES = 16  # for each sample


def footprint(method: Clean, info: RasterInfo) -> Footprint:
    if method.model:
        check_raster(model := load_model(method.model), info, method.model)
        method = model.as_options(method)
    plain = _plain_footprint(method, info)
    if not method.uncertainty:
        return plain
    # The variance is held as it was given, as it is being worked out, and as it will be written.
    variance = len(info.data_bands) * np.dtype(working_type(np.dtype(info.dtype))).itemsize
    memory, disk = plain.memory + 5 * variance, plain.disk + (1 + method.fill) * variance
    return replace(plain, memory=memory, disk=disk)


def _plain_footprint(method: Clean, info: RasterInfo) -> Footprint:
    count, encoding = len(info.data_bands), encoding_of(info)
    for name in method.kinds - {"auto"}:
        KINDS[name].load().check(encoding, restoring=True)
    group = max(bands.stop - bands.start for bands in band_groups(count))
    memory = 20 + (52 if encoding.has_bits else 76) * group + 2 * count
    if count >= LEAST_BANDS:  # a spectrum is restored whole
        memory = max(memory, _SPECTRUM_BYTES * count)
    if not (method.psf or method.fill):
        repairs = method.kinds & {"bitflip", "impulse"}
        usual = _SPECTRUM_REACH if count >= LEAST_BANDS else _USUAL_REACH
        return Footprint(_HALO, memory, info.pixel_bytes, overlap=None if repairs else usual)
    # Blocks are whole, so a task may hold a ring of them around its tile.
    halo = margin_for(load_psf(method.psf)) if method.psf else 0
    halo = max(_HALO, halo, reach_of_bodies(method.max_gap) * method.fill)
    # Filling stores a second result, the numbers of the holes and perhaps a pyramid.
    disk = info.pixel_bytes + (info.pixel_bytes + _FILLING_BYTES * count) * method.fill
    return Footprint(halo, 1.5 * memory, disk)


def without_stripes(
    method: Clean, job: Job, staged: Staged
) -> tuple[Staged, SceneSample, list[Found]]:
    """`--noise none` is a way to copy pixels exactly, so by default it leaves stripes too."""
    default = "none" if method.noise == "none" else "auto"
    return destripe(default if method.stripes is None else method.stripes, job, staged)


def examine(
    method: Clean, job: Job, staged: Staged, sample: SceneSample | None = None
) -> tuple[Diagnosis, Clean]:
    """What the sample shows, and the method with those estimates as its options."""
    given = {
        name: getattr(method, name) for name in PARAMETERS if getattr(method, name) is not None
    }
    psf = load_psf(method.psf, job.note) if method.psf else None
    model = NoiseModel(method.noise, **given, psf=psf, max_gap=method.max_gap * method.fill)

    @cache
    def wider(factor: int) -> Cells:
        return sample_cells(job, staged, max(96 // factor, 1), CELL * factor)

    with job.working("estimating"), one_blas_thread():
        diagnosis = diagnose(Views(sample or sample_scene(job, staged), wider), model)
    # The options of kinds that no band turned out to have are dropped.
    found: dict[str, Any] = dict.fromkeys(PARAMETERS) | diagnosis.options()
    kept = {name: value for name, value in given.items() if found[name] is not None}
    return diagnosis, replace(method, **found | kept)


def describe_bands(diagnosis: Diagnosis) -> list[dict[str, Any]]:
    """Each band's verdict and parameters, as reports and `estimate --json` give them."""
    rows = zip(diagnosis.judgements, diagnosis.parameters_by_band(), strict=True)
    return [
        {
            "band": band,
            "noise": x.verdict.noise,
            "confidence": round(x.verdict.confidence, 3),
            "runner_up": x.verdict.runner_up,
            "is_image": x.is_image,
            "enlarged_by": x.grid.factor if x.grid else 1,
        }
        | parameters
        for band, (x, parameters) in enumerate(rows, 1)
    ]


def _learn(method: Clean, staged: Staged, job: Job) -> tuple[Staged, Model, Clean]:
    """The scene without stripes, what restores that, and the method as used."""
    own = (
        fingerprint_of(staged.scene)
        if isinstance(staged.scene.layer, Layer) or method.save_model
        else ""
    )
    staged, sample, lines = without_stripes(method, job, staged)
    model, used = job.delegate(partial(_fit, method, staged, sample, lines))
    return staged, replace(model, fingerprint=own), used


def _fit(
    method: Clean, staged: Staged, sample: SceneSample, lines: list[Found], job: Job
) -> tuple[Model, Clean]:
    stripes = [x.report for x in lines]
    diagnosis, used = examine(method, job, staged, sample)
    probability_bands(method, diagnosis.judgements)
    used = replace(used, stripes="auto") if stripes and used.stripes is None else used
    doubt = doubts(diagnosis)
    words = stripes_summary(stripes, len(diagnosis.judgements)) + summary(diagnosis, method)
    job.note(words + doubt + advice(used, method, bool(doubt)))
    if not method.fill and has_narrow_gaps(diagnosis.sample.cells.valid):
        job.note(GAPS_HINT)
    tasks = [(x, group) for x in diagnosis.remedies for group in range(len(x.groups))]

    def learn(index: int) -> Restorer:
        finding, group = tasks[index]
        return Restorer.of(finding.bands[finding.groups[group]], finding.learn(group))

    with one_blas_thread():
        restorers = job.compute_here("estimating", learn, len(tasks))
    found = {k: value for k, value in used.option_values().items() if value != getattr(method, k)}
    found |= {"noise": diagnosis.commonest} if "noise" in found else {}
    found |= {"bands": describe_bands(diagnosis), "stripes": stripes}
    model = Model(
        encoding=sample.encoding,
        shape=staged.grid.bounds.shape,
        asked=settled_options(method),
        used=settled_options(used),
        max_gap=method.max_gap * method.fill,
        judgements=diagnosis.judgements,
        destripers=[x.restorer for x in lines],
        restorers=[x for x in restorers if x.steps or x.fill],
        estimates=found,
        summary=words,
    )
    return model, used


def run(method: Clean, job: Job, staged: Staged) -> Outcome:
    return restore(method, job, with_variance(method, job, staged))[1]


def restore(method: Clean, job: Job, staged: Staged) -> tuple[Scene, Outcome]:
    """The result has a variance if the staged scene has one."""
    given = staged.scene
    if method.model:
        staged, model, used = recall(method, job, staged)
    else:
        staged, model, used = job.delegate(partial(_learn, method, staged))
    restorers, found = model.restorers, model.estimates
    result, changed = staged.scene, 0
    cleaners, before = [x for x in restorers if x.steps], given if found["stripes"] else None
    if staged.tiles and (cleaners or before):
        result, changed = restore_tiles(job, "restoring", staged, cleaners, given=before)
    counts = {"samples_changed": changed}
    if max_gap := model.gap_to_fill(method):
        filled = fill_holes(job, replace(staged, scene=result), restorers, max_gap)
        result, counts = filled.scene, counts | filled.counts
        job.note(gaps_summary(filled, max_gap))
    categorical = all(KINDS[name].load().categorical for name in used.kinds)
    sides = side_layers(method, model.judgements, given, result)
    outcome = Outcome(result.layer, used, found, counts, side_layers=sides, categorical=categorical)
    outcome = replace(outcome, class_bands=class_bands(model.judgements, given.info))
    outcome = replace(outcome, fingerprint="" if method.model else model.fingerprint)
    if method.save_model:
        content = encode_model(model)
        outcome = replace(outcome, documents={method.save_model: content})
    return result, outcome
