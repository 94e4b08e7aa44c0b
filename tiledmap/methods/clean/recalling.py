"""Using a saved model. Stripes and coarse grids have a place, which differs between rasters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...damage.registry import PARAMETERS
from ...damage.resolution import OnCoarseGrid, aligned_grid
from ...engine.job import Job
from ...engine.scene import Scene, Staged
from ...errors import UsageError
from ...priors.images import Cells
from ...raster.provenance import fingerprint
from ..survey import sample_cells
from . import Clean
from .restorer import Restorer
from .saved.file import load_model
from .saved.model import Model
from .side_layers import probability_bands
from .stages.stripe_search import destripe_like, removed
from .wording import band_names

_CELLS_TO_ALIGN = 24


def fingerprint_of(scene: Scene) -> str:
    return fingerprint(scene.info, scene.layer.read, None, scene.layer.grid)


def recall(method: Clean, job: Job, staged: Staged) -> tuple[Staged, Model, Clean]:
    """The scene without stripes, the model as it applies to that, and the method as used."""
    assert method.model
    model = load_model(method.model)
    probability_bands(method, model.judgements)
    job.note(f"Using the saved model. {model.summary}")
    used = replace(method, **{name: model.used[name] for name in ("noise", *PARAMETERS)})
    return *_placed(model, job, staged), used


def _placed(model: Model, job: Job, staged: Staged) -> tuple[Staged, Model]:
    has_grids = any(isinstance(step, OnCoarseGrid) for x in model.restorers for step in x.steps)
    if not (staged.tiles and (model.destripers or has_grids)):
        return staged, model
    if fingerprint_of(staged.scene) == model.fingerprint:
        return removed(job, staged, model.destripers), model
    if model.destripers:
        job.note("Stripes belong to one raster, so this one's own are measured.")
        staged, found = destripe_like(model.estimates["stripes"], job, staged)
        model = replace(model, estimates=model.estimates | {"stripes": [x.report for x in found]})
    if has_grids:
        with job.working("estimating"):
            cells = sample_cells(job, staged, _CELLS_TO_ALIGN)
            model = replace(model, restorers=[_aligned(job, x, cells) for x in model.restorers])
    return staged, model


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
