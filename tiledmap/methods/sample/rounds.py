"""The rounds of `sample`, which draw labels θ from the posterior given the data x:

    p(θ | x) ∝ exp(-β_L · F(θ, x) - β_P · E(θ)),    F from the likelihood and E from the prior

A staged raster goes in. Out come each pixel's commonest label (MPM), that nearest its mean (TPM),
or the state of least energy (MAP). See Murthy, Janani and Priya, "Bayesian Restoration of Digital
Images Employing Markov Chain Monte Carlo".
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...engine.job import Job, total
from ...engine.layer import Layer
from ...engine.planning import Footprint
from ...engine.scene import Staged
from ...errors import UsageError
from ...geometry import Tile, TileGrid
from ...kernels.lattice import TILE, in_rounds
from ...kernels.sites import ENERGY_UNIT
from ...raster.info import RasterInfo
from ..base import Outcome
from . import CLUSTER_SAMPLERS, Sample
from .band_model import BandModel
from .chain import HALO, Chain, Stores, round_length
from .posterior import settle

_SEARCH_SWEEPS = 30
_USUAL_LEVELS = 4  # memory is planned for this many; with more, the rounds run on smaller tiles


def _pixel_bytes(bands: int, levels: int) -> int:
    """`levels` is summed over the bands. Counts are held thrice: read, decoded and encoded."""
    return 36 + 4 * bands + 7 * levels


def footprint(method: Sample, info: RasterInfo) -> Footprint:
    bands = len(info.data_bands)
    if method.levels and method.levels - 1 > info.limits[1]:
        raise UsageError(f"the raster cannot store level {method.levels - 1}; lower --levels")
    return Footprint(HALO, _pixel_bytes(bands, _USUAL_LEVELS * bands), 20 * bands, TILE)


@dataclass(frozen=True)
class Best:
    """The state of least energy so far: a stored one, and the sweeps that lead on from it."""

    energy: float = math.inf
    state: Layer | None = None
    sweeps: range = range(0)


def run(method: Sample, job: Job, staged: Staged) -> Outcome:
    method, models, found = settle(method, job, staged)
    levels = sum(len(model.labels) for model in models)
    counting = method.estimator != "map" or method.uncertainty is not None
    side = math.isqrt(job.tiling.task_bytes // _pixel_bytes(len(models), levels * counting))
    if side**2 < job.grid.rows * job.grid.columns:
        staged = staged.on(TileGrid.square(staged.grid.bounds, max(side, 16)))
    chain = Chain(staged.scene, models, method.sampler, job.seed, method.burn_in or 0)
    rounds = _plan_rounds(method, chain) if staged.tiles else []
    count_type = np.min_scalar_type(method.sweeps)  # bytes store twice as fast, where they suffice
    stores, best = Stores(), [Best()] * len(models)
    history: list[float] = []
    for number, (mover, sweeps) in enumerate(rounds):
        counts = counting and mover is chain and sweeps.stop > chain.first_counted
        state = staged.state_layer(job, len(models), np.uint8, HALO)
        after = Stores(state, staged.state_layer(job, levels, count_type) if counts else None)
        task = partial(mover.advance, sweeps, stores, after)
        energies = total(job.run("sampling", task, staged.tiles, step=(number, len(rounds))))
        first, last = (sum(band[end] for band in energies) * ENERGY_UNIT for end in (0, -1))
        history += [last] if history else [first, last]
        earlier = {stores.state, *(record.state for record in best)}
        if method.estimator == "map":
            by_band = zip(best, energies, strict=True)
            best = [_better(*pair, sweeps, stores, after) for pair in by_band]
        job.retire(stores.counts, *earlier - {record.state for record in best})
        stores = after
    is_map = method.estimator == "map"
    states = [_replay(job, staged, chain, record) for record in best] if is_map else []
    result = staged.result_layer(job)
    doubt = staged.companion_layer(job) if method.uncertainty else None
    finish = partial(_finish, chain, method, states, stores.counts, result, doubt)
    changed = sum(job.run("choosing levels", finish, staged.tiles))
    if not changed:
        job.note("No pixel changed; raise --rate, --sigma or --beta-prior to smooth more.")
    found["energy_by_round"] = history
    if states and rounds:
        found["least_energy"] = sum(record.energy for record in best) * ENERGY_UNIT
    sides = {method.uncertainty: doubt} if method.uncertainty and doubt else {}
    changes, diagnostics = {"samples_changed": changed}, {"rounds": len(rounds)}
    return Outcome(result, method, found, changes, diagnostics, sides, categorical=True)


def _plan_rounds(method: Sample, chain: Chain) -> list[tuple[Chain, range]]:
    """As in the paper, the chain may start from a greedy search's result.

    From the data, cluster moves take hundreds of sweeps to undo lone errors, and a large raster
    never passes through a state as good as the search's.
    """
    rounds = [(chain, sweeps) for sweeps in in_rounds(method.sweeps, round_length(chain.sampler))]
    needs_search = chain.sampler in CLUSTER_SAMPLERS or method.estimator == "map"
    if needs_search and chain.sampler != "greedy":
        return [(replace(chain, sampler="greedy"), range(_SEARCH_SWEEPS)), *rounds]
    return rounds


def _better(best: Best, energies: list[int], sweeps: range, before: Stores, after: Stores) -> Best:
    """Bands are independent chains, so each keeps its own best."""
    least = min(energies)
    if energies[-1] == least <= best.energy:
        return Best(least, after.state)
    if least < best.energy:
        return Best(least, before.state, sweeps[: energies.index(least)])
    return best


def _replay(job: Job, staged: Staged, chain: Chain, best: Best) -> Layer | None:
    """Only the whole raster's energy tells the best sweep, and by then the tiles have moved on."""
    if not best.sweeps:
        return best.state
    state = staged.state_layer(job, len(chain.models), np.uint8)
    task = partial(chain.advance, best.sweeps, Stores(best.state), Stores(state))
    job.run("returning to the best state", task, staged.tiles)
    return state


