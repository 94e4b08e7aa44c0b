"""A classifier's probabilities: a band for each class, which together sum to a constant.

They are the likelihood under the prior of `priors.patches`. The result is the posterior in the same
scale, and each pixel sums as it did.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...geometry import Window
from ...priors.images import Bands
from ...priors.patches import PatchModel, normalised, studied_rows
from ...priors.shapes import Specks
from ...priors.surface import Surface
from ..base import Damage, NoiseModel, OnBlocks, Step, percent
from ..gaps import Gaps
from ..gaps.fills import REACH, FillLabels
from ..gaps.levels import far_from, nearest
from .scale import Scale

_LEAST_RATE = 0.002
_USUAL_DOUBT = 0.25  # what a classifier gives to the other classes, inside a patch
_USUAL_CORRELATION = 0.3  # the least between the doubts of neighbours, where errors form clumps
_TINY = 1e-20  # lets a class of no weight take what the others cannot


class Probabilities(Damage):
    """Its sample is one group of all the classes. `scale.class_bands` recognises them."""

    strength = 1

    @cached_property
    def _scale(self) -> Scale:
        return Scale.of(self.sample)

    @cached_property
    def _shares(self) -> np.ndarray:
        return self._scale.shares(self.sample.images[0])

    @cached_property
    def _specks(self) -> Specks:
        labels = np.where(self._shares.any(axis=0), self._shares.argmax(axis=0), -1)
        return Specks.of(labels, len(self._shares))

    def measure(self, model: NoiseModel) -> NoiseModel:
        # An overconfident classifier admits to few errors, but its specks give it away.
        tops = self._shares.max(axis=0)
        admitted = float(1 - tops[tops > 0].mean()) if tops.any() else 0.0
        rate = min(max(admitted, self._specks.rate), 0.9)
        # Both figures allow for errors hidden in clumps. Scattered errors can simply be counted.
        around = ndimage.uniform_filter(self._shares, (1, 3, 3)).argmax(axis=0)
        outvoted = float(np.mean((around != self._shares.argmax(axis=0))[tops > 0])) if rate else 0
        rate -= (1 - _clumping(tops)) * max(rate - outvoted, 0)
        return model.with_estimates(rate=rate if rate > _LEAST_RATE else 0.0)

    def describe(self, model: NoiseModel) -> str:
        count = len(self._shares)
        return f"the probabilities of {count} classes, about {percent(model.rate)} of labels wrong"

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        count, _, width = self._shares.shape
        studied = self._shares[:, studied_rows(width, count)]
        if not (model.rate and studied.any()):
            return []
        frequencies = normalised(self._shares.sum(axis=(1, 2), dtype=float))
        prior = PatchModel.learn(studied, frequencies, self._specks.by_class, model.rate)
        return [Posterior(self._scale, prior)]


def _clumping(tops: np.ndarray) -> float:
    """From 0, if a pixel's doubt says nothing of its neighbour's, to 1 for a usual classifier."""
    both = (tops[:, 1:] > 0) & (tops[:, :-1] > 0)
    left, right = tops[:, :-1][both], tops[:, 1:][both]
    if len(left) < 2 or not (left.std() and right.std()):
        return 1.0
    return float(np.clip(np.corrcoef(left, right)[0, 1] / _USUAL_CORRELATION, 0, 1))


@dataclass(frozen=True)
class Posterior:
    scale: Scale
    prior: PatchModel

    @property
    def reach(self) -> int:
        return self.prior.reach

    def _chances(self, shares: np.ndarray) -> np.ndarray:
        """Inside a wide clump of errors the neighbours mislead, and only the classifier knows."""
        trust = min(self.prior.unseen / _USUAL_DOUBT, 0.4)
        return np.asarray((1 - trust) * self.prior(shares) + trust * shares)

    def __call__(self, data: Bands) -> Bands:
        values = data.values.copy()
        variance = None if data.variance is None else data.variance.copy()
        bounds = Window(0, 0, *values.shape[1:])
        for core, window in self.prior.blocks(bounds):
            around, own = data.cropped(window.inside(bounds)), data.cropped(core.inside(bounds))
            posterior = self._chances(self.scale.shares(around))[core.inside(window)]
            sums, known = own.values.sum(axis=0, dtype=float), posterior.any(axis=0)
            reserved = np.minimum(own.values, self.scale.least)
            parts = self.scale.divide(sums, (posterior + _TINY) * own.valid, reserved)
            values[core.inside(bounds)] = np.where(known, parts, own.values)
            if variance is not None:
                variance[core.inside(bounds)] = posterior * (1 - posterior) * sums**2
        return Bands(values, data.valid, variance=variance)


class GapsInProbabilities(Gaps):
    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        scale, image = Scale.of(self.sample), self.sample.images[0]
        # The classes share one surface, so that it keeps their sum.
        shares = scale.shares(image)
        busiest = shares[[shares.var(axis=(1, 2)).argmax()]]
        surface = Surface.fit(Bands(busiest, np.asarray(shares.any(axis=0))[None]))
        return [OnBlocks(FillProbabilities(scale, surface))]


@dataclass(frozen=True)
class FillProbabilities(FillLabels):
    """Missing classes share what their pixel lacks, as they do at the nearest whole pixel."""

    scale: Scale
    surface: Surface  # type: ignore[assignment]

    def __call__(self, data: Bands, guide: np.ndarray | None = None) -> Bands:
        shares, missing = self.scale.shares(data), ~data.valid
        whole = np.asarray(shares.any(axis=0))
        weights, known = np.array([nearest(x, whole) for x in shares]), ~far_from(whole, REACH)
        if guide is not None:
            guided = ~known & np.isfinite(guide).all(axis=0)
            weights[:, guided], known = guide[:, guided].clip(0), known | guided
        total = round(self.scale.total) if self.scale.is_integer else self.scale.total
        lacking = (total - data.values.sum(axis=0, dtype=float)).clip(0) * missing.any(axis=0)
        if self.scale.least:  # nodata is 0, so a pixel that has its sum lacks nothing
            lacking[whole] = 0
        parts = self.scale.divide(lacking, (weights + _TINY) * missing, np.zeros_like(weights))
        filled = replace(data.updated(parts, missing), valid=known & (parts >= self.scale.least))
        chances = normalised(weights)
        return filled.doubted(chances * (1 - chances) * total**2, missing)
