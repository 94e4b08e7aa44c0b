"""The likelihoods and priors of labelled images, which every sampler shares."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import inline
from .simd import log, splat, where

HAMMING, GAUSSIAN, POISSON, KULLBACK_LEIBLER = range(4)


class Posterior(NamedTuple):
    """The energy β_L · F + β_P · E of Murthy, Janani and Priya."""

    likelihood: int
    weight: float  # β_L, over 2σ² if Gaussian
    gain: float
    offset: float
    beta: float  # β_P
    sharpness: float  # Geman and McClure's C; 0 stands for Potts


@inline
def data_cost(model: Posterior, level: Any, seen: Any) -> Any:
    """0 where the level explains the observation best."""
    if model.likelihood == HAMMING:
        return where(level == seen, 0.0, splat(np.float32(model.weight)))
    if model.likelihood == GAUSSIAN:
        error = seen - level * model.gain
        return error * error * model.weight
    mean = level + model.offset
    if model.likelihood == POISSON:
        return (mean - seen - seen * log(mean / max(seen, 1e-20))) * model.weight
    return (level - seen) * log(mean / (seen + model.offset)) * model.weight


@inline
def likeness(model: Posterior, level: Any, other: Any) -> Any:
    if model.sharpness == 0:
        return where(level == other, splat(np.float32(1)), 0.0)
    gap = level - other
    return where(other == other, 1.0 / (gap * gap * model.sharpness + 1.0), 0.0)


@inline
def local_energy(model: Posterior, level: Any, seen: Any, around: Any) -> Any:
    alike = likeness(model, level, around[0]) + likeness(model, level, around[1])
    alike += likeness(model, level, around[2]) + likeness(model, level, around[3])
    return data_cost(model, level, seen) - alike * model.beta
