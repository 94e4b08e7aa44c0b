"""The rounds of `deblur`, which seek the image x that minimises, for data y and a PSF h,

    Σ φ(D x / Δ) + λ · Σ (y - h * x)²,    φ(u) = -1 / (1 + |u|)

where D x is a clique's difference. A staged raster goes in, and a layer of restored tiles comes
out. See Geman and Reynolds, "Constrained Restoration and the Recovery of Discontinuities".
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...damage.blur.psf import margin_for
from ...engine.job import Job
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.process import one_blas_thread
from ...engine.scene import Staged
from ...geometry import TileGrid
from ...kernels.lattice import in_rounds
from ...options import for_each_band
from ...raster.info import RasterInfo
from ..base import Outcome
from ..noise_levels import sigmas_under_blur, with_estimates
from ..psf_option import load_psf
from ..survey import sample_cells, sample_scene
from . import Deblur
from .settings import band_setting, rehearse
from .solvers import Deconvolution, block_schedule

_FIRST_TEMPERATURE = 0.3


def footprint(method: Deblur, info: RasterInfo) -> Footprint:
    bands, kernel = len(info.data_bands), load_psf(method.psf)
    if method.solver == "dual":
        halo = margin_for(kernel) + max(kernel.shape) // 2
        return Footprint(halo, 20 + 40 * bands, 4 * bands, 512)
    return Footprint(_halo(kernel), 60 + 40 * bands, 16 * bands)


def _halo(kernel: np.ndarray) -> int:
    return block_schedule(kernel).halo(1) + max(kernel.shape) // 2


def run(method: Deblur, job: Job, staged: Staged) -> Outcome:
    info, kernel = staged.scene.info, load_psf(method.psf, job.note)
    cells = sample_cells(job, staged)
    found: dict[str, Any] = {}
    if method.sigma is None:
        found["sigma"] = sigmas_under_blur(job, staged, kernel)
    if method.given_options("affects_pixels").keys() <= {"psf", "sigma"}:
        sigmas = for_each_band("sigma", found.get("sigma", method.sigma), len(info.data_bands))
        with job.working("estimating"), one_blas_thread():
            sample = sample_scene(job, staged, 24)
            found |= rehearse(method, kernel, sample, sigmas, job.tiling.threads)
    if found:
        method = with_estimates(job, method, **found)
    count = len(info.data_bands)
    options = (for_each_band(name, getattr(method, name), count) for name in ("sigma", "delta"))
    bands = [
        band_setting(method, kernel, cells.values(band), sigma, delta)
        for band, (sigma, delta) in enumerate(zip(*options, strict=True))
    ]
    found["delta"] = [[stage.delta * band.level for stage in band.stages] for band in bands]
    found["lambda"] = [
        [stage.weight / band.level / band.level for stage in band.stages] for band in bands
    ]
    problem = Deconvolution(staged.scene, kernel, bands)
    state = _anneal(problem, method.sweeps, job, staged) if method.solver == "anneal" else None
    result = staged.result_layer(job)
    edges = staged.companion_layer(job) if method.edges else None
    if state:
        task = partial(problem.finish_annealing, state)
    else:
        task = partial(problem.solve_dual, method.sweeps)
    job.run("deblurring", partial(task, (result, edges)), staged.tiles)
    side_layers = {method.edges: edges} if method.edges and edges else {}
    return Outcome(result, method, found, side_layers=side_layers)


def _anneal(problem: Deconvolution, sweeps: int, job: Job, staged: Staged) -> Layer | None:
    """Each order cools linearly to almost zero, from the last one's result."""
    rows, columns = problem.reach
    grid = TileGrid(problem.lattice, staged.grid.rows + 2 * rows, staged.grid.columns + 2 * columns)
    sites, state = staged.on(grid, max(rows, columns)), None
    temperatures = np.linspace(_FIRST_TEMPERATURE, 0, sweeps, endpoint=False)
    # A block that runs far ahead of its neighbours fits their share of the data too: under the
    # 1 x 30 blur, ten sweeps a turn lost 6 dB against two.
    per_turn = int(np.clip(40 // max(rows, columns, 1), 1, 10))
    stages = range(len(problem.bands[0].stages))
    rounds = [(stage, part) for stage in stages for part in in_rounds(sweeps, per_turn)]
    for number, (stage, part) in enumerate(rounds):
        after = sites.state_layer(job, len(problem.bands), np.float32, _halo(problem.kernel))
        task = partial(problem.anneal, stage, number, temperatures[part], job.seed, state, after)
        job.run("annealing", task, sites.tiles, step=(number, len(rounds)))
        job.retire(state)
        state = after
    return state
