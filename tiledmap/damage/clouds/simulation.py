"""Made-up clouds, as a cloud mask leaves them: wide holes with ragged rims, through all bands."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...geometry import Window
from ..base import Block, Damage, NoiseModel

_WAVES = 48
_SHORTEST, _LONGEST = 12, 300  # wavelengths, in pixels


class Clouds(Damage):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        return smooth_field(block.window, block.key[0], 0) < special.ndtri(model.rate or 0.0)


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
