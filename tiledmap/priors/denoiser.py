"""Learning the mixture from an image with missing samples, and removing Gaussian noise with it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .distant import DistantPairs
from .filters import Choices, CliqueFilter
from .learning import Effort, fit
from .mixture import Clique
from .neighbourhoods import covering_sum, extended

FULL_EFFORT, _STRIDE = Effort(components=56, examples=120_000, steps=30), 2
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
    distant: DistantPairs | None

    @classmethod
    def learn(
        cls,
        clique: Clique,
        noise: np.ndarray,
        image: np.ndarray,
        valid: np.ndarray,
        random: np.random.Generator,
        effort: Effort = FULL_EFFORT,
        stride: int = _STRIDE,
    ) -> UnitDenoiser:
        infill = Infill.learn(image, valid)
        examples = clique.draw(image, valid, effort.examples, random, infill)
        if 4 * len(examples) <= effort.examples:
            examples = _with_half_turns(clique, examples)
        mixture = fit(clique, examples, noise, effort, random)
        return cls(
            CliqueFilter.wiener(mixture, stride),
            infill,
            mixture.posterior_variances(),
            DistantPairs.of(infill.covariance, noise),
        )

    @property
    def reach(self) -> int:
        return self.filter.reach + _RINGS + (self.distant.reach if self.distant else 0)

    def posterior(
        self,
        image: np.ndarray,
        valid: np.ndarray,
        corner: tuple[int, int] = (0, 0),
        with_variance: bool = False,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The change to an image at `corner` of the raster, and its posterior variance."""
        whole = np.ascontiguousarray(self.infill(image, valid), np.float32)
        choices = self.filter.choose(whole, corner)
        change = self.filter.change(whole, choices, valid, _LARGEST_CHANGE)
        if self.distant:
            self.distant.improve(whole, change, valid)
        return change, self._variance(choices, image.shape) if with_variance else None

    def _variance(self, choices: Choices, shape: tuple[int, ...]) -> np.ndarray:
        """The mean of those of each sample's cliques."""
        rows, columns = self.filter.clique.rows, self.filter.clique.columns
        each = np.zeros((shape[0] + 1, shape[1] - rows + 1, shape[2]), np.float32)
        flat = each.reshape(len(each), -1)
        flat[:-1, choices.starts], flat[-1, choices.starts] = (
            self.variances[:, choices.components],
            1,
        )
        sums = covering_sum(each[:, :, : shape[2] - columns + 1], rows, columns)
        return sums[:-1] / sums[-1]


def _with_half_turns(clique: Clique, examples: np.ndarray) -> np.ndarray:
    """Half a turn keeps the direction of every edge, so it doubles a small sample at no risk."""
    turned = examples.reshape(-1, clique.rows * clique.columns, clique.bands)[:, ::-1]
    return np.concatenate([examples, turned.reshape(examples.shape)])


def tamed(bands: Iterable[np.ndarray], valid: np.ndarray) -> np.ndarray:
    """Convert to float32, with 0 for no data, and clip values whose square would overflow."""
    image = np.empty(valid.shape, np.float32)
    with np.errstate(over="ignore"):
        for band, present, target in zip(bands, valid, image, strict=True):
            np.clip(band, -1e8, 1e8, out=target)
            if not present.all():
                target *= present
    return image
