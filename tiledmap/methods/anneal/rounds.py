"""The rounds of `anneal`, which seek the image f of least energy for the data g:

    U(f) = Σ (f - g)² / 2σ² - h · Σ max(1 - |fᵢ - fⱼ| / d, 0),    over 8-neighbours i and j

A staged raster goes in, and a layer of restored tiles comes out. The chain ("Algorithm A") runs on
real numbers in units of σ, and integers are rounded at the end.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.executor import map_here
from ...engine.job import Job
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.scene import Scene, Staged
from ...geometry import Tile
from ...kernels.lattice import TILE, Lattice, halo_for, in_rounds, random_key
from ...kernels.sites import Annealer, sweep_values
from ...options import for_each_band, rounded
from ...priors.images import centre_of
from ...raster.info import RasterInfo
from ..base import Outcome
from ..noise_levels import gaussian_sigmas, with_estimates
from ..rehearsal import NOISIER, Trial, cell_count, descend, whole
from ..survey import Cells, sample_cells
from . import Anneal

SWEEPS_PER_ROUND = 80
HALO = halo_for(SWEEPS_PER_ROUND)
_WIDTHS = (2, 3, 4.5, 7, 11)  # d / σ
_SLOPES = (0.02, 0.04, 0.07, 0.1, 0.14, 0.2, 0.27, 0.36, 0.48, 0.64, 0.85, 1.1)  # h over that width


@dataclass(frozen=True)
class BandChain:
    centre: float
    sigma: float
    model: Annealer

    def scaled(self, pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.subtract(pixels, self.centre, dtype=_exact(pixels))
            values /= self.sigma
        # What is too large to square in float32 is no noise, and is left as it is.
        np.copyto(values, np.nan, where=~(valid & (values < 1e15) & (values > -1e15)))
        return values.astype(np.float32, copy=False)


def _exact(pixels: np.ndarray) -> np.dtype:
    return np.result_type(pixels, np.float32)


def footprint(method: Anneal, info: RasterInfo) -> Footprint:
    bands = len(info.data_bands)
    return Footprint(HALO, 28 + 18 * bands, 12 * bands, TILE)


def run(method: Anneal, job: Job, staged: Staged) -> Outcome:
    info = staged.scene.info
    found: dict[str, Any] = {}
    if method.sigma is None:
        found["sigma"] = gaussian_sigmas(job, staged)
    if method.given_options("affects_pixels").keys() <= {"sigma"}:
        found |= _rehearse(replace(method, **found), job, staged)
    if found:
        method = with_estimates(job, method, **found)
    # One cell gives a centre that keeps float32 precise; only the uniform generator needs a range.
    cells = sample_cells(job, staged, 96 if method.generator == "uniform" else 1)
    chains = [_band_chain(method, cells, band) for band in range(len(info.data_bands))]
    temperatures = _temperatures(method)
    rounds, state = in_rounds(len(temperatures), SWEEPS_PER_ROUND), None
    for number, sweeps in enumerate(rounds):
        is_last = sweeps is rounds[-1]
        if is_last:
            target = staged.result_layer(job)
        else:
            target = staged.state_layer(job, len(chains), np.float32, HALO)
        steps = dict(zip(sweeps, temperatures[sweeps.start : sweeps.stop], strict=True))
        task = partial(_anneal_tile, staged.scene, chains, steps, job.seed, state, target, is_last)
        job.run("annealing", task, staged.tiles, step=(number, len(rounds)))
        job.retire(state)
        state = target
    return Outcome(target, method, found, {"sweeps": len(temperatures)})


def _temperatures(method: Anneal) -> np.ndarray:
    return np.repeat(method.t_start * method.cooling ** np.arange(method._steps()), method.sweeps)


def _rehearse(method: Anneal, job: Job, staged: Staged) -> dict[str, Any]:
    """The width and the depth that leave the least error in the sample."""
    sigmas = for_each_band("sigma", method.sigma, len(staged.scene.info.data_bands))
    if not any(sigmas):
        return {}
    schedule = dict(enumerate(_temperatures(method)))

    cells = sample_cells(job, staged, cell_count(48, len(sigmas)))
    trials = {band: Trial.of(cells, band, x, job.seed) for band, x in enumerate(sigmas) if x}

    def score(band: int, width: float, slope: float) -> float:
        trial, model = trials[band], Annealer(1.0, 0.0, 0.0, float(width), width * slope)
        chain = BandChain(centre_of(cells.values(band)), NOISIER * sigmas[band], model)
        lattice = Lattice(whole(trial.data), whole(trial.data), len(schedule))
        data = chain.scaled(trial.data, trial.valid)
        result = _cool(chain, lattice, data, data, schedule, job.seed, band)
        return trial.score(chain.centre + chain.sigma * result.astype(float))

    def error(*point: float) -> float:
        return float(sum(map_here(job.tiling.threads, lambda x: score(x, *point), list(trials))))

    with job.working("estimating"):
        width, slope = descend(error, (_WIDTHS, _SLOPES), (4.5, 0.2))
    # Coarser rounding would make the result depend on the unit of the pixels.
    widths = tuple(float(f"{width * sigma:.12g}") or 1.0 for sigma in sigmas)
    return {"width": widths, "depth": rounded(width * slope)}


def _cool(
    chain: BandChain,
    lattice: Lattice,
    data: np.ndarray,
    start: np.ndarray,
    temperatures: dict[int, float],
    seed: int,
    band: int,
) -> np.ndarray:
    observed, current = lattice.split(data, np.nan), lattice.split(start, np.nan)
    for turns, (sweep, temperature) in zip(lattice.turns, temperatures.items(), strict=True):
        key = random_key(seed, band, sweep)
        sweep_values(current, observed, chain.model, temperature, key, turns, lattice.frame)
    return lattice.join(current)


def _band_chain(method: Anneal, cells: Cells, band: int) -> BandChain | None:
    """Set up one band's chain, or give None if the band has no noise."""
    sigma, spread, width = (
        for_each_band(name, getattr(method, name), len(cells.pixels))[band]
        for name in ("sigma", "generator_sigma", "width")
    )
    if not sigma:
        return None
    values = cells.values(band).astype(float)
    low, centre, high = map(float, np.quantile(values, (0, 0.5, 1)) if len(values) else (0, 0, 0))
    spread = 0.0 if method.generator == "uniform" else (spread or sigma) / sigma
    limits = (low - centre) / sigma - 3, (high - centre) / sigma + 3
    depth = 0.6 if method.depth is None else method.depth
    annealer = Annealer(spread, *limits, (width or 3 * sigma) / sigma, depth)
    return BandChain(centre, sigma, annealer)


def _anneal_tile(
    scene: Scene,
    chains: list[BandChain | None],
    temperatures: dict[int, float],
    seed: int,
    state: Layer | None,
    target: Layer,
    is_last: bool,
    tile: Tile,
) -> None:
    lattice = Lattice(tile.window, scene.info.bounds, len(temperatures))
    patch = scene.read(lattice.window)
    before = None if state is None else state.read(lattice.window)
    changes = np.zeros((len(chains), *tile.window.shape), np.float32)
    for band, chain in enumerate(chains):
        if chain is None:
            continue
        data = chain.scaled(patch.pixels[band], patch.valid[band])
        start = data if before is None else data + before[band]
        result = _cool(chain, lattice, data, start, temperatures, seed, band)
        core_data = data[tile.window.inside(lattice.window)]
        np.subtract(result, core_data, out=changes[band])
    if is_last:
        core = patch.cropped(tile.window)
        sigmas = np.array([chain.sigma if chain else 0 for chain in chains], _exact(core.pixels))
        np.copyto(changes, 0, where=np.isnan(changes))
        changes = core.with_values(core.pixels + changes * sigmas[:, None, None])
    target.write(tile, changes)
