"""β_P, by trying values of it on the sample."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...engine.executor import map_here
from ...engine.job import Job
from ...kernels import sites
from ...kernels.lattice import Lattice, random_key
from ...kernels.simd import aligned
from ...options import rounded
from ...priors.images import Cells
from ...priors.labels import ClassModel
from ..rehearsal import NOISIER, Trial, descend, stacked, whole
from . import SITE_SAMPLERS
from .band_model import BandModel

USUAL = 1.3
_FACTORS = (0.5, 0.7, 0.85, 1.0, 1.15, USUAL, 1.6, 2.0, 2.6, 3.5)  # of the critical β
_SWEEPS, _BURN_IN = 80, 30
Score = Callable[[float], float]


def critical_beta(levels: int) -> float:
    return math.log(1 + math.sqrt(levels))


def least_risk_beta(
    job: Job, cells: Cells, models: list[BandModel], rate: float | None, sigmas: tuple[float, ...]
) -> float:
    """For wrong labels at a `rate`, or else for Gaussian noise."""

    def score_of(band: int) -> Score:
        if rate:
            return _label_score(cells, band, models[band], rate, job.seed)
        return _level_score(cells, band, models[band], sigmas[band], job.seed)

    def error(factor: float) -> float:
        return float(sum(map_here(threads, lambda score: score(factor * critical), scores)))

    bands = [i for i, model in enumerate(models) if len(model.labels) > 1 and cells.valid[i].any()]
    threads = job.tiling.threads
    scores = map_here(threads, score_of, bands)
    critical = critical_beta(max(2, *(len(model.labels) for model in models)))
    (factor,) = descend(error, [_FACTORS], [USUAL])
    return rounded(factor * critical)


def _label_score(cells: Cells, band: int, model: BandModel, rate: float, seed: int) -> Score:
    """The labels that the learned prior of `clean` gives stand in for the truth."""
    data, valid = stacked(cells.pixels[band]), stacked(cells.valid[band])
    start, examples = ClassModel.start(data, valid, np.random.default_rng(seed))
    truth = start.at_rate(rate).fitted(examples)(data, valid)
    return lambda beta: float(np.sum((_commonest(data, valid, model, beta, seed) != truth)[valid]))


def _level_score(cells: Cells, band: int, model: BandModel, sigma: float, seed: int) -> Score:
    trial, energy = Trial.of(cells, band, sigma, seed), model.energy
    noisier = replace(model, energy=energy._replace(weight=energy.weight / NOISIER**2))
    return lambda beta: trial.score(
        energy.gain * _commonest(trial.data, trial.valid, noisier, beta, seed)
    )


def _commonest(
    data: np.ndarray, valid: np.ndarray, model: BandModel, beta: float, seed: int
) -> np.ndarray:
    """A short Gibbs chain's estimate."""
    lattice, gibbs = Lattice(whole(data), whole(data), _SWEEPS), SITE_SAMPLERS.index("gibbs")
    observed = lattice.split(model.observed(data, valid), np.nan)
    held = lattice.split(model.start(data), 0)
    values = sites.levels_of(held, observed, model.levels, aligned(held.shape, np.float32))
    posterior = observed, model.levels, model.energy._replace(beta=beta)
    counts = np.zeros((len(model.labels), 4, *lattice.core_shape), np.uint8)
    for sweep, turns in enumerate(lattice.turns):
        key = random_key(seed, sweep)
        sites.sweep_labels(
            values, held, *posterior, gibbs, key, turns, lattice.frame, lattice.frame
        )
        if sweep >= _BURN_IN:
            sites.tally(held, lattice.core_corner, counts)
    return model.labels[lattice.join_core(counts.argmax(axis=0))]


def sigma_around_levels(values: np.ndarray, count: int, sigma: float) -> float:
    """Noise that is small against the step of 1 between levels shows in the distance from them.

    That is surer than `sigma`, measured from roughness, which takes fine regions for noise.
    """
    distances = np.square(values[:: len(values) // 20_000 + 1, None] - np.arange(count))
    variance, shares = sigma**2, np.full(count, 1 / count)
    for _ in range(40):  # EM for a mixture with a component at each level
        chances = shares * np.exp((distances.min(axis=1)[:, None] - distances) / (2 * variance))
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
        shares = chances.mean(axis=0)
        variance = max(float((chances * distances).sum(axis=1).mean()), 1e-4)
    return rounded(math.sqrt(variance)) if 0.02**2 < variance < 0.45**2 else sigma
