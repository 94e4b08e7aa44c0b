"""Speckle: a pass on log intensity, then one on the data's cube root about that first result.

The logarithm makes speckle additive but gives it a long dark tail, and a linear filter then uses
only 61% of what single-look data say. About a pilot estimate the cube root is nearly Gaussian and
uses 84%; the raw ratio would use all, but magnifies the pilot's errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.medians import median
from ...priors.denoiser import FULL_EFFORT, UnitDenoiser
from ...priors.images import Bands, column
from ...priors.learning import Effort
from ...priors.mixture import Clique, clique_side
from ...priors.neighbourhoods import extended, ring_maximum
from ..checking import unlike_noise
from . import balance, statistics
from .backscatter import Backscatter
from .looks import SpeckleModel

_ROOT = 1 / 3
_FADES = 0.3  # scales the white variance that deep fades add to correlated speckle
_POINT_CHANCE = 1e-6  # a pixel that speckle would make this seldom is a target, and is kept
_POINT_RADIUS = 3  # how far from a target its surroundings begin
_PILOT_SHARE = 0.3
# Factors for two variances of the logarithm. On flat ground, averaging cliques lowers the error.
# Elsewhere the readings, which rest on the pilot, bring its error with them.
_ALLOWANCE = (0.01, 0.07), (0.65, 1.2)
_PROMINENCE = 2.0  # ground varies by itself, so a target must stand out further from that
# The side of a clique, by its number of bands; 3 for more.
_PIXELS_PER_AXIS = 100  # the sample that a clique needs for each of its dimensions
_PILOT = Effort(components=16, examples=40_000, steps=10, leading=16)
_PILOT_STRIDE, _STRIDE = 3, 2


@dataclass(frozen=True)
class Despeckle:
    backscatter: Backscatter
    looks: tuple[float, ...]
    passes: tuple[UnitDenoiser, ...] = ()

    @classmethod
    def learn(
        cls,
        sample: Bands,
        backscatter: Backscatter,
        speckle: SpeckleModel,
        random: np.random.Generator,
    ) -> Despeckle:
        step, intensity = cls(backscatter, speckle.looks), backscatter.intensity(sample)
        logs, valid = np.log(intensity.values), intensity.valid
        image, sigma = step._log_readings(logs, valid)
        first = replace(
            learn_pass(_PILOT, image, valid, speckle, random, _PILOT_STRIDE), distant=None
        )
        image = step._root_readings(
            logs, (image + first.posterior(image, valid)[0]) * sigma, valid
        )[0]
        return replace(step, passes=(first, learn_pass(FULL_EFFORT, image, valid, speckle, random)))

    @property
    def reach(self) -> int:
        filters = 2 + sum(denoiser.reach for denoiser in self.passes)
        return self.backscatter.reach + filters + balance.REACH

    def _by_band(self, function: Callable[..., float], *arguments: float) -> np.ndarray:
        return column([function(looks, *arguments) for looks in self.looks], np.float32)

    def _log_readings(self, logs: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased readings of log intensity over their standard deviation, and that deviation."""
        sigma = np.sqrt(self._by_band(statistics.log_variance))
        # The deepest fades would be learned as dark details.
        lifted = np.maximum(logs, median(extended(logs, valid, 1), 3) - 3 * sigma)
        return (lifted - self._by_band(statistics.log_mean)) / sigma * valid, sigma

    def _root_readings(
        self, logs: np.ndarray, pilot: np.ndarray, valid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, from the cube root of the ratio to a pilot estimate."""
        mean, square = (self._by_band(statistics.moment, power) for power in (_ROOT, 2 * _ROOT))
        sigma = np.sqrt(np.maximum(square / mean**2 - 1, 1e-10)) / _ROOT
        ratio = logs - pilot
        capped = np.minimum(ratio, np.log(self._by_band(statistics.rare_ratio, 1e-4)))
        reading = pilot + (np.exp(_ROOT * capped) / mean - 1) / _ROOT + (ratio - capped)
        return reading / sigma * valid, sigma

    def _filtered(
        self, intensity: Bands, corner: tuple[int, int], with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The estimate, and the variance of its logarithm."""
        logs, valid = np.log(intensity.values), intensity.valid
        image, sigma = self._log_readings(logs, valid)
        pilot = (image + self.passes[0].posterior(image, valid, corner)[0]) * sigma
        image, sigma = self._root_readings(logs, pilot, valid)
        change, variance = self.passes[1].posterior(image, valid, corner, with_variance)
        final = (image + change) * sigma
        # The passes' errors partly cancel, and with many looks the first is as good as the second.
        share = _PILOT_SHARE * np.maximum(1 - 1 / column(list(self.looks), np.float32), 0)
        estimate = np.exp(np.clip(final + share * (pilot - final), -36, 36))
        if variance is None:
            return estimate, None
        variance *= sigma**2
        return estimate, variance * np.interp(variance, *_ALLOWANCE).astype(np.float32)

    def _targets(self, intensity: Bands, estimate: np.ndarray) -> np.ndarray:
        """Pixels too bright to be speckle on the estimate, or on any of the ground around them."""
        rare = self._by_band(statistics.rare_ratio, _POINT_CHANCE)
        ground = ring_maximum(estimate * intensity.valid, _POINT_RADIUS) * _PROMINENCE
        return intensity.values > rare * np.minimum(estimate, ground)

    def objection(self, before: Bands, after: Bands) -> str:
        """In cube roots, which deep fades do not rule as they do logarithms."""
        seen, left = map(self.backscatter.intensity, (before, after))
        mean, square = (self._by_band(statistics.moment, power) for power in (_ROOT, 2 * _ROOT))
        deviation = np.sqrt(np.maximum(square - mean**2, 1e-10))
        removed = np.where(
            seen.values == left.values, 0, (seen.values / left.values) ** _ROOT - mean
        )
        logs = np.log(left.values) * _ROOT
        return unlike_noise((logs + removed) / deviation, logs / deviation, seen.valid & left.valid)

    def __call__(self, data: Bands) -> Bands:
        intensity = self.backscatter.intensity(data)
        if not intensity.valid.any():
            return data
        estimate, variance = self._filtered(intensity, data.corner, data.variance is not None)
        estimate = np.maximum(estimate, self.backscatter.floors.astype(np.float32))
        free = intensity.valid & ~self._targets(intensity, estimate)
        free &= data.values < self.backscatter.ceiling
        if variance is not None:  # a target keeps its speckle
            level = np.where(free, estimate, intensity.values)
            variance = np.where(free, variance, 1 / column(list(self.looks), np.float32))
            data = data.doubted(self.backscatter.stored_variance(level, variance), intensity.valid)
        if not self.backscatter.stretches:
            values = self.backscatter.stored(balance.balanced(estimate, intensity.values, free))
            return data.updated(values, free)
        # On a scale that is not known, the mean to keep is that of the stored values.
        black = column([stretch.black for stretch in self.backscatter.stretches])
        heights = np.maximum(self.backscatter.stored(estimate) - black, 1e-6)
        return data.updated(black + balance.balanced(heights, data.values - black, free), free)


def learn_pass(
    effort: Effort,
    image: np.ndarray,
    valid: np.ndarray,
    speckle: SpeckleModel,
    random: np.random.Generator,
    stride: int = _STRIDE,
) -> UnitDenoiser:
    clique = _clique(image, valid, speckle)
    return UnitDenoiser.learn(clique, _noise(clique, speckle), image, valid, random, effort, stride)


def _clique(image: np.ndarray, valid: np.ndarray, speckle: SpeckleModel) -> Clique:
    """Speckle that drowns the scene, or is coarse itself, takes larger cliques to see through."""
    drowned = (
        image[valid].std() < 2.2 or max(speckle.correlation.down, speckle.correlation.across) > 0.3
    )
    side = max(clique_side(len(image), drowned), 7 * (len(image) == 1))
    affordable = int(np.sqrt(valid.sum() / _PIXELS_PER_AXIS) / len(image))
    return Clique.fitting(min(side, max(affordable - 1, 3)), valid)


def _noise(clique: Clique, speckle: SpeckleModel) -> np.ndarray:
    # Deep fades are narrower than the rest of the speckle, and would stay as a fine pattern.
    shared = max(speckle.correlation.down, speckle.correlation.across)
    white = max(speckle.correlation.white, _FADES * shared * (1 - shared) / min(speckle.looks))
    spatial = replace(speckle.correlation, white=white).matrix(clique.rows, clique.columns)
    return np.kron(spatial, speckle.between_bands)
