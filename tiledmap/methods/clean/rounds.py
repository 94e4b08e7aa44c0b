"""The one round of `clean`: learn from the sample, then apply that to every tile."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial, reduce
from operator import or_
from typing import Any

import numpy as np

from ...damage.base import NoiseModel
from ...damage.blur.psf import margin_for
from ...damage.diagnosis import Diagnosis, diagnose
from ...damage.gaps import FindGaps, has_narrow_gaps, margin_for_gaps, wide_gaps
from ...damage.judging import Views
from ...damage.registry import KINDS, PARAMETERS
from ...engine.job import Job, total
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.process import one_blas_thread
from ...engine.scene import Scene, Staged
from ...geometry import Tile
from ...priors.images import Cells, band_groups
from ...raster.info import RasterInfo
from ...raster.patch import Patch
from ..base import Outcome
from ..psf_option import load_psf
from ..survey import CELL, encoding_of, sample_cells, sample_scene
from . import Clean
from .restorer import Restorer
from .wording import GAPS_HINT, advice, doubts, gaps_summary, summary

_HALO = 72  # repairing and then denoising reach this far at the most
_USUAL_REACH = 28  # all but repairing, which is so slow that reading more hardly shows


def footprint(method: Clean, info: RasterInfo) -> Footprint:
    count, encoding = len(info.data_bands), encoding_of(info)
    for name in method.kinds - {"auto"}:
        KINDS[name].load().check(encoding, restoring=True)
    group = max(bands.stop - bands.start for bands in band_groups(count))
    memory = 20 + (52 if encoding.has_bits else 76) * group + 2 * count
    if not (method.psf or method.fill):
        repairs = method.kinds & {"bitflip", "impulse"}
        return Footprint(_HALO, memory, overlap=None if repairs else _USUAL_REACH)
    # Blocks are whole, so a task may hold a ring of them around its tile.
    halo = margin_for(load_psf(method.psf)) if method.psf else 0
    halo += (FindGaps(method.max_gap).reach + margin_for_gaps(method.max_gap)) * method.fill
    return Footprint(max(_HALO, halo), 1.5 * memory)


def examine(method: Clean, job: Job, staged: Staged) -> tuple[Diagnosis, Clean]:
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
        diagnosis = diagnose(Views(sample_scene(job, staged), wider), model)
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


def _learn(method: Clean, job: Job, staged: Staged) -> tuple[list[Restorer], Clean, dict[str, Any]]:
    """Also gives the method as it is used, and the estimates."""
    diagnosis, used = examine(method, job, staged)
    doubt = doubts(diagnosis)
    job.note(summary(diagnosis, method) + doubt + advice(used, method, bool(doubt)))
    if not method.fill and has_narrow_gaps(diagnosis.sample.cells.valid):
        job.note(GAPS_HINT)
    tasks = [(x, group) for x in diagnosis.remedies for group in range(len(x.groups))]

    def learn(index: int) -> Restorer:
        finding, group = tasks[index]
        return Restorer(finding.bands[finding.groups[group]], finding.learn(group))

    with one_blas_thread():
        restorers = job.compute_here("estimating", learn, len(tasks))
    found = {k: value for k, value in used.option_values().items() if value != getattr(method, k)}
    found |= {"noise": diagnosis.commonest} if "noise" in found else {}
    return [x for x in restorers if x.steps], used, found | {"bands": describe_bands(diagnosis)}


def run(method: Clean, job: Job, staged: Staged) -> Outcome:
    (restorers, used, found), info = _learn(method, job, staged), staged.scene.info
    result, changed, filled, narrow, flags = staged.scene.layer, 0, 0, 0, 0
    if staged.tiles and restorers:
        result = staged.result_layer(job)
        task = partial(_clean_tile, staged.scene, restorers, method.max_gap * method.fill, result)
        changed, filled, narrow, flags = total(job.run("restoring", task, staged.tiles))
    counts = {"samples_changed": changed}
    if method.fill:
        missing = info.bounds.area * len(info.data_bands) - staged.valid_samples - flags
        counts |= {
            "samples_filled": filled,
            "samples_left_in_wide_gaps": missing - filled - narrow,
            "samples_left_at_edges": narrow,
        }
        job.note(gaps_summary(filled, missing - filled - narrow, narrow, method.max_gap))
    categorical = all(KINDS[name].load().categorical for name in used.kinds)
    return Outcome(result, used, found, counts, categorical=categorical)


def _clean_tile(
    scene: Scene, restorers: list[Restorer], widest_gap: int, target: Layer, tile: Tile
) -> list[int]:
    """Counts the samples changed, filled, left missing though not in a wide gap, and flagged."""
    bounds = scene.info.bounds
    around = tile.window.grown(widest_gap) & bounds
    patch = scene.read(
        reduce(or_, (restorer.windows(tile.window, bounds)[0] for restorer in restorers), around)
    )
    core = patch.cropped(tile.window)
    values, known = list(core.pixels), core.valid.copy()
    for restorer in restorers:
        data = restorer(patch, tile.window)
        for band, (restored, valid) in zip(restorer.bands, data, strict=True):
            values[band], known[band] = restored, valid
    planes = core.with_values(values, known & ~core.valid if widest_gap else None)
    target.write(tile, planes)
    counts: list[Any] = [core.count_changed(planes), 0, 0, 0]
    if widest_gap:
        known = Patch(scene.info, tile.window, planes).valid
        wide = wide_gaps(patch.cropped(around).valid, widest_gap)[tile.window.inside(around)]
        missing = ~known & ~core.flagged  # a flag is not a gap
        counts[1:] = np.count_nonzero(known & ~core.valid), np.count_nonzero(missing & ~wide)
        counts.append(np.count_nonzero(core.flagged))
    return counts
