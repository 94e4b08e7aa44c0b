"""Made-up clouds with soft edges, haze and shadows, and a mask that covers only their cores."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...geometry import Window
from ..base import Block, Damage, NoiseModel
from ..recognition.names import mentions
from .finding.optics import INDICES

_WAVES = 48
_SHORTEST, _LONGEST = 12, 300  # wavelengths, in pixels
_EDGE = 0.5  # how far a cloud reaches beyond its mask, in the field's units; about 10 pixels
_HAZE, _SHADE = 0.3, 0.55  # the most opacity of haze, and the share of light that a shadow takes
_WHITE = 1.3  # times the brightest ground
_TO_THE_SUN = (14, 20)


class Clouds(Damage):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        (seed, band), rate = block.key, model.rate or 0.0
        depth = special.ndtri(rate) - smooth_field(block.window, seed, 0)
        gaps = (depth > 0) & (model.pattern != "unmasked")
        if model.pattern == "exact" or block.brightest is None:
            return np.ma.array(block.values, mask=gaps)
        haze = _HAZE * (special.ndtri(rate / 3) - smooth_field(block.window, seed, 3)).clip(0, 1)
        clear = (1 - _opacity(depth)) * (1 - haze)
        if mentions(INDICES, block.encoding.bands[band].name):
            seen = block.values * clear
        else:
            above = special.ndtri(rate) - smooth_field(block.window.moved(*_TO_THE_SUN), seed, 0)
            lit = block.values * (1 - _SHADE * _opacity(above))
            seen = lit * clear + _WHITE * block.brightest * (1 - clear)
        return np.ma.array(seen, mask=gaps)


def _opacity(depth: np.ndarray) -> np.ndarray:
    """A half at the edge of the mask, and none a little way outside it."""
    return np.asarray((0.5 + depth / _EDGE / 2).clip(0, 1) ** 2 * 2).clip(0, 1)


def smooth_field(window: Window, seed: int, purpose: int) -> np.ndarray:
    """A nearly Gaussian field of unit variance. It is a sum of waves, so any window can be made."""
    random = np.random.default_rng((seed, purpose, _WAVES))
    lengths = np.geomspace(_SHORTEST, _LONGEST, _WAVES)
    heights = lengths / np.sqrt(np.sum(lengths**2) / 2)
    angles, phases = random.uniform(0, 2 * np.pi, (2, _WAVES))
    rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
    field = np.zeros(window.shape)
    for length, height, angle, phase in zip(lengths, heights, angles, phases, strict=True):
        down = 2 * np.pi * np.sin(angle) / length * rows + phase
        across = 2 * np.pi * np.cos(angle) / length * columns
        field += height * np.cos(down) * np.cos(across) - height * np.sin(down) * np.sin(across)
    return field


def in_season(values: np.ndarray, window: Window, key: tuple[int, int], day: float) -> np.ndarray:
    """A band on a day of the year. Ground greens and fades at its own time and by its own share."""
    seed, band = key
    angle = 2 * np.pi * day / 365 + 0.6 * smooth_field(window, seed, 1) + 0.7 * band
    return values * (1 + (0.15 + 0.04 * smooth_field(window, seed, 2)) * np.sin(angle))
