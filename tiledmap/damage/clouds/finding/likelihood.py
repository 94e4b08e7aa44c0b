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

import numpy as np
from scipy import linalg

from ....kernels.densities import fit_colours, fit_textures, log_sum
from ....kernels.simd import LANES
from .cells import Looks, mean_plane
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
            weights = (_TAILS + bands) / (
                _TAILS + (errors * (np.linalg.inv(found) @ errors)).sum(0)
            )
            found = usual.errors + _LEARNED_SHARE * (
                (errors * weights) @ errors.T / count - usual.errors
            )
        if scenery.is_index:
            return cls(found, usual.mean, usual.covariance)
        return cls(found, colours.mean(axis=1), np.cov(colours) + 4 * found + 0.02 * np.eye(bands))


@dataclass(frozen=True)
class _Colour:
    """Student's t about min(gain · g + added, g + most), of scale spread · varying + fixed."""

    varying: np.ndarray
    fixed: np.ndarray
    gain: float = 1.0
    added: np.ndarray | float = 0.0
    most: float = np.inf
    odds: float = 0.0


class _Colours:
    """Several, side by side."""

    def __init__(self, colours: Sequence[_Colour], in_logs: bool = False) -> None:
        rows = []
        for x in colours:
            fixed = x.fixed + 1e-5 * np.eye(len(x.fixed))
            sizes, axes = linalg.eigh(x.varying, fixed)  # along which both are diagonal
            veil = np.column_stack(np.broadcast_arrays(x.gain, x.added + 0 * sizes, x.most))
            rows.append((veil, axes.T, sizes.clip(0), x.odds - np.linalg.slogdet(fixed)[1] / 2))
        veils, *scales = (np.array(x, np.float32, order="C") for x in zip(*rows, strict=True))
        self.terms = veils, in_logs, tuple(scales), _TAILS

    def __call__(self, colour: np.ndarray, ground: np.ndarray, spread: np.ndarray) -> np.ndarray:
        fits = fit_colours(
            *map(_in_lanes, (colour, ground)), _in_lanes(spread[None])[0], *self.terms
        )
        return _shaped(fits, spread)


