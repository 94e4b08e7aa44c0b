"""The one round of `clean`: learn from the sample, then apply that to every tile."""

from __future__ import annotations

from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np

from ...engine.job import Job, total
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.scene import Scene, Staged
from ...engine.survey import sample_cells
from ...errors import UsageError
from ...geometry import Tile
from ...models.psf import margin_for
from ...process import one_blas_thread
from ...raster.info import RasterInfo
from ...raster.patch import Patch
from ..base import Outcome
from ..shared.blur import load_psf
from ..shared.sheets import band_groups
from . import Clean
from .filling import FindGaps, has_narrow_gaps, margin_for_gaps, wide_gaps
from .outliers import has_bits
from .recipes import Recipe
from .treatment import Treatment
from .wording import GAPS_HINT, advice, gaps_summary, summary

_HALO = 72  # repairing and then denoising reach this far at the most
_USUAL_REACH = 28  # all but repairing, which is so slow that reading more hardly shows


def footprint(method: Clean, info: RasterInfo) -> Footprint:
    count = len(info.data_bands)
    if method.noise == "bitflip" and not has_bits(info):
        raise UsageError(
            f"--noise=bitflip needs 8- or 16-bit integers, not {info.dtype}; try impulse"
        )
    group = max(bands.stop - bands.start for bands in band_groups(count))
    memory = 20 + (52 if has_bits(info) else 76) * group + 2 * count
    if not (method.psf or method.fill):
        repairs = method.noise in ("bitflip", "impulse")
        return Footprint(_HALO, memory, overlap=None if repairs else _USUAL_REACH)
    # Blocks are whole, so a task may hold a ring of them around its tile.
    halo = margin_for(load_psf(method.psf)) if method.psf else 0
    halo += (FindGaps(method.max_gap).reach + margin_for_gaps(method.max_gap)) * method.fill
    return Footprint(max(_HALO, halo), 1.5 * memory)


def diagnose(method: Clean, job: Job, staged: Staged) -> Treatment:
    kernel = load_psf(method.psf, job.note) if method.psf else None
    with job.working("estimating"):
        cells = sample_cells(job, staged)
        with one_blas_thread():
            return Treatment(method, staged.scene.info, cells, job.seed, kernel)


def run(method: Clean, job: Job, staged: Staged) -> Outcome:
    treatment, info = diagnose(method, job, staged), staged.scene.info
    used = treatment.method
    job.note(summary(used, method) + advice(used, method))
    if not method.fill and has_narrow_gaps(treatment.evidence.cells.valid):
        job.note(GAPS_HINT)
    with one_blas_thread():
        recipes = job.compute_here("estimating", treatment.learn, len(treatment.groups))
    del treatment  # and with it the sample
    result, changed, filled, narrow, flags = staged.scene.layer, 0, 0, 0, 0
    if staged.tiles and any(recipe.steps for recipe in recipes):
        result = staged.result_layer(job)
        task = partial(_clean_tile, staged.scene, recipes, method.max_gap * method.fill, result)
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
    found = {
        name: value for name, value in used._values().items() if value != getattr(method, name)
    }
    return Outcome(result, used, found, counts, categorical=used.noise == "labels")


def _clean_tile(
    scene: Scene, recipes: list[Recipe], widest_gap: int, target: Layer, tile: Tile
) -> list[int]:
    """Counts the samples changed, filled, left missing though not in a wide gap, and flagged."""
    bounds = scene.info.bounds
    around = tile.window.grown(widest_gap) & bounds
    patch = scene.read(
        reduce(or_, (recipe.windows(tile.window, bounds)[0] for recipe in recipes), around)
    )
    core = patch.cropped(tile.window)
    values, known = list(core.pixels), core.valid.copy()
    for recipe in recipes:
        if recipe.steps:
            sheet = recipe(patch, tile.window)
            values[recipe.bands], known[recipe.bands] = sheet.values, sheet.valid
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
