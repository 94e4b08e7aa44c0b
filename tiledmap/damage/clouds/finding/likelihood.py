"""How well each state explains a cell, given what the other dates predict for its ground g.

    clear    g, or what one side alone predicts; or new ground altogether, such as snow or water
    cloud    (1 - α) g + α · white, with the ground's texture dimmed by 1 - α
    shadow   gain · g, with its texture dimmed alike; perhaps under haze

All errors are Student's t. A cell's features are the logarithms of its bands, or an index as it
is, and last the logarithm of its texture.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg

from ....kernels.cells import log_student, log_sum
from ....kernels.simd import LANES
from .cells import Looks
from .prediction import Forecast, Prediction
from .scenery import FLOOR, Scenery

_TAILS, _TEXTURE_TAILS = 6.0, 4.0  # degrees of freedom
_OPACITIES = np.geomspace(0.03, 1, 7)
_INDEX_OPACITIES = np.linspace(0.1, 1, 7)
_THIN = 2  # the first opacities, which a poor atmospheric correction also makes
_SHADOWS = ((0.7, 0.0), (0.5, 0.0), (0.3, 0.0), (0.5, 0.2), (0.4, 0.55))  # the gain, and any haze
_TEXTURE_ERROR, _CLOUD_TEXTURE_ERROR = 0.3, 0.7
_SNOW_ROUGHNESS = 0.25
_PATCHIER = 0.7  # the share of an index's new texture that the ground may have made
_INDEX_CONTRAST = 1.5  # between thin cloud and its gaps, which is least where the cloud is opaque
# Log odds against ground that is as both sides predict.
_ONE_SIDE, _NEW_GROUND, _SNOW, _WATER, _ANYTHING = -4.0, -5.0, -5.0, -3.0, -7.0
_UNCHECKED = 2.0  # are added to those of a change that no later or no earlier date can contradict
_LONG_GAPS = 2.5, 4.0  # the spreads of a prediction between which it loses that power
_UNEVEN = 0.05  # by which a side's prediction may be too dark by chance
_LEARNED_SHARE = 0.7
_IMPOSSIBLE = np.float32(-99)


def features_of(looks: Looks, scenery: Scenery) -> np.ndarray:
    colour = looks.colour if scenery.is_index else np.log(np.maximum(looks.colour, 0.05))
    return np.concatenate([colour, np.log(looks.texture + _texture_floor(scenery))[None]])


def _texture_floor(scenery: Scenery) -> float:
    return 0.005 if scenery.is_index else 0.015


@dataclass(frozen=True)
class Ground:
    """How the colour of clear ground varies: about its prediction, and over the whole scene."""

    errors: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def usual(cls, scenery: Scenery) -> Ground:
        """Each band errs alone, all do so together, and the dark ones most as haze would."""
        if scenery.is_index:
            return cls(np.array([[0.05**2]]), np.array([0.5]), np.array([[0.3**2]]))
        hazy, alone = scenery.ground.min() / scenery.ground, np.eye(len(scenery.bands))
        errors = 0.035**2 * alone + 0.07**2 + 0.04**2 * np.outer(hazy, hazy)
        return cls(errors, np.log(scenery.ground), 0.1 * alone)

    @classmethod
    def fit(cls, scenery: Scenery, colours: np.ndarray, errors: np.ndarray) -> Ground:
        """To clear cells, as (band, cell). The usual errors keep a share, lest haze widen them."""
        usual, (bands, count) = cls.usual(scenery), errors.shape
        if count < 10 * bands:
            return usual
        found = usual.errors
        for _ in range(8):  # expectation-maximisation for Student's t
            weights = (_TAILS + bands) / (_TAILS + (errors * np.linalg.solve(found, errors)).sum(0))
            found = usual.errors + _LEARNED_SHARE * (
                (errors * weights) @ errors.T / count - usual.errors
            )
        if scenery.is_index:
            return cls(found, usual.mean, usual.covariance)
        return cls(found, colours.mean(axis=1), np.cov(colours) + 4 * found + 0.02 * np.eye(bands))


@dataclass(frozen=True)
class _Student:
    """With a scale matrix of spread · varying + fixed. Both are diagonal along the same axes."""

    axes: np.ndarray
    varying: np.ndarray
    constant: float

    @classmethod
    def of(cls, varying: np.ndarray, fixed: np.ndarray) -> _Student:
        fixed = fixed + 1e-5 * np.eye(len(fixed))
        sizes, axes = linalg.eigh(varying, fixed)
        along = sizes.clip(0).astype(np.float32)
        return cls(
            np.ascontiguousarray(axes.T, np.float32),
            along,
            -0.5 * float(np.linalg.slogdet(fixed)[1]),
        )

    def __call__(self, errors: np.ndarray, spread: np.ndarray | float = 0.0) -> np.ndarray:
        spreads = _in_lanes(np.broadcast_to(np.float32(spread), errors.shape[1:])[None])[0]
        result = np.empty_like(spreads)
        log_student(_in_lanes(errors), spreads, self.axes, self.varying, _TAILS, result)
        return result[: errors[0].size].reshape(errors.shape[1:]) + self.constant


def _in_lanes(planes: np.ndarray) -> np.ndarray:
    flat = np.require(planes.reshape(len(planes), -1), np.float32, ["C", "W"])
    return flat if flat.shape[1] >= LANES else np.pad(flat, ((0, 0), (0, LANES)))


def _of_texture(error: np.ndarray, deviation: np.ndarray | float) -> np.ndarray:
    tail = (_TEXTURE_TAILS + 1) / 2 * np.log(1 + (error / deviation) ** 2 / _TEXTURE_TAILS)
    return np.asarray(-np.log(np.float32(deviation)) - tail)


def either(logs: Sequence[np.ndarray]) -> np.ndarray:
    """The logarithm of the sum."""
    stacked = _in_lanes(np.array(logs))
    log_sum(stacked, result := np.empty_like(stacked[0]))
    return result[: logs[0].size].reshape(logs[0].shape)


@dataclass(frozen=True)
class Evidence:
    """Log likelihood ratios against clear ground."""

    cloud: np.ndarray
    thick: np.ndarray  # the part of that which is not thin haze
    shadow: np.ndarray
    hazy_shadow: np.ndarray  # the part of that which no burn or flood resembles
    white: np.ndarray  # where the colour is that of thick cloud, or of snow

    @property
    def opaque(self) -> np.ndarray:
        return np.asarray(self.white & (self.thick > 0))


class Likelihood:
    def __init__(self, scenery: Scenery, ground: Ground) -> None:
        self.scenery, self.mean = scenery, ground.mean.astype(np.float32)[:, None, None]
        errors, alone = ground.errors, np.eye(len(ground.errors))
        self.clear = _Student.of(errors, 0 * alone)
        self.new, self.anything = (
            _Student.of(0 * alone, x) for x in (ground.covariance, 0.6 * alone)
        )
        # Water is dark, and no brighter in the infrared than in the visible.
        self.water_colour = -0.4 if scenery.is_index else -0.45
        self.water = _Student.of(
            0 * alone, 0.1**2 * alone if scenery.is_index else 0.15**2 * alone + 0.3**2
        )
        opacities = _INDEX_OPACITIES if scenery.is_index else _OPACITIES
        self.clouds = [(float(x), self._under_cloud(errors, x)) for x in opacities]
        self.shadows = [(*x, self._in_shadow(errors, *x)) for x in _SHADOWS if not scenery.is_index]

    def _under_cloud(self, errors: np.ndarray, opacity: float) -> _Student:
        """The opacity may lie between two of the grid, and clouds differ in colour and lighting."""
        if self.scenery.is_index:
            return _Student.of(errors * (1 - opacity) ** 2, np.array([[0.05**2]]))
        ground, white = self.scenery.ground, self.scenery.white
        seen = (1 - opacity) * ground + opacity * white
        share, step = opacity * white / seen, 0.3 * opacity * (white - ground) / seen
        fixed = (
            np.outer(step, step)
            + np.diag(0.06 * share) ** 2
            + 0.15**2 * np.sqrt(np.outer(share, share))
        )
        return _Student.of(errors * np.outer(1 - share, 1 - share), fixed)

    def _in_shadow(self, errors: np.ndarray, gain: float, haze: float) -> _Student:
        lit = self.scenery.ground - FLOOR
        steps = np.array([0.1 * lit, np.full(len(lit), haze / 2)]) / (FLOOR + gain * lit + haze)
        return _Student.of(errors, steps.T @ steps + 0.05**2 * np.eye(len(lit)))

    def __call__(self, features: np.ndarray, forecast: Forecast) -> Evidence:
        scenery, both, ground = self.scenery, forecast.both, forecast.ground
        colour, texture, floor = features[:-1], features[-1], _texture_floor(scenery)
        detail, spread = np.maximum(np.exp(both.means[-1]) - floor, 0), both.spread
        remoteness = ((spread - _LONG_GAPS[0]) / (_LONG_GAPS[1] - _LONG_GAPS[0])).clip(0, 1)
        unchecked = np.float32(_UNCHECKED) * np.maximum(remoteness, forecast.is_one_sided)

        clear = [self._as_predicted(features, both)]
        for side in (forecast.before, forecast.after):
            clear.append(
                np.where(side.is_known, self._as_predicted(features, side) + _ONE_SIDE, _IMPOSSIBLE)
            )
        changed = _of_texture(texture - both.means[-1] - 0.2, 0.7) + unchecked
        clear.append(self.new(colour - self.mean) + changed + _NEW_GROUND)

        if scenery.is_index or scenery.ground[-1] > 2 * scenery.ground[0]:  # there is infrared
            smooth = _of_texture(np.maximum(texture - both.means[-1], 0), 0.7)
            clear.append(self.water(colour - self.water_colour) + smooth + _WATER)

        clouds, white = [], scenery.white.astype(np.float32)[:, None, None]
        share = -float(np.log(len(self.clouds)))
        for opacity, density in self.clouds:
            veiled = (1 - opacity) * ground + opacity * white
            fit = density(colour - (veiled if scenery.is_index else np.log(veiled)), spread) + share
            rise = (
                _INDEX_CONTRAST * min(opacity, 1.3 - opacity)
                if scenery.is_index
                else opacity * float(white[0, 0, 0])
            )
            own, left = (scenery.roughness * rise) ** 2, ((1 - opacity) * detail) ** 2
            deviation = _TEXTURE_ERROR + (_CLOUD_TEXTURE_ERROR - _TEXTURE_ERROR) * np.sqrt(
                own / (own + left + floor**2)
            )
            clouds.append(
                fit + _of_texture(texture - np.log(np.sqrt(own + left) + floor), deviation)
            )
            if not scenery.is_index:
                rough = _of_texture(texture - np.log(detail + _SNOW_ROUGHNESS * rise + floor), 0.5)
                clear.append(fit + rough + _SNOW)

        shadows = [np.full_like(texture, _IMPOSSIBLE)]
        for side in (forecast.before, forecast.after):  # a shadow is darker than both
            darker = np.minimum(ground, np.exp(side.means[:-1] + _UNEVEN))
            ground = np.where(side.is_known, darker, ground)
        for gain, haze, density in self.shadows:
            shaded = ground - (1 - gain) * np.maximum(ground - FLOOR, 0) + haze
            dimmed = _of_texture(texture - np.log(gain * detail + floor), 0.6 if haze else 0.4)
            shadows.append(
                density(colour - np.log(shaded), spread) + dimmed - float(np.log(len(_SHADOWS)))
            )
        if not scenery.is_index:
            clear.append(self.anything(colour - both.means[:-1]) + changed + _ANYTHING)

        sound, thin = either(clear), 0 if scenery.is_index else _THIN
        cloud, thick, shadow = (either(x) - sound for x in (clouds, clouds[thin:], shadows))
        return Evidence(
            cloud,
            thick,
            shadow,
            shadows[-1] - sound,
            np.maximum(*clouds[-2:]) > reduce(np.maximum, clouds[:-2]),
        )

    def _as_predicted(self, features: np.ndarray, by: Prediction) -> np.ndarray:
        """Ground that brightens shows its texture more, in nearly the same proportion."""
        errors = features - by.means
        if self.scenery.is_index:  # as leaves fall, an index grows more patchy
            excess = errors[-1] - _PATCHIER * np.maximum(errors[-1], 0)
        else:
            excess = errors[-1] - 0.7 * errors[self.scenery.telling].mean(axis=0)
        return self.clear(errors[:-1], by.spread) + _of_texture(excess, _TEXTURE_ERROR)
