"""The values of missing samples near data, in one block.

A missing sample has no likelihood, so its estimate is the prior's mode given the samples around it.
With each clique's component fixed the prior is Gaussian, and that mode solves a linear system.
What lies deeper in a hole comes from a guide, which is solved on a pyramid (see `levels`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...priors.denoiser import Infill, tamed
from ...priors.filters import CliqueFilter
from ...priors.images import Bands, column
from ...priors.learning import Effort, fit
from ...priors.mixture import Clique
from ...priors.neighbourhoods import extended, square_sum
from ...priors.solving import conjugate_gradients, mix
from ...priors.surface import Surface
from .holes import NARROW
from .levels import NEAR, far_from, nearest

REACH = NEAR + 8
_RIM = NARROW // 2  # the clique mixture refines the guide this far from data
_PLATE_LIKE = 0.25  # below this tension, a few steps of conjugate gradients fall far short
_WELL_EXPLAINED = 0.5  # of a band's variance, by the other bands of the same pixel
_SIDES = {1: 7, 2: 6, 3: 5, 4: 5}
_EFFORT = Effort(components=16, examples=40_000, steps=16, leading=32)
_FLOOR = 1e-4
_SIDE, _LEAST_LEFT = 9, 0.15  # over which the removed noise is averaged; and the least share left
_STEPS = (20, 6)  # under one Gaussian, which needs no choice of component; then under the mixture


@dataclass(frozen=True)
class Fill:
    surface: Surface
    centres: np.ndarray
    spreads: np.ndarray
    infill: Infill
    predictors: list[CliqueFilter]
    spectral: np.ndarray  # how the bands of a pixel vary together, given its neighbours
    follows_others: np.ndarray  # the bands that the others predict, however deep the hole

    reach = REACH

    @classmethod
    def learn(cls, sample: Bands, random: np.random.Generator) -> Fill:
        centres, spreads = column(sample.centres()), column(sample.spreads())
        image = tamed((sample.values - centres) / spreads, sample.valid)
        infill = Infill.learn(image, sample.valid)
        clique = Clique.fitting(_SIDES.get(len(image), 3), sample.valid)
        complete = infill(image, sample.valid)
        examples = clique.draw(complete, sample.valid, _EFFORT.examples, random)
        noise = _FLOOR * np.eye(clique.size)
        mixtures = [
            fit(clique, examples, noise, x, random)
            for x in (replace(_EFFORT, components=1), _EFFORT)
        ]
        precision = (
            mixtures[0]
            .precisions()[0]
            .reshape(-1, clique.bands, clique.rows * clique.columns, clique.bands)
        )
        among_bands = np.einsum("pipj->ij", precision)
        scale = np.sqrt(np.diag(among_bands))
        spectral = np.linalg.inv(among_bands / np.outer(scale, scale))
        surface = Surface.fit(Bands(image, sample.valid))
        predictors = list(map(CliqueFilter.predictor, mixtures))
        follows = _explained(complete[:, sample.valid.any(axis=0)]) > _WELL_EXPLAINED
        return cls(surface, centres, spreads, infill, predictors, spectral, follows[:, None, None])

    def __call__(self, data: Bands, guide: np.ndarray | None = None) -> Bands:
        """A value for every missing sample. The `guide` is NaN where it has none."""
        image = tamed((data.values - self.centres) / self.spreads, data.valid)
        present = np.broadcast_to(data.valid.any(axis=0), image.shape)
        image = extended(self.infill.across_bands(image, data.valid), present, NEAR)
        free = ~data.valid
        if guide is not None:
            guided = free & np.isfinite(guide) & ~(present & self.follows_others)
            start = (np.where(guided, guide, 0) - self.centres) / self.spreads
            np.copyto(image, tamed(start, guided), where=guided)
            deep = guided & np.array([far_from(x, _RIM) for x in data.valid])
            free &= ~deep
        if self.surface.tension < _PLATE_LIKE:
            unguided = ~present[0] if guide is None else ~present[0] & np.isnan(guide[0])
            if (narrow := unguided & ~far_from(present[0], NARROW)).any():
                image = self.surface.mode(image, narrow).astype(np.float32)
        for predictor, steps in zip(self.predictors, _STEPS, strict=True):
            image = image + _towards_the_mode(predictor, self.spectral, image, free, steps)
        filled = data.updated(image * self.spreads + self.centres, ~data.valid)
        return Bands(filled.values, np.ones_like(free))

    def denoised(self, data: Bands, noise: np.ndarray) -> Bands:
        """The mode, if each sample has noise of its own variance. Those with 0 stay."""
        noisy = data.valid & (noise > 0)
        seen = self.infill(
            tamed((data.values - self.centres) / self.spreads, data.valid), data.valid
        )
        weights = (noisy * self.spreads**2 / np.where(noisy, noise, 1)).astype(np.float32)
        image, free = seen, noisy | ~data.valid
        for predictor in (*self.predictors, self.predictors[-1]):
            # Static comes in clicks, so the noise has the tails of Student's t.
            errors = seen - image
            told = weights * (2 if image is seen else 3 / (1 + weights * errors**2)), errors
            image = image + _towards_the_mode(
                predictor, self.spectral, image, free, _STEPS[0], told
            )
        result = data.updated(image * self.spreads + self.centres, noisy)
        if data.variance is None:
            return result
        # What the filter takes away is the noise less its error, and uncorrelated with that error.
        removed = square_sum((weights * (image - seen) ** 2).astype(np.float32), _SIDE) / _SIDE**2
        return result.doubted(noise * np.clip(1 - removed, _LEAST_LEFT, 1), noisy)


def _explained(pixels: np.ndarray) -> np.ndarray:
    """The share of each band's variance that a regression on the other bands explains."""
    covariance = np.atleast_2d(np.cov(pixels)) + _FLOOR * np.eye(len(pixels))
    return np.asarray(1 - 1 / (np.diag(covariance) * np.diag(np.linalg.inv(covariance))))


def _towards_the_mode(
    predictor: CliqueFilter,
    spectral: np.ndarray,
    image: np.ndarray,
    free: np.ndarray,
    steps: int,
    told: tuple[Any, Any] = (0, 0),
) -> np.ndarray:
    """With each clique's component fixed, the prior's energy is quadratic in the free samples.

    `told` is the precision of what was observed there, and how far that lies from the image.
    """
    choices = predictor.choose(image)
    step, precision = predictor(image, choices)
    linear = predictor.without_constants()
    easing = free / np.sqrt(precision + told[0])
    empty = (free & (told[0] == 0)).all(axis=0)
    stiffness = precision * free

    def precondition(residual: np.ndarray) -> np.ndarray:
        # Where every band is missing, they can move far together but hardly at all apart.
        eased = residual * easing
        return np.where(empty, mix(spectral, eased), eased) * easing

    return conjugate_gradients(
        lambda x: told[0] * x - linear(x, choices)[0] * stiffness,
        precondition,
        step * stiffness + told[0] * told[1],
        steps,
    )


@dataclass(frozen=True)
class FillLabels:
    """A missing label is the nearest one that is known."""

    surface = None
    reach = REACH

    def __call__(self, data: Bands, guide: np.ndarray | None = None) -> Bands:
        values = np.array([nearest(band, valid) for band, valid in data])
        known = ~np.array([far_from(x, REACH) for x in data.valid])
        if guide is not None:
            guided = ~known & np.isfinite(guide)
            values[guided], known[guided] = guide[guided], True
        return Bands(values, known)
