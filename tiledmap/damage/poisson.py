"""Photon noise, which grows with the signal, on top of any Gaussian noise.

    variance = gain · (value - offset) + σ²

Anscombe's square root gives it a constant variance, and it is then removed as Gaussian noise is.

Mäkitalo and Foi, "Optimal Inversion of the Generalized Anscombe Transformation", 2013.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..priors.images import centre_of
from .base import Block, NoiseModel, figures
from .denoising import (
    MOST_EXCESS,
    Stabiliser,
    correlation_of,
    describe_correlation,
    with_correlation,
)
from .gaussian import Gaussian


class Poisson(Gaussian):
    strength = 5

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        random, gain = block.random(), model.gain or 1.0
        photons = random.poisson(np.clip(block.values / gain, 0, 1e15))
        return gain * photons + random.normal(0, model.sigma or 0.0, photons.shape)

    def weigh(self) -> np.ndarray:
        return self.sample.log_odds["poisson"]

    def measure(self, model: NoiseModel) -> NoiseModel:
        model = with_correlation(model, self.sample)
        if model.gain is not None:
            return model
        is_free = model.sigma is None and model.offset is None
        bands = self.sample.measures.under(correlation_of(model)).bands
        gains, zeros = zip(*(band.line()[:2] if is_free else (0, 0) for band in bands), strict=True)
        # Without a trend to fit, the gain follows from the noise at the typical brightness.
        typical = (band.sigma * (band.sigma / (abs(band.origin) or 1.0)) for band in bands)
        found = np.array([a or b for a, b in zip(gains, typical, strict=True)])
        heights = np.array([band.mean - zero for band, zero in zip(bands, zeros, strict=True)])
        most = (MOST_EXCESS * self.sample.opinion.sigmas) ** 2 / np.where(
            heights > 0, heights, np.nan
        )
        model = model.with_estimates(gain=np.fmin(found, most))
        return model.with_estimates(offset=zeros) if any(zeros) else model

    def describe(self, model: NoiseModel) -> str:
        if not model.gain:
            return super().describe(model)
        words = f"noise that grows with the signal (gain {figures(model.gain)})"
        return words + describe_correlation(model)

    def stabiliser(
        self, values: np.ndarray, sigma: float, gain: float, offset: float
    ) -> Stabiliser:
        if not gain:
            return super().stabiliser(values, sigma, gain, offset)
        return Anscombe(centre_of(values), gain, offset - sigma * (sigma / gain))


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

    def slope(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self.gain / 2 * np.maximum(self._root(values) + change, np.sqrt(1.5))
