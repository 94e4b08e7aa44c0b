"""Learning the mixture from an image with missing samples, and removing Gaussian noise with it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..kernels.simd import aligned
from .filters import CliqueFilter, prepared, trust_in
from .mixture import Clique, Mixture, fit
from .neighbourhoods import covering_sum, extended

_EXAMPLES, _COMPONENTS, _PASSES = 60_000, 32, 10
# A change of more sigmas than this would not remove noise, but something rare that the prior lacks.
_LARGEST_CHANGE = 5.0
_RINGS = 2  # how many pixels deep into a gap stand-ins are made


@dataclass(frozen=True)
class Infill:
    """Stand-ins for missing samples, so that their neighbours' cliques can be filtered."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def learn(cls, image: np.ndarray, valid: np.ndarray) -> Infill:
        whole = image[:, valid.all(axis=0)][:, ::3].astype(float)
        if whole.shape[1] < 10 * len(image):
            return cls(np.zeros(len(image)), np.eye(len(image)))
        covariance = np.atleast_2d(np.cov(whole))
        return cls(
            whole.mean(axis=1),
            covariance + (1e-6 * np.trace(covariance) + 1e-12) * np.eye(len(image)),
        )

    def across_bands(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Where only some bands have data, predict the others from those by regression."""
        codes = sum(band.astype(np.int32) << index for index, band in enumerate(valid))
        image = image.copy()
        for code in np.flatnonzero(np.bincount(np.ravel(codes))[: 2 ** len(valid) - 1]):
            known, here = (code >> np.arange(len(valid))) & 1 == 1, codes == code
            if code:
                slopes = np.linalg.solve(
                    self.covariance[np.ix_(known, known)], self.covariance[known]
                )
                offsets = [image[band][here] - self.mean[band] for band in np.flatnonzero(known)]
                for band in np.flatnonzero(~known):
                    image[band][here] = self.mean[band] + sum(
                        map(np.multiply, slopes[:, band], offsets)
                    )
        return image

    def __call__(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        if valid.all():
            return image
        present = np.broadcast_to(valid.any(axis=0), valid.shape)
        return extended(self.across_bands(image, valid), present, _RINGS)


@dataclass(frozen=True)
class UnitDenoiser:
    """The prior, fitted to a float32 image whose noise has a known covariance of about 1."""

    filter: CliqueFilter
    infill: Infill
    variances: np.ndarray  # what each component leaves, as (band, component)

    @classmethod
    def of(cls, mixture: Mixture, infill: Infill) -> UnitDenoiser:
        return cls(CliqueFilter.wiener(mixture), infill, mixture.posterior_variances())

    @classmethod
    def learn(
        cls,
        clique: Clique,
        noise: np.ndarray,
        image: np.ndarray,
        valid: np.ndarray,
        random: np.random.Generator,
    ) -> UnitDenoiser:
        infill = Infill.learn(image, valid)
        examples = clique.draw(infill(image, valid), valid, _EXAMPLES, random)
        return cls.of(fit(clique, examples, noise, _COMPONENTS, _PASSES, random), infill)

    @property
    def reach(self) -> int:
        return self.filter.clique.reach + _RINGS

    def change(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return self.posterior(image, valid, with_variance=False)[0]

    def posterior(
        self, image: np.ndarray, valid: np.ndarray, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The change, and the posterior variance: the mean of those of each sample's cliques."""
        clique, whole = self.filter.clique, prepared(self.infill(image, valid))
        choices = self.filter.choose(whole)
        change = self.filter.change(whole, trust_in(clique, valid), _LARGEST_CHANGE, choices)
        if not with_variance:
            return change, None
        each = self.variances.take(choices[:, : image.shape[2] - clique.columns + 1], axis=1)
        sums, counts = (
            covering_sum(x, clique.rows, clique.columns) for x in (each, np.ones_like(each[:1]))
        )
        return change, sums / counts


def tamed(bands: Iterable[np.ndarray], valid: np.ndarray) -> np.ndarray:
    """Convert to float32, with 0 for no data, and clip values whose square would overflow."""
    image = aligned(valid.shape, np.float32)
    with np.errstate(over="ignore"):
        for band, present, target in zip(bands, valid, image, strict=True):
            np.clip(band, -1e8, 1e8, out=target)
            if not present.all():
                target *= present
    return image
