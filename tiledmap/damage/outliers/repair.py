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

from ...kernels.channels import approach, hold_back, predict
from ...kernels.medians import median
from ...kernels.simd import LANES
from ...priors.filters import CliqueFilter
from ...priors.images import Bands, column, spread, squared
from ...priors.learning import Effort, fit
from ...priors.mixture import Clique, clique_side
from ...priors.neighbourhoods import extended, square_sum
from ..checking import are_clustered, of_most_bands

# How far each pass widens the prediction. Early ones let in the detail that the medians removed;
# later ones narrow it, as the Student-t's tails are on top of the mixture's own.
_WIDENING = (1.4, 1.3, 1.1, 0.9, 0.8, 0.8, 0.8)
_STEP = 0.9
_STRIDE = 3  # each pass takes the cliques that the last ones left out
# More components would only learn the outliers that are left.
_ONE_BAND = Effort(components=24, examples=32_000, steps=2)
_SEVERAL_BANDS = Effort(components=12, examples=24_000, steps=2)
_FIRST_STEPS = 10
_FLOOR = 1e-5  # of a band's variance: the least that the prior allows in any direction
_START_REACH, _JURY = 6, 5
_FEW_GHOSTS = 0.05  # of the samples: medians see through that many
_GHOST_ODDS = 3.0  # in log odds: that an area of unusual values is wrong rather than real
_TAIL_VARIANCE = 2.0  # of Student's t with four degrees of freedom and a scale of 1
_WILD = 6  # in usual differences
_CROWDED, _CROWDED_IF_BRIGHT = 2.5, 1.5  # times the pairs that chance gives
_IN_GROUPS = "the samples that it changes lie in groups, as real things do"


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

    @property
    def ghost_share(self) -> float:
        """How many samples `without_ghosts` changes."""

    def without_ghosts(self, observed: np.ndarray) -> np.ndarray:
        """A guess from each value alone. A *ghost* is a value that is better explained as a
        damaged copy of a commoner one.
        """


def run_channel(
    kernel: Callable[..., None], arrays: tuple[np.ndarray, ...], *settings: Any
) -> tuple[np.ndarray, np.ndarray]:
    shape, size = arrays[0].shape, arrays[0].size
    flat = [np.ascontiguousarray(x, np.float32).ravel() for x in arrays]
    if size < LANES:
        flat = [np.pad(x, (0, LANES), constant_values=1) for x in flat]
    results = np.empty((2, len(flat[0])), np.float32)
    kernel(*flat, *settings, *results)
    return results[0, :size].reshape(shape), results[1, :size].reshape(shape)


