"""Wrong labels in a class map: a pixel shows a class drawn at random in place of its own.

    p(y | x) = (1 - Σ noise) · δ(y - x) + noise[y]

Each pixel gets its likeliest class under that and the prior of `priors.labels`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.contexts import REACH
from ..priors.images import Bands
from ..priors.labels import MOST_CLASSES, ClassModel, Examples
from .base import Block, Damage, NoiseModel, OnBlocks, Step, percent

_DECLARED = 50.0  # the log odds of a band whose file names its classes
_MOST_EXCESS = 1.5
_LEAST_RATE = 0.004  # fewer errors than this cannot be told from the lone pixels of a sound map
_PATCHY = 6.0  # added to the fitted odds, as real class maps are more varied than simulated ones


class WrongLabels(Damage):
    categorical, strength = True, 1

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        random, labels, classes = block.random(), block.values, block.classes
        if len(classes) < 2:
            return labels
        steps = random.integers(1, len(classes), labels.shape)
        wrong = classes[(np.searchsorted(classes, labels) + steps) % len(classes)]
        return np.where(random.random(labels.shape) < (model.rate or 0.0), wrong, labels)

    def weigh(self) -> np.ndarray:
        sample, odds = self.sample, self.sample.log_odds["labels"].copy()
        for at, (band, valid) in enumerate(band for image in sample.images for band in image):
            values = np.unique(band[valid])
            if sample.encoding.has_palette or sample.encoding.bands[at].has_classes:
                odds[at] = _DECLARED
            if len(values) > MOST_CLASSES or (values != np.rint(values)).any():
                odds[at] = -math.inf
            elif looks_like_classes(band, valid):
                odds[at] = _PATCHY + max(odds[at], -_PATCHY / 2)
        return odds

    @cached_property
    def _starts(self) -> list[list[tuple[ClassModel, Examples]]]:
        return [
            [ClassModel.start(*band, self.sample.random(group, 0)) for band in image]
            for group, image in enumerate(self.sample.images)
        ]

    @property
    def highest_rate(self) -> float:
        return max(start.rate for group in self._starts for start, _ in group)

    def measure(self, model: NoiseModel) -> NoiseModel:
        # A map's own specks are counted as errors too, which the sample's opinion allows for.
        most = _MOST_EXCESS * self.sample.opinion.label_rates.max()
        rate = np.fmin(self.highest_rate, most)
        return model.with_estimates(rate=rate if rate > _LEAST_RATE else 0.0)

    def describe(self, model: NoiseModel) -> str:
        return f"a class map with about {percent(model.rate)} of its labels wrong"

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        def fit(start: ClassModel, examples: Examples) -> ClassModel:
            # The rate is that of the worst band, and the others keep their proportion to it.
            share = start.rate / self.highest_rate if self.highest_rate > 1e-4 else 1
            return start.at_rate(share * (model.rate or 0)).fitted(examples)

        return [Relabel([fit(*start) for start in self._starts[group]])] if model.rate else []


def looks_like_classes(values: np.ndarray, valid: np.ndarray) -> bool:
    """Few values, in patches, with no sign that near values mean near things."""
    classes, ranks, counts = np.unique(values[valid], return_inverse=True, return_counts=True)
    if not 2 <= len(classes) <= MOST_CLASSES or (classes != np.rint(classes)).any():
        return False
    ranked = np.zeros(values.shape, int)
    ranked[valid] = ranks
    steps = np.abs(np.diff(ranked))[valid[:, 1:] & valid[:, :-1]]
    if len(steps) < 8 or len(ranks) < 8 * len(classes):
        return False
    chance = ((counts / counts.sum()) ** 2).sum()
    patchiness = ((steps == 0).mean() - chance) / (1 - chance)
    if len(classes) == 2:
        return bool(patchiness > 0.1)
    graded = (steps == 1).sum() / max((steps > 0).sum(), 1)
    evenly_spaced = (np.diff(classes) == np.diff(classes).min()).mean() > 0.8
    if len(classes) > 48:  # only a very patchy map, or it may be a picture with flat areas
        return bool(patchiness > 0.6 and not evenly_spaced)
    return bool(patchiness > 0.15 and (graded < 0.6 or not evenly_spaced or len(classes) <= 5))


@dataclass(frozen=True)
class Relabel:
    models: list[ClassModel]
    reach: int = REACH

    def __call__(self, data: Bands) -> Bands:
        bands = zip(self.models, data.values, data.valid, strict=True)
        return Bands(np.array([model(band, valid) for model, band, valid in bands]), data.valid)
