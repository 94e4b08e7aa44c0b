"""A known blur, with white Gaussian noise on top.

    observed = psf * scene + n,    n ~ N(0, σ²)

It is never recognised: the point spread function (PSF) must be given.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...priors.images import spread
from ..base import NoiseModel, OnBlocks, Step
from ..gaussian import Gaussian
from .deconvolution import Deconvolve
from .spectrum import noise_under_blur

# No PSF is exact, and its error acts as noise. This share of the spread is always allowed for,
# as an error where the blur passes almost nothing need not show in the spectrum.
_PSF_DOUBT = 0.003


class Blur(Gaussian):
    """`simulate` adds only the noise: `blurred` needs a halo, and is applied to the tile first."""

    takes_guides = False

    def measure(self, model: NoiseModel) -> NoiseModel:
        assert model.psf is not None
        sigmas, rounding = [], 12**-0.5 * self.sample.encoding.is_integer
        for pair in zip(self.sample.images, self.sample.noisy, strict=True):
            cells, varied = (image.cells(self.sample.cells) for image in pair)
            for values, valid, noisy in zip(cells.pixels, cells.valid, varied.valid, strict=True):
                unit = spread(values[noisy])
                found = noise_under_blur(values / np.float64(unit), valid, noisy, model.psf)
                sigma = unit * (float(np.sqrt(found)) if found else 0.02)
                sigmas.append(max(sigma, _PSF_DOUBT * unit, rounding))
        return model.with_estimates(sigma=sigmas)

    def describe(self, model: NoiseModel) -> str:
        return f"{super().describe(model)} over the blur" if model.sigma else "the blur"

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        assert model.psf is not None
        sample, image = self.sample, self.sample.images[group]
        least = 1e-4 * np.array(image.spreads())
        sigmas = np.maximum(sample.in_group(model.sigma, group), least).tolist()
        random = sample.random(group, 2)
        return [OnBlocks(Deconvolve.learn(image, sample.cells, model.psf, sigmas, random))]


def blurred(values: np.ndarray, valid: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Over the valid pixels alone, so that borders and nodata do not darken their neighbours."""
    sums, weights = (
        ndimage.convolve(x.astype(float), kernel, mode="constant") for x in (values, valid)
    )
    return np.divide(sums, weights, out=values.astype(float), where=weights > 0.01)
