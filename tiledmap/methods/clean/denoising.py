"""Gaussian noise, white or correlated, and noise that a stabiliser makes Gaussian."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...kernels.simd import aligned
from ...models.correlation import Correlation
from ...models.stabilisers import Additive, Anscombe, Stabiliser
from ..shared.sheets import FLAT_SIDE, Sheet, extended, spread
from .filters import CliqueFilter, trust_in
from .mixture import Clique, fit

_EXAMPLES, _COMPONENTS, _PASSES = 60_000, 32, 10
_SIDES = {1: 6, 2: 5, 3: 4, 4: 4}  # by bands; 3 for more
_WIDE_SIDES = {1: 8, 2: 8, 3: 5, 4: 5}
_LARGEST_CHANGE = 5.0  # in sigmas. More is not noise but something rare that the prior lacks
_RINGS = 2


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
        """Where some bands have data, the others by regression on those."""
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
    """For a float32 image whose noise has a known covariance, of about unit variance."""

    filter: CliqueFilter
    infill: Infill

    @classmethod
    def learn(
        cls,
        image: np.ndarray,
        valid: np.ndarray,
        correlation: Correlation,
        random: np.random.Generator,
    ) -> UnitDenoiser:
        clique = Clique.fitting(clique_side(image, valid, correlation), valid)
        noise = np.kron(correlation.matrix(clique.rows, clique.columns), np.eye(clique.bands))
        return cls.under(clique, noise, image, valid, random)

    @classmethod
    def under(
        cls,
        clique: Clique,
        noise: np.ndarray,
        image: np.ndarray,
        valid: np.ndarray,
        random: np.random.Generator,
    ) -> UnitDenoiser:
        infill = Infill.learn(image, valid)
        examples = clique.draw(infill(image, valid), valid, _EXAMPLES, random)
        return cls(
            CliqueFilter.wiener(fit(clique, examples, noise, _COMPONENTS, _PASSES, random)), infill
        )

    @property
    def reach(self) -> int:
        return self.filter.clique.reach + _RINGS

    def change(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        trust = trust_in(self.filter.clique, valid)
        return self.filter.change(self.infill(image, valid), trust, _LARGEST_CHANGE)


def clique_side(image: np.ndarray, valid: np.ndarray, correlation: Correlation) -> int:
    """Noise that drowns the scene, or is smooth itself, takes more samples to see through."""
    drowned = image[valid].std() < 2.2 or max(correlation.down, correlation.across) > 0.3
    return (_WIDE_SIDES if drowned else _SIDES).get(len(image), 3)


def stabiliser_for(
    values: np.ndarray, limits: tuple[float, float], sigma: float, gain: float, offset: float
) -> Stabiliser:
    """For a band of which `values` are a sample."""
    centre = float(np.median(values[::5])) if len(values) else 0.0
    if gain:
        return Anscombe(centre, gain, offset - sigma * (sigma / gain))
    floor, ceiling = (end if 1000 * np.sum(values == end) > len(values) else None for end in limits)
    # A band without noise still informs the others; float32 bounds how exact it can be taken to be.
    return Additive(centre, max(sigma, (1e-6 if sigma else 1e-4) * spread(values)), floor, ceiling)


@dataclass(frozen=True)
class Denoise:
    stabilisers: list[Stabiliser]
    denoiser: UnitDenoiser

    @classmethod
    def learn(
        cls,
        sample: Sheet,
        stabilisers: list[Stabiliser],
        correlation: Correlation,
        random: np.random.Generator,
    ) -> Denoise:
        noisy = sample.without_flat_areas()
        return cls(
            stabilisers,
            UnitDenoiser.learn(_stabilised(noisy, stabilisers), noisy.valid, correlation, random),
        )

    @property
    def reach(self) -> int:
        return self.denoiser.reach + FLAT_SIDE - 1

    def __call__(self, sheet: Sheet) -> Sheet:
        noisy = sheet.without_flat_areas()
        if not noisy.valid.any():
            return sheet
        changes = self.denoiser.change(_stabilised(noisy, self.stabilisers), noisy.valid)
        values = changes.astype(sheet.values.dtype, copy=False)
        for band, stabiliser in enumerate(self.stabilisers):
            values[band] = stabiliser.inverse(sheet.values[band], changes[band])
        np.copyto(values, sheet.values, where=~noisy.valid)
        return Sheet(values, sheet.valid)


def _stabilised(sheet: Sheet, stabilisers: list[Stabiliser]) -> np.ndarray:
    bands = (s.forward(band) for s, band in zip(stabilisers, sheet.values, strict=True))
    return tamed(bands, sheet.valid)


def tamed(bands: Iterable[np.ndarray], valid: np.ndarray) -> np.ndarray:
    """As float32: 0 without data, and no stray value so large that its square would overflow."""
    image = aligned(valid.shape, np.float32)
    with np.errstate(over="ignore"):
        for band, present, target in zip(bands, valid, image, strict=True):
            np.clip(band, -1e8, 1e8, out=target)
            if not present.all():
                target *= present
    return image
