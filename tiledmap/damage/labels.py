"""Wrong labels in a class map: a pixel shows a class drawn at random in place of its own.

    p(y | x) = (1 - Σ noise) · δ(y - x) + noise[y]

Each pixel gets its likeliest class under that and the prior of `priors.labels`. A classifier's
errors also come in clumps, and those are left to the prior of `priors.patches`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..geometry import Window
from ..kernels.contexts import REACH
from ..priors.images import Bands
from ..priors.labels import MOST_CLASSES, ClassModel, Examples, numbered
from ..priors.patches import PatchModel, one_hot, studied_rows
from ..priors.shapes import Specks
from .base import Block, Damage, NoiseModel, OnBlocks, Step, percent
from .checking import are_clustered, of_most_bands

_DECLARED = 50.0  # the log odds of a band whose file names its classes
_MOST_EXCESS = 1.5
_LEAST_RATE = 0.004  # fewer errors than this cannot be told from the lone pixels of a sound map
_LEEWAY = 0.25  # the share by which the estimate of scattered errors may fall short
_FOUND = 0.7  # the labels that are changed for each scattered error
_RING = np.arange(9).reshape(3, 3) != 4
_PLAIN_RATE, _CHANCE_PAIRS = 0.008, 1.2  # for errors to be mended unasked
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
            said = sample.encoding.bands[at]
            if is_declared := sample.encoding.has_palette or said.has_classes:
                odds[at] = _DECLARED
            is_measured = said.scale != 1 and not is_declared  # names have no scale
            if is_measured or len(values) > MOST_CLASSES or (values != np.rint(values)).any():
                odds[at] = -math.inf
            elif looks_like_classes(band, valid):
                odds[at] = _PATCHY + max(odds[at], -_PATCHY / 2)
        return odds

    @cached_property
    def _maps(self) -> list[list[SampledMap]]:
        starts = [
            [(*band, *ClassModel.start(*band, self.sample.random(group, 0))) for band in image]
            for group, image in enumerate(self.sample.images)
        ]
        # A map's own specks are counted as errors too, which the sample's opinion allows for.
        highest = max(start.rate for group in starts for _, _, start, _ in group)
        rate = float(np.fmin(highest, _MOST_EXCESS * self.sample.opinion.label_rates.max()))
        share = rate / highest if rate > _LEAST_RATE else 0.0
        return [[SampledMap(*x, share * x[2].rate) for x in group] for group in starts]

    @property
    def highest_rate(self) -> float:
        return max(band.rate for group in self._maps for band in group)

    def measure(self, model: NoiseModel) -> NoiseModel:
        return model if model.rate is not None else model.with_estimates(rate=self.highest_rate)

    def describe(self, model: NoiseModel) -> str:
        return f"a class map with about {percent(model.rate)} of its labels wrong"

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        def share(band: SampledMap) -> float:
            # The rate is that of the worst band, and the others keep their proportion to it.
            is_alone = len(self.sample.cells.pixels) == 1
            return 1 if is_alone or not self.highest_rate else band.rate / self.highest_rate

        if not (rate := model.rate):
            return []
        return [Relabel([band.remedy(share(band) * rate) for band in self._maps[group]])]


@dataclass(frozen=True)
class SampledMap:
    """One band of the sample."""

    values: np.ndarray
    valid: np.ndarray
    start: ClassModel
    examples: Examples
    scattered: float  # the share of its labels that are wrong independently of one another

    @cached_property
    def _contexts(self) -> ClassModel | None:
        return self.start.at_rate(self.scattered).fitted(self.examples) if self.scattered else None

    @cached_property
    def _unscattered(self) -> np.ndarray:
        values = self._contexts(self.values, self.valid) if self._contexts else self.values
        return numbered(values, self.valid, self.start.classes)

    @cached_property
    def rate(self) -> float:
        """The errors that show: the scattered ones, and the specks that are left without them."""
        if (count := len(self.start.classes)) < 2:
            return 0.0
        specks = Specks.of(self._unscattered, count).rate
        specks *= specks > max(_LEAST_RATE, _LEEWAY * self.scattered)
        return min(self.scattered + specks, 0.9)  # on a tiny map each may be nearly all

    def remedy(self, rate: float) -> Remedy:
        """What `rate` has beyond the scattered errors lies in clumps, be it given or estimated."""
        start, count = self.start, len(self.start.classes)
        if count < 2 or not rate:
            return Remedy(start.classes)
        if rate <= (1 + _LEEWAY) * self.scattered:
            is_fitted = math.isclose(rate, self.scattered, rel_tol=0.01)
            contexts = self._contexts if is_fitted else start.at_rate(rate).fitted(self.examples)
            return Remedy(start.classes, contexts)
        seen = numbered(self.values, self.valid, start.classes)
        # Clumps pass for scattered errors in part, but those are not found, and so count again.
        changed = float(np.mean((seen != self._unscattered)[self.valid]))
        clumped = rate - min(self.scattered, changed / _FOUND)
        specks = Specks.of(seen, count).by_class
        labels = self._unscattered[studied_rows(self.values.shape[1], count)]
        shares = one_hot(labels, np.arange(count))
        patches = PatchModel.learn(shares, start.frequencies, specks, clumped)
        return Remedy(start.classes, self._contexts, patches)


def _steps(ranks: np.ndarray, valid: np.ndarray) -> np.ndarray:
    ranked = np.zeros(valid.shape, int)
    ranked[valid] = ranks
    return np.asarray(np.abs(np.diff(ranked))[valid[:, 1:] & valid[:, :-1]])


def _is_picture(values: np.ndarray, valid: np.ndarray) -> bool:
    """Of so many classes, neighbours would seldom be next to each other in number too."""
    levels, ranks = np.unique(values[valid], return_inverse=True)
    steps = _steps(ranks, valid)
    return len(levels) > 32 and bool((steps == 1).sum() > 0.4 * (steps > 0).sum())


def looks_like_classes(values: np.ndarray, valid: np.ndarray) -> bool:
    """Few values, in patches, with no sign that near values mean near things."""
    if len(np.unique(values[::8][valid[::8]])) > MOST_CLASSES:  # as in most images, and quick
        return False
    classes, ranks, counts = np.unique(values[valid], return_inverse=True, return_counts=True)
    if not 2 <= len(classes) <= MOST_CLASSES or (classes != np.rint(classes)).any():
        return False
    steps = _steps(ranks, valid)
    if len(steps) < 8 or len(ranks) < 8 * len(classes) or _is_picture(values, valid):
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
class Remedy:
    """For one band: first its scattered errors, and then those in clumps."""

    classes: np.ndarray
    contexts: ClassModel | None = None
    patches: PatchModel | None = None

    def __call__(
        self, values: np.ndarray, valid: np.ndarray, doubts: np.ndarray | None
    ) -> np.ndarray:
        values = self.contexts(values, valid, doubts) if self.contexts else values
        if not self.patches:
            return values
        labels, result = numbered(values, valid, self.classes), values.copy()
        bounds, unseen = Window(0, 0, *labels.shape), self.patches.unseen
        for core, window in self.patches.blocks(bounds):
            around, at = labels[window.inside(bounds)], core.inside(bounds)
            if len(present := np.unique(around[around >= 0])):
                posterior = self.patches.only(present)(one_hot(around, present))[
                    core.inside(window)
                ]
                chosen = self.classes[present[posterior.argmax(axis=0)]]
                result[at] = np.where(labels[at] >= 0, chosen, values[at])
                if doubts is not None:
                    doubt = 1 - (1 - unseen) * posterior.max(axis=0)
                    doubts[at] = np.maximum(doubts[at], doubt * (labels[at] >= 0))
        return result


@dataclass(frozen=True)
class Relabel:
    remedies: list[Remedy]

    @property
    def reach(self) -> int:
        return REACH + max(x.patches.reach if x.patches else 0 for x in self.remedies)

    def objection(self, before: Bands, after: Bands) -> str:
        """Labels are data, so they go only if errors are plainly strewn over even ground."""
        objections = []
        for seen, left, valid in zip(before.values, after.values, before.valid, strict=True):
            even = valid & (ndimage.maximum_filter(left, 5) == ndimage.minimum_filter(left, 5))
            errors = seen != left
            is_plain = (errors & even).sum() >= _PLAIN_RATE * max(even.sum(), 1)
            # Strewn errors are as common where the neighbours agree. Any more are the map's detail.
            around = (
                x(seen, footprint=_RING) for x in (ndimage.maximum_filter, ndimage.minimum_filter)
            )
            agreed = valid & np.equal(*around)
            is_plain &= errors.sum() * agreed.sum() <= 2 * (errors & agreed).sum() * valid.sum()
            is_strewn = is_plain and not are_clustered(errors, even, _CHANCE_PAIRS)
            objections.append("its lone labels may be true" * (not is_strewn))
        return of_most_bands(objections)

    def __call__(self, data: Bands) -> Bands:
        doubts = None if data.variance is None else np.zeros(data.values.shape)
        values = [
            remedy(data.values[at], data.valid[at], None if doubts is None else doubts[at])
            for at, remedy in enumerate(self.remedies)
        ]
        return Bands(np.array(values), data.valid, variance=doubts)