def _in_lanes(planes: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(planes.reshape(len(planes), -1), np.float32)
    return flat if flat.shape[1] >= LANES else np.pad(flat, ((0, 0), (0, LANES)), "edge")


def _shaped(flat: np.ndarray, like: np.ndarray) -> np.ndarray:
    return flat[..., : like.size].reshape(*flat.shape[:-1], *like.shape)


def _of_texture(error: np.ndarray, deviation: float) -> np.ndarray:
    tail = np.log(1 + error * error * (1 / (_TEXTURE_TAILS * deviation**2)))
    return np.asarray(tail * (-(_TEXTURE_TAILS + 1) / 2) - float(np.log(deviation)))


def either(logs: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The logarithm of the sum."""
    return _shaped(log_sum(_in_lanes(np.asarray(logs))), logs[0])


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
        self.scenery, is_index = scenery, scenery.is_index
        errors, alone = ground.errors, np.eye(len(ground.errors))
        self.predicted = _Colours([_Colour(errors, 0 * alone)])
        changes = [_Colour(0 * alone, ground.covariance, 0, ground.mean, odds=_NEW_GROUND)]
        changes += [_Colour(0 * alone, 0.6 * alone, odds=_ANYTHING)] * (not is_index)
        self.changes, self.water = _Colours(changes), None
        if is_index or scenery.ground[-1] > 2 * scenery.ground[0]:  # there is infrared
            # Water is dark, and no brighter in the infrared than in the visible.
            colour, scale = (
                (-0.4, 0.1**2 * alone) if is_index else (-0.45, 0.15**2 * alone + 0.3**2)
            )
            self.water = _Colours([_Colour(0 * alone, scale, 0, colour, odds=_WATER)])
        opacities = _INDEX_OPACITIES if is_index else _OPACITIES
        self.clouds = _Colours([self._under_cloud(errors, x) for x in opacities], not is_index)
        self.shadows = _Colours([self._in_shadow(errors, *x) for x in _SHADOWS], True)
        rises = (
            _INDEX_CONTRAST * np.minimum(opacities, 1.3 - opacities)
            if is_index
            else opacities * scenery.white[0]
        )
        clouds = [
            (scenery.roughness * rise, 1 - opacity, 0, _TEXTURE_ERROR, _CLOUD_TEXTURE_ERROR)
            for opacity, rise in zip(opacities, rises, strict=True)
        ]
        snows = [(0, 1, _SNOW_ROUGHNESS * rise, 0.5, 0) for rise in rises]
        shadows = [(0, gain, 0, 0.6 if haze else 0.4, 0) for gain, haze in _SHADOWS]
        self.textures = np.array(clouds + (snows + shadows) * (not is_index), np.float32)

    def _under_cloud(self, errors: np.ndarray, opacity: float) -> _Colour:
        """The opacity may lie between two of the grid, and clouds differ in colour and lighting."""
        ground, white = self.scenery.ground, self.scenery.white
        veil = 1 - opacity, opacity * white, np.inf, -np.log(len(_OPACITIES))
        if self.scenery.is_index:
            return _Colour(errors * (1 - opacity) ** 2, np.array([[0.05**2]]), *veil)
        seen = (1 - opacity) * ground + opacity * white
        share, step = opacity * white / seen, 0.3 * opacity * (white - ground) / seen
        fixed = (
            np.outer(step, step)
            + np.diag(0.06 * share) ** 2
            + 0.15**2 * np.sqrt(np.outer(share, share))
        )
        return _Colour(errors * np.outer(1 - share, 1 - share), fixed, *veil)

    def _in_shadow(self, errors: np.ndarray, gain: float, haze: float) -> _Colour:
        """Only what lies above the floor is light, and can be dimmed."""
        lit = self.scenery.ground - FLOOR
        steps = np.array([0.1 * lit, np.full(len(lit), haze / 2)]) / (FLOOR + gain * lit + haze)
        fixed = steps.T @ steps + 0.05**2 * np.eye(len(lit))
        return _Colour(errors, fixed, gain, (1 - gain) * FLOOR + haze, haze, -np.log(len(_SHADOWS)))

    def __call__(self, features: np.ndarray, forecast: Forecast) -> Evidence:
        both, ground, floor = forecast.both, forecast.ground, _texture_floor(self.scenery)
        colour, texture, count = features[:-1], features[-1], len(_OPACITIES)
        detail = np.maximum(np.exp(both.means[-1]) - floor, 0)
        planes = _in_lanes(texture[None])[0], _in_lanes(detail[None])[0]
        textures = _shaped(fit_textures(*planes, self.textures, floor, _TEXTURE_TAILS), texture)
        clear, veiled = self._clear(features, forecast), self.clouds(colour, ground, both.spread)
        clouds, shadows, thin = veiled + textures[:count], np.full_like(veiled[:1], _IMPOSSIBLE), 0
        if not self.scenery.is_index:
            clear.append(either(veiled + textures[count : 2 * count]) + _SNOW)
            for side in (forecast.before, forecast.after):  # a shadow is darker than both
                leeway = np.where(side.is_known, np.float32(_UNEVEN), np.float32(np.inf))
                ground = np.minimum(ground, np.exp(side.means[:-1] + leeway))
            shadows, thin = self.shadows(colour, ground, both.spread) + textures[2 * count :], _THIN
        sound, thick = either(clear), either(clouds[thin:])
        return Evidence(
            either([thick, *clouds[:thin]]) - sound,
            thick - sound,
            either(shadows) - sound,
            shadows[-1] - sound,
            clouds[-2:].max(axis=0) > clouds[:-2].max(axis=0),
        )

    def _clear(self, features: np.ndarray, forecast: Forecast) -> list[np.ndarray]:
        """The ways in which bare ground may look, but for snow."""
        both, rougher = forecast.both, features[-1] - forecast.both.means[-1]
        clear, given = (
            [self._as_predicted(features, both)],
            (features[:-1], both.means[:-1], both.spread),
        )
        for side in (forecast.before, forecast.after):
            clear.append(
                np.where(side.is_known, self._as_predicted(features, side) + _ONE_SIDE, _IMPOSSIBLE)
            )
        remoteness = ((both.spread - _LONG_GAPS[0]) / (_LONG_GAPS[1] - _LONG_GAPS[0])).clip(0, 1)
        unchecked = np.float32(_UNCHECKED) * np.maximum(remoteness, forecast.is_one_sided)
        clear.extend(self.changes(*given) + (_of_texture(rougher - 0.2, 0.7) + unchecked))
        if self.water:
            clear.extend(self.water(*given) + _of_texture(np.maximum(rougher, 0), 0.7))
        return clear

    def _as_predicted(self, features: np.ndarray, by: Prediction) -> np.ndarray:
        """Ground that brightens shows its texture more, in nearly the same proportion."""
        excess, telling = features[-1] - by.means[-1], self.scenery.telling
        if self.scenery.is_index:  # as leaves fall, an index grows more patchy
            excess -= _PATCHIER * np.maximum(excess, 0)
        else:
            excess -= 0.7 * mean_plane(features[telling] - by.means[telling])
        fit = self.predicted(features[:-1], by.means[:-1], by.spread)[0]
        return np.asarray(fit + _of_texture(excess, _TEXTURE_ERROR))
