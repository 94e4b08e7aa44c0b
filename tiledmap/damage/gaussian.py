"""Gaussian sensor noise, white or correlated between neighbours.

    observed = scene + n,    n ~ N(0, σ² · C)

C is the identity, or the correlation that resampling leaves. Each band has its own σ, which is
measured on the flattest ground. The estimate is the posterior mean under the clique mixture.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..priors.images import centre_of, spread
from .base import Block, Damage, NoiseModel, OnBlocks, Step, figures
from .denoising import (
    MOST_EXCESS,
    Denoise,
    Stabiliser,
    correlation_of,
    describe_correlation,
    with_correlation,
)
from .sample import has_enough

_GUIDE_DOUBT = 0.01  # of its spread: how exact a band without noise is taken to be


class Gaussian(Damage):
    strength, takes_guides = 4, True

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        return block.values + block.random().normal(0, model.sigma or 0.0, block.values.shape)

    def weigh(self) -> np.ndarray:
        return self.sample.log_odds["gaussian"]

    def measure(self, model: NoiseModel) -> NoiseModel:
        model = with_correlation(model, self.sample)
        bands = self.sample.measures.under(correlation_of(model)).bands
        # The opinion takes much of a smooth noise for scene, so it bounds only white noise.
        most = np.inf if correlation_of(model) else MOST_EXCESS * self.sample.opinion.sigmas
        return model.with_estimates(sigma=np.fmin([band.sigma for band in bands], most))

    def describe(self, model: NoiseModel) -> str:
        if not model.sigma:
            return ""
        return f"Gaussian noise (σ = {figures(model.sigma)}){describe_correlation(model)}"

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        sample, image = self.sample, self.sample.images[group]
        sigmas, gains, offsets = (
            sample.in_group(x, group) for x in (model.sigma, model.gain, model.offset)
        )
        if not (any(sigmas + gains) and has_enough(sample.noisy[group])):
            return []
        bands = (band[valid] for band, valid in image)
        stabilisers = list(map(self.stabiliser, bands, sigmas, gains, offsets))
        return [Denoise.learn(image, stabilisers, correlation_of(model), sample.random(group, 2))]

    def stabiliser(
        self, values: np.ndarray, sigma: float, gain: float, offset: float
    ) -> Stabiliser:
        """For a band of which `values` are a sample."""
        floor, ceiling = (
            end if 1000 * np.sum(values == end) > len(values) else None
            for end in self.sample.encoding.limits
        )
        if not sigma:
            return Guide(centre_of(values), _GUIDE_DOUBT * spread(values))
        return Additive(centre_of(values), max(sigma, 1e-6 * spread(values)), floor, ceiling)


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

    def slope(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        slope = np.array(self.sigma, values.dtype)
        for limit, inwards in ((self.floor, self.sigma), (self.ceiling, -self.sigma)):
            if limit is not None:
                distance = (values + change * self.sigma - limit) / inwards
                slope = slope * np.interp(distance, _CLIPPED, 1 / special.ndtr(_TRUE))
        return slope


class Guide(Additive):
    """A band without noise. It informs the other bands of its cliques, and stays as it is."""

    def inverse(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        return values

    def slope(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.zeros((), values.dtype)


# Clipping lifts the mean of the noisy values near a limit; in units of sigma.
_TRUE = np.linspace(0, 4, 65)
_CLIPPED = _TRUE * special.ndtr(_TRUE) + np.exp(-(_TRUE**2) / 2) / np.sqrt(2 * np.pi)
