"""Impulses: samples that are replaced by a value which has nothing to do with the scene.

    p(y | x) = (1 - rate) · δ(y - x) + rate · q(y)

q mixes values drawn evenly from the band's range with its two extremes, salt and pepper.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.channels import undo_impulses
from .base import Block, NoiseModel, percent
from .outliers import Outliers
from .outliers.calm_ground import Count, count_impulses
from .outliers.repair import Channel, Units, run_channel


class Impulses(Outliers):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        random, shape = block.random(), block.values.shape
        hit = random.random(shape) < (model.rate or 0.0)
        return np.where(hit, random.uniform(*block.span, shape), block.values)

    @cached_property
    def count(self) -> Count:
        return count_impulses(self.calm)

    def weigh(self) -> np.ndarray:
        return self.sample.log_odds["impulse"]

    def channel(self, units: Units, span: tuple[float, ...], rate: float) -> Channel:
        return ImpulseChannel(units, self.count.split(rate), span)

    def describe(self, model: NoiseModel) -> str:
        return f"impulses in {percent(model.rate)} of the samples"


class SaltAndPepper(Impulses):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        random, shape = block.random(), block.values.shape
        hit = random.random(shape) < (model.rate or 0.0)
        extremes = block.encoding.limits if block.encoding.is_integer else block.span
        return np.where(hit, random.choice(extremes, shape), block.values)


@dataclass(frozen=True)
class ImpulseChannel:
    units: Units
    rates: tuple[float, float, float]  # of random values, of pepper, and of salt
    span: tuple[float, ...]  # the two ends of the random values; then pepper and salt themselves

    ghost_share = 0.0  # an impulse is no copy of anything

    def without_ghosts(self, observed: np.ndarray) -> np.ndarray:
        return observed

    @property
    def wild_share(self) -> float:
        return sum(self.rates)

    def posterior(self, *observed_mean_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, span = (np.array(x, np.float32) for x in (self.rates, self.span))
        return run_channel(undo_impulses, observed_mean_scale, rates, span)
