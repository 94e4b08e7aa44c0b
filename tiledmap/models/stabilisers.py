"""Maps of a band under which its noise has unit variance, and their unbiased inverses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special


class Stabiliser(Protocol):
    def forward(self, values: np.ndarray) -> np.ndarray:
        """To float32 near zero, whatever the raster's units."""

    def inverse(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The raster's values, given how much the filter changed their `forward`."""


@dataclass(frozen=True)
class Additive:
    """Gaussian noise, which may have been clipped where the sensor saturates."""

    centre: float
    sigma: float
    floor: float | None = None
    ceiling: float | None = None

    def forward(self, values: np.ndarray) -> np.ndarray:
        offsets = values - self.centre
        return np.divide(offsets, self.sigma, out=offsets).astype(np.float32, copy=False)

    def inverse(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        # Adding the change keeps the digits that float32 would lose.
        result = np.multiply(change, self.sigma, dtype=values.dtype)
        result += values
        for limit, inwards in ((self.floor, self.sigma), (self.ceiling, -self.sigma)):
            if limit is not None:
                distance = (result - limit) / inwards
                near = distance < _TRUE[-1]
                result[near] = limit + inwards * np.interp(distance[near], _CLIPPED, _TRUE)
        return result


# Clipping lifts the mean of the noisy values near a limit; in units of sigma.
_TRUE = np.linspace(0, 4, 65)
_CLIPPED = _TRUE * special.ndtr(_TRUE) + np.exp(-(_TRUE**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Anscombe:
    """Noise of variance gain · (value - zero): counts of photons, on top of any Gaussian noise."""

    centre: float
    gain: float
    zero: float

    def _root(self, values: np.ndarray | float) -> np.ndarray:
        return 2 * np.sqrt(
            np.maximum((np.asarray(values, float) - self.zero) / self.gain + 3 / 8, 0)
        )

    def forward(self, values: np.ndarray) -> np.ndarray:
        return (self._root(values) - self._root(self.centre)).astype(np.float32)

    def inverse(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Mäkitalo and Foi's closed form of the exact unbiased inverse."""
        root = np.maximum(self._root(values) + change, np.sqrt(1.5))
        series = (np.sqrt(1.5) * (0.25 + 0.625 / (root * root)) - 1.375 / root) / root
        return self.zero + self.gain * (root * root / 4 - 0.125 + series)