def _finish(
    chain: Chain,
    method: Sample,
    states: list[Layer | None],
    counted: Layer | None,
    result: Layer,
    doubt: Layer | None,
    tile: Tile,
) -> int:
    patch = chain.scene.read(tile.window)
    all_counts = chain.counts(counted, tile.window) if counted else []
    values, doubts = [], []
    for band, model in enumerate(chain.models):
        if method.estimator == "map":
            chosen = chain.indices(states[band], patch)[band]
        elif method.estimator == "mpm":
            chosen = _commonest(all_counts[band])
        else:
            chosen = model.nearest(_mean(model.labels, all_counts[band]))
        values.append(model.labels[chosen])
        if doubt:
            doubts.append(_uncertainty(model, all_counts[band], chosen, method.likelihood))
    planes = patch.with_values(values)
    result.write(tile, planes)
    if doubt:
        doubt.write(tile, np.where(patch.valid, doubts, np.nan))
    return patch.count_changed(planes)


def _commonest(counts: np.ndarray) -> np.ndarray:
    """This equals argmax over the first axis, which NumPy computes slowly."""
    most, chosen = counts[0].copy(), np.zeros(counts.shape[1:], np.uint8)
    for index, count in enumerate(counts[1:], 1):
        np.maximum(chosen, (count > most).view(np.uint8) * np.uint8(index), out=chosen)
        np.maximum(most, count, out=most)
    return chosen


def _mean(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sum(map(np.multiply, values.astype(float), counts)) / np.maximum(counts.sum(axis=0), 1)


def _uncertainty(
    model: BandModel, counts: np.ndarray, chosen: np.ndarray, likelihood: str
) -> np.ndarray:
    if likelihood == "hamming":
        times_chosen = np.take_along_axis(counts, chosen[None], 0)[0]
        return 1 - times_chosen / np.maximum(counts.sum(axis=0), 1)
    values = model.labels - model.labels.mean()
    return np.sqrt(np.maximum(_mean(values**2, counts) - _mean(values, counts) ** 2, 0))