@dataclass(frozen=True)
class Repair:
    channels: list[Channel]
    bands_vouch: bool  # a sample that all bands agree on is taken for a real thing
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
        step = cls(channels, bands > 1 and not together and by_chance < 1e-3)
        observed = step._observed(sample)
        image, mixture = step._start(observed, sample.valid), None
        spreads = [max(spread(band[ok]), 1.0) for band, ok in Bands(image, sample.valid)]
        clique = Clique.fitting(clique_side(bands), sample.valid)
        floor = np.diag(_FLOOR * np.tile(np.square(spreads), clique.rows * clique.columns))
        effort = _ONE_BAND if bands == 1 else _SEVERAL_BANDS
        for turn in range(len(_WIDENING)):
            examples = clique.draw(image, sample.valid, effort.examples, random)
            own = effort if mixture else replace(effort, steps=_FIRST_STEPS)
            mixture = fit(clique, examples, floor, own, random, mixture)
            predictor = CliqueFilter.predictor(mixture, _STRIDE)
            step = replace(step, predictors=(*step.predictors, predictor))
            step._improve(observed, sample, image, turn)
        return step, step._finished(sample, observed, image)

    @property
    def reach(self) -> int:
        passes = sum(predictor.reach + 1 for predictor in self.predictors)  # 1 for the unrest
        return _START_REACH + _JURY // 2 + passes

    def _observed(self, data: Bands) -> np.ndarray:
        return np.array(
            [c.units.into(band) for c, band in zip(self.channels, data.values, strict=True)]
        )

    def _posterior(self, *observed_mean_scale: np.ndarray) -> np.ndarray:
        """The means and the chances, as (2, band, y, x)."""
        bands = zip(self.channels, *observed_mean_scale, strict=True)
        return np.stack([channel.posterior(*arrays) for channel, *arrays in bands], axis=1)

    def _start(self, observed: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Medians fail if half of the samples are wild, as high bits make them in a narrow range.

        They are then taken without the ghosts too. That result stands, except in an area that it
        explains far worse, which is how something real that the sample lacked would show.
        """
        image, chances = self._from_medians(observed, observed, valid)
        if max(channel.ghost_share for channel in self.channels) < _FEW_GHOSTS:
            return image
        guess = [c.without_ghosts(band) for c, band in zip(self.channels, observed, strict=True)]
        other, other_chances = self._from_medians(np.array(guess), observed, valid)
        log_odds = square_sum(np.log(chances / other_chances) * valid, _JURY)
        return np.where(log_odds > _GHOST_ODDS, image, other)

    def _from_medians(
        self, guess: np.ndarray, observed: np.ndarray, valid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        seen = extended(guess, valid, 2)
        mean = median(median(seen, 3), 3)
        scale = 0.7 * (median(np.abs(seen - mean), 5) + 0.5)
        if self.bands_vouch:
            surprise = (seen - mean) / scale
            agreed = np.maximum(surprise.min(axis=0), 0) + np.minimum(surprise.max(axis=0), 0)
            mean, scale = mean + agreed * scale, scale * np.sqrt(1 + 0.09 * agreed * agreed)
        found, chances = self._posterior(observed, mean, scale)
        return np.where(valid, found, mean), np.maximum(chances, np.float32(1e-30))

    def _improve(
        self, observed: np.ndarray, data: Bands, image: np.ndarray, turn: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass, in place. Gives the mean and scale of each sample, given the rest."""
        predictor, (top, left) = self.predictors[turn], data.corner
        mean, scale = predictor(image, predictor.choose(image, (top, left + turn)))
        step = 1.0 if turn == len(_WIDENING) - 1 else _STEP
        for band, channel in enumerate(self.channels):
            unrest = median(np.abs(mean[band]), 3).ravel()
            own, centre, width, valid = (x[band].ravel() for x in (image, mean, scale, data.valid))
            predict(own, centre, width, unrest, _WIDENING[turn])
            target = channel.posterior(observed[band].ravel(), centre, width)[0]
            if _WIDENING[turn] > 1:  # a spike that is let in by half would vouch for itself
                hold_back(target, observed[band].ravel(), centre, width)
            approach(own, target, centre, valid, step)
        return mean, scale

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
            mean, scale = self._improve(observed, data, image, turn)
        if data.variance is not None:
            steps = column([channel.units.step for channel in self.channels], data.values.dtype)
            deviations = self._deviations(observed, mean, scale, image)
            data = data.doubted(squared(steps * deviations), data.valid)
        return self._finished(data, observed, image)

    def objection(self, before: Bands, after: Bands) -> str:
        """Real things that stand out, such as towns and ships, keep company."""
        usual = median(np.abs(before.values - median(before.values, 3)).astype(np.float32), 5)
        rough = square_sum(np.abs(after.values - median(after.values, 3)).astype(np.float32), _JURY)
        wild = np.abs(before.values - after.values) > _WILD * usual + column(before.spreads()) / 20
        objections = []
        for own, unrest, ok, is_bright in zip(
            wild, rough, before.valid, before.values > after.values, strict=True
        ):
            if ok.any():
                # Damage of one sign is the rarer kind, and real things are nearly all bright.
                excess = (
                    _CROWDED_IF_BRIGHT if (own & ~is_bright).sum() < own.sum() / 20 else _CROWDED
                )
                objections.append(
                    _IN_GROUPS * are_clustered(own, ok & (unrest <= np.median(unrest[ok])), excess)
                )
        return of_most_bands(objections)

    def _deviations(
        self,
        observed: np.ndarray,
        mean: np.ndarray,
        scale: np.ndarray,
        estimate: np.ndarray,
    ) -> np.ndarray:
        """A sample is as unsure as its prediction, as far as the estimate follows that. It is more
        so if the estimate lies between what was observed and what was predicted, as either may be.
        """
        low, high = (self._posterior(observed, mean + x, scale)[0] for x in (-scale, scale))
        following = np.minimum(np.abs(high - low) / (2 * scale), 1)
        torn = np.maximum((estimate - observed) * (mean - estimate), 0)
        return np.sqrt(_TAIL_VARIANCE * scale**2 * following + torn)
