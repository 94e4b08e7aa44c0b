"""Gaussian sensor noise, white or correlated between neighbours.

    observed = scene + n,    n ~ N(0, σ² · C)

C is the identity, or the correlation that resampling leaves. Each band has its own σ, which is
measured on the flattest ground. The estimate is the posterior mean under the clique mixture.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..priors.images import centre_of, spread
from .base import Block, Damage, NoiseModel, OnBlocks, Step, figures
from .denoising import Denoise, Stabiliser, correlation_of, describe_correlation, with_correlation
from .sample import SceneSample, has_enough

_SLIGHT = 0.005  # of a band's spread: noise that is not worth removing
_SLIGHT_IF_CORRELATED = 0.08  # every resampled product has a little, and it is hard to measure
# Of the fine detail on ordinary ground. Removing less gains under 0.3 dB, and may remove texture.
_PROMINENT = 0.17
_PROMINENT_AFTER_REPAIR = 0.4  # what a repair leaves behind also looks like noise


class Gaussian(Damage):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        return block.values + block.random().normal(0, model.sigma or 0.0, block.values.shape)

    def weigh(self, given: NoiseModel) -> float:
        if given.sigma is not None or given.psf is not None:
            return 3
        is_found = given.correlation is not None or sensor_noise(self.sample) != "none"
        return 0.5 if is_found else -math.inf

    def measure(self, model: NoiseModel) -> NoiseModel:
        model = with_correlation(model, self.sample.measures.correlated)
        bands = self.sample.measures.under(correlation_of(model)).bands
        return model.with_estimates(sigma=(band.sigma for band in bands))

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
        # A band without noise still informs the others. float32 bounds how exact it can be.
        least = (1e-6 if sigma else 1e-4) * spread(values)
        return Additive(centre_of(values), max(sigma, least), floor, ceiling)


def sensor_noise(sample: SceneSample, *, after_repair: bool = False) -> str:
    """The noise that touches every sample: gaussian, poisson or none."""
    found = sample.measures.correlated
    measures = sample.measures.under(found.correlation) if found else sample.measures
    least = 0.45 if sample.encoding.is_integer else 0.0  # less would mostly be rounded away
    slight = _SLIGHT_IF_CORRELATED if found else _SLIGHT
    if not any(band.sigma > max(slight * band.unit, least) for band in measures.bands):
        return "none"
    prominence = _PROMINENT_AFTER_REPAIR if after_repair else _PROMINENT
    is_plain = found or (measures.shows_noise and measures.is_prominent(prominence))
    if not is_plain and (after_repair or not measures.shows_noise_between_bands):
        return "none"
    dominates = not found or found.share > 0.85
    return "poisson" if dominates and measures.grows_with_signal else "gaussian"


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
