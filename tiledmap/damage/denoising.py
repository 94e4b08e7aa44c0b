"""Removing noise that some change of scale makes Gaussian: stabilise, filter, and change back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..options import for_each_band
from ..priors.denoiser import UnitDenoiser, tamed
from ..priors.images import Bands, squared
from ..priors.mixture import Clique, clique_side
from ..priors.neighbourhoods import FLAT_SIDE
from .base import NoiseModel, figures
from .checking import unlike_noise
from .measuring.correlation import Correlation
from .sample import SceneSample

# Filters allow for a sharper peak of correlation than is fitted, because noise that their model
# lacks would stay as a fine pattern.
_SHAPE = 1.9
MOST_EXCESS = 1.25  # of a measured deviation over that which the sample's `opinion` gives


def with_correlation(model: NoiseModel, sample: SceneSample) -> NoiseModel:
    """The correlation that fits the spectra, unless the sample's statistics take it for texture."""
    found = sample.measures.correlated
    if found is None or np.all(sample.opinion.correlations < found.strength / 2):
        return model
    return model.with_estimates(correlation=(found.correlation.down, found.correlation.across))


def correlation_of(model: NoiseModel) -> Correlation:
    down, across = for_each_band("correlation", model.correlation or 0.0, 2)
    return Correlation(down, across, _SHAPE)


def describe_correlation(model: NoiseModel) -> str:
    found = model.correlation
    return f", correlated between neighbours by {figures(found)}" if found else ""


def learn_denoiser(
    image: np.ndarray, valid: np.ndarray, correlation: Correlation, random: np.random.Generator
) -> UnitDenoiser:
    """For an image whose noise has unit variance."""
    # Noise that drowns the scene, or is smooth itself, takes larger cliques to see through.
    drowned = image[valid].std() < 2.2 or max(correlation.down, correlation.across) > 0.3
    clique = Clique.fitting(clique_side(len(image), drowned), valid)
    noise = np.kron(correlation.matrix(clique.rows, clique.columns), np.eye(clique.bands))
    return UnitDenoiser.learn(clique, noise, image, valid, random)


class Stabiliser(Protocol):
    """A map of one band under which its noise has unit variance, with an unbiased inverse."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        """To float32 near zero, whatever the raster's units."""

    def inverse(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The raster's values, given how much the filter changed their `forward`."""

    def slope(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Of `inverse`: the raster's units in one deviation of the noise, at the estimate."""


@dataclass(frozen=True)
class Denoise:
    stabilisers: list[Stabiliser]
    denoiser: UnitDenoiser

    @classmethod
    def learn(
        cls,
        sample: Bands,
        stabilisers: list[Stabiliser],
        correlation: Correlation,
        random: np.random.Generator,
    ) -> Denoise:
        noisy = sample.without_flat_areas()
        return cls(
            stabilisers,
            learn_denoiser(_stabilised(noisy, stabilisers), noisy.valid, correlation, random),
        )

    @property
    def reach(self) -> int:
        return self.denoiser.reach + FLAT_SIDE - 1

    def objection(self, before: Bands, after: Bands) -> str:
        seen, left = (_stabilised(x, self.stabilisers) for x in (before, after))
        return unlike_noise(seen, left, before.valid)

    def __call__(self, data: Bands) -> Bands:
        noisy = data.without_flat_areas()
        if not noisy.valid.any():
            return data
        image, is_asked = _stabilised(noisy, self.stabilisers), data.variance is not None
        changes, variance = self.denoiser.posterior(image, noisy.valid, data.corner, is_asked)
        if variance is not None:
            bands = zip(self.stabilisers, data.values, changes, variance, strict=True)
            stored = [own * squared(s.slope(x, change)) for s, x, change, own in bands]
            data = data.doubted(np.array(stored), noisy.valid)
        values = changes.astype(data.values.dtype, copy=False)
        for band, stabiliser in enumerate(self.stabilisers):
            values[band] = stabiliser.inverse(data.values[band], changes[band])
        np.copyto(values, data.values, where=~noisy.valid)
        return Bands(values, data.valid, variance=data.variance)


def _stabilised(data: Bands, stabilisers: list[Stabiliser]) -> np.ndarray:
    bands = (s.forward(band) for s, band in zip(stabilisers, data.values, strict=True))
    return tamed(bands, data.valid)
