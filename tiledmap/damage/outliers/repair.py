"""Repairing samples that a channel has made wild.

    p(x | y, rest) ∝ t(x; mean, scale) · p(y | x)

The mean and scale of each sample x are predicted from the rest of its cliques, and given the heavy
tails of a Student t. p(y | x) is the channel. Each pass moves every sample towards its posterior
mean, and the prior is refitted as the sample gets cleaner. The first estimate is made from medians,
because an outlier that the prior had once learned would pass for detail ever after.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ...kernels.medians import median
from ...kernels.simd import round_up
from ...priors.filters import CliqueFilter
from ...priors.images import Bands, column, spread, squared
from ...priors.mixture import Clique, Mixture, fit
from ...priors.neighbourhoods import extended

# How far each pass widens the prediction. Early ones let in the detail that the medians removed;
# later ones narrow it, as the Student-t's tails are on top of the mixture's own.
_WIDENING = (1.4, 1.3, 1.2, 1.05, 0.9, 0.8, 0.8, 0.8, 0.8, 0.8)
_STEP = 0.85
_SIDES = {1: 6, 2: 5, 3: 4, 4: 4}
_EXAMPLES = 24_000
_FLOOR = 1e-4  # of a band's variance: the least that the prior allows in any direction
_START_REACH = 6
_TAIL_VARIANCE = 2.0  # of Student's t with four degrees of freedom and a scale of 1


@dataclass(frozen=True)
class Units:
    """The kernels see (value - origin) / step: stored integers as they are, counted from 0."""

    origin: float
    step: float

    def into(self, values: np.ndarray) -> np.ndarray:
        return np.clip((values - self.origin) / self.step, -1e9, 1e9).astype(np.float32)


class Channel(Protocol):
    """The likelihood of one band's samples: most arrive as they were, and a few do not."""

    @property
    def units(self) -> Units: ...

    @property
    def wild_share(self) -> float:
        """About how many samples end up far from their value, and could be anywhere."""

    def posterior(self, *observed_mean_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each true value, and the chance of what was observed."""


def run_channel(
    kernel: Callable[..., None], arrays: tuple[np.ndarray, ...], *settings: Any
) -> tuple[np.ndarray, np.ndarray]:
    shape, size = arrays[0].shape, arrays[0].size
    flat = np.ones((5, round_up(size)), np.float32)
    for row, array in zip(flat, arrays, strict=False):
        row[:size].reshape(shape)[...] = array
    kernel(*flat[:3], *settings, *flat[3:])
    return flat[3, :size].reshape(shape), flat[4, :size].reshape(shape)


@dataclass(frozen=True)
class Repair:
    channels: list[Channel]
    bands_vouch: bool  # a sample that all bands agree on is taken for a real thing
    centres: np.ndarray
    spreads: np.ndarray
    predictors: tuple[CliqueFilter, ...] = ()

    @classmethod
    def learn(
        cls,
        sample: Bands,
        channels: list[Channel],
        together: bool,
        random: np.random.Generator,
    ) -> tuple[Repair, Bands]:
        """Also gives the repaired sample. `together` says that damage hits all bands of a pixel."""
        bands = len(channels)
        by_chance = math.prod([channel.wild_share for channel in channels])
        step = cls(
            channels, bands > 1 and not together and by_chance < 1e-3, np.zeros(0), np.zeros(0)
        )
        observed = step._observed(sample)
        state = Bands(step._start(observed, sample.valid), sample.valid)
        spreads = [max(spread(band[ok]), 1.0) for band, ok in state]
        step = replace(
            step, centres=column(state.centres(), np.float32), spreads=column(spreads, np.float32)
        )
        clique = Clique.fitting(_SIDES.get(bands, 3), sample.valid)
        image, mixture = state.values, None
        for _ in _WIDENING:
            examples = clique.draw(
                (image - step.centres) / step.spreads, sample.valid, _EXAMPLES, random
            )
            mixture = _refit(clique, examples, mixture, random)
            step = replace(step, predictors=(*step.predictors, CliqueFilter.predictor(mixture)))
            image = step._improve(observed, sample.valid, image, len(step.predictors) - 1)
        return step, step._finished(sample, observed, image)

    @property
    def reach(self) -> int:
        return _START_REACH + sum(predictor.clique.reach for predictor in self.predictors)

    def _observed(self, data: Bands) -> np.ndarray:
        return np.array(
            [c.units.into(band) for c, band in zip(self.channels, data.values, strict=True)]
        )

    def _posterior(
        self, observed: np.ndarray, valid: np.ndarray, mean: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        bands = zip(self.channels, observed, mean, np.maximum(scale, 0.3), strict=True)
        return np.where(valid, [channel.posterior(*arrays)[0] for channel, *arrays in bands], mean)

    def _start(self, observed: np.ndarray, valid: np.ndarray) -> np.ndarray:
        seen = extended(observed, valid, 2)
        mean = median(median(seen, 3), 3)
        scale = 0.7 * (median(np.abs(seen - mean), 5) + 0.5)
        if self.bands_vouch:
            surprise = (seen - mean) / scale
            agreed = np.maximum(surprise.min(axis=0), 0) + np.minimum(surprise.max(axis=0), 0)
            mean, scale = mean + agreed * scale, scale * np.sqrt(1 + 0.09 * agreed * agreed)
        return self._posterior(observed, valid, mean, scale)

    def _predicted(self, image: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and scale of each sample, given the rest of its cliques."""
        steps, totals = self.predictors[turn]((image - self.centres) / self.spreads)
        return image + steps * self.spreads, _WIDENING[turn] * self.spreads / np.sqrt(totals)

    def _improve(
        self, observed: np.ndarray, valid: np.ndarray, image: np.ndarray, turn: int
    ) -> np.ndarray:
        return self._moved(
            image, self._posterior(observed, valid, *self._predicted(image, turn)), valid, turn
        )

    @staticmethod
    def _moved(image: np.ndarray, target: np.ndarray, valid: np.ndarray, turn: int) -> np.ndarray:
        # Samples without data have nothing to hold them, so they move more warily.
        step = 1 if turn == len(_WIDENING) - 1 else _STEP
        return image + np.where(valid, np.float32(step), np.float32(0.4)) * (target - image)

    def _finished(self, data: Bands, observed: np.ndarray, image: np.ndarray) -> Bands:
        steps = column([channel.units.step for channel in self.channels], data.values.dtype)
        origins = column([channel.units.origin for channel in self.channels], data.values.dtype)
        change = image - observed
        # A small change is added, to keep the value's own digits; a wild value has none to keep.
        values = np.where(np.abs(change) < 1, data.values + change * steps, origins + image * steps)
        return data.updated(values, data.valid)

    def __call__(self, data: Bands) -> Bands:
        observed = self._observed(data)
        image = self._start(observed, data.valid)
        for turn in range(len(self.predictors)):
            mean, scale = self._predicted(image, turn)
            target = self._posterior(observed, data.valid, mean, scale)
            image = self._moved(image, target, data.valid, turn)
        if data.variance is not None:
            steps = column([channel.units.step for channel in self.channels], data.values.dtype)
            deviations = self._deviations(observed, data.valid, mean, scale, image)
            data = data.doubted(squared(steps * deviations), data.valid)
        return self._finished(data, observed, image)

    def _deviations(
        self,
        observed: np.ndarray,
        valid: np.ndarray,
        mean: np.ndarray,
        scale: np.ndarray,
        estimate: np.ndarray,
    ) -> np.ndarray:
        """A sample is as unsure as its prediction, as far as the estimate follows that. It is more
        so if the estimate lies between what was observed and what was predicted, as either may be.
        """
        scale = np.maximum(scale, 0.3)
        low, high = (self._posterior(observed, valid, mean + x, scale) for x in (-scale, scale))
        following = np.minimum(np.abs(high - low) / (2 * scale), 1)
        torn = np.maximum((estimate - observed) * (mean - estimate), 0)
        return np.sqrt(_TAIL_VARIANCE * scale**2 * following + torn)


def _refit(
    clique: Clique, examples: np.ndarray, last: Mixture | None, random: np.random.Generator
) -> Mixture:
    components = 16 if clique.bands == 1 else 8  # more only learn the outliers that are left
    return fit(
        clique, examples, _FLOOR * np.eye(clique.size), components, 2 if last else 5, random, last
    )
