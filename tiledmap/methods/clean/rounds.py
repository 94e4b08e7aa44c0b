"""The one round of `clean`: learn from the sample, then apply that to every tile."""

from __future__ import annotations

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from ...engine.job import Job, total
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.scene import Scene, Staged
from ...engine.survey import sample_cells
from ...errors import UsageError
from ...geometry import Tile
from ...options import for_each_band
from ...raster.info import RasterInfo
from ...raster.patch import storable
from ..base import Outcome
from . import Clean
from .outliers import has_bits
from .recognition import Treatment
from .sheets import Sheet, Step, band_groups
from .wording import summary

_HALO = 72  # repairing and then denoising reach this far at the most


def footprint(method: Clean, info: RasterInfo) -> Footprint:
    count = len(info.data_bands)
    if method.noise == "bitflip" and not has_bits(info):
        raise UsageError(
            f"--noise bitflip needs 8- or 16-bit integers, not {info.dtype}; try impulse"
        )
    for name in ("sigma", "gain", "offset", "looks"):
        for_each_band(name, getattr(method, name), count)
    group = max(bands.stop - bands.start for bands in band_groups(count))
    return Footprint(_HALO, 20 + (52 if has_bits(info) else 76) * group + 2 * count)


def diagnose(method: Clean, job: Job, staged: Staged) -> Treatment:
    with job.working("estimating"):
        cells = sample_cells(job, staged)
        # How BLAS rounds depends on its threads, which differ from one process to the next.
        with threadpool_limits(1):
            return Treatment(method, staged.scene.info, cells, job.seed).recognise()


def run(method: Clean, job: Job, staged: Staged) -> Outcome:
    treatment = diagnose(method, job, staged)
    used = treatment.method
    job.note(f"{summary(used)} To repeat or adjust: {used._flags()}")
    with threadpool_limits(1):
        steps = job.compute_here("learning", treatment.learn, len(treatment.groups))
    plans = list(zip(treatment.groups, steps, strict=True))
    found = {
        name: value for name, value in used._values().items() if value != getattr(method, name)
    }
    del treatment  # and with it the sample
    if not any(steps) or not staged.tiles:
        return Outcome(staged.scene.layer, used, found, {"samples_changed": 0})
    result = staged.result_layer(job)
    changed = total(
        job.run("restoring", partial(_clean_tile, staged.scene, plans, result), staged.tiles)
    )
    return Outcome(
        result, used, found, {"samples_changed": changed}, categorical=used.noise == "labels"
    )


def _clean_tile(
    scene: Scene, plans: list[tuple[slice, list[Step]]], target: Layer, tile: Tile
) -> int:
    reach = max(sum(step.reach for step in steps) for _, steps in plans)
    patch = scene.read(tile.window.grown(reach) & scene.info.bounds)
    core, inside = patch.cropped(tile.window), tile.window.inside(patch.window)
    values = np.empty_like(core.pixels)
    for bands, steps in plans:
        sheet = Sheet.of(patch.pixels[bands], patch.valid[bands])
        for step in steps:
            sheet = step(sheet)
        values[bands] = storable(sheet.values[inside], scene.info) if steps else core.pixels[bands]
    planes = core.with_values(values)
    target.write(tile, planes)
    return int(np.count_nonzero((values != core.pixels) & core.valid))
