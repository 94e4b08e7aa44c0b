"""Gaps: samples with no data, such as scan gaps, dropped lines and dead pixels.

A missing sample has no likelihood, so its estimate is the prior's mode given the samples around it.
With each clique's component fixed the prior is Gaussian, and that mode solves a linear system.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..priors.denoiser import Infill, tamed
from ..priors.filters import CliqueFilter, prepared
from ..priors.images import Bands, column
from ..priors.mixture import Clique, fit
from ..priors.neighbourhoods import extended, opened
from ..priors.solving import conjugate_gradients, mix
from .base import Block, Damage, NoiseModel, OnBlocks, Step
from .sample import SceneSample, has_enough

_SCAN_PERIOD = 32  # Landsat 7 scans 16 lines each way
_ALONG_THE_EDGE = 4  # widest gaps; a stripe that meets the edge at 14° or more is shorter
_FRINGE = 2  # dents this deep in a collar's edge belong to the collar
_SIDES = {1: 7, 2: 6, 3: 5, 4: 5}
_EXAMPLES, _COMPONENTS, _PASSES = 40_000, 16, 8
_FLOOR = 1e-4
_STEPS = (20, 6)  # under one Gaussian, which needs no choice of component; then under the mixture


class Gaps(Damage):
    def __init__(self, sample: SceneSample, in_classes: bool = False) -> None:
        self.sample, self.in_classes = sample, in_classes

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        window, rate = block.window, model.rate or 0.0
        if model.pattern == "stripes":  # slanted wedges that widen across the raster
            rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
            width = 2 * rate * _SCAN_PERIOD * columns / block.raster_width - 0.5
            return (rows + columns // 7) % _SCAN_PERIOD < width
        if model.pattern == "lines":  # the same in all the blocks of a row
            random = np.random.default_rng((*block.key, window.top))
            return np.broadcast_to(random.random((window.shape[0], 1)) < rate, window.shape)
        return block.random().random(window.shape) < rate

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        sample, widest = self.sample, model.max_gap
        if not has_enough(sample.images[group]):
            return []
        if self.in_classes or sample.encoding.has_palette:
            return [FindGaps(widest), OnBlocks(FillLabels(widest))]
        fill = Fill.learn(sample.images[group], widest, sample.random(group, 3))
        return [FindGaps(widest), OnBlocks(fill)]


def margin_for_gaps(widest: int) -> int:
    return widest + 8


def wide_gaps(valid: np.ndarray, widest: int) -> np.ndarray:
    """The missing samples in which a square wider than `widest` fits."""
    return np.array([opened(~band, widest + 1) for band in valid])


def has_narrow_gaps(valid: np.ndarray) -> bool:
    """Whether more than a stray few missing samples of these cells lie between valid ones."""
    between = np.zeros(valid.shape, bool)
    for axis in () if valid.all() else (-2, -1):
        ahead = np.flip(np.logical_or.accumulate(np.flip(valid, axis), axis), axis)
        between |= np.logical_or.accumulate(valid, axis) & ahead
    return bool(np.count_nonzero(between & ~valid) > 0.003 * np.count_nonzero(valid))


@dataclass(frozen=True)
class FindGaps:
    """Marks the missing samples that lie inside the scene.

    At the raster's edge a stripe and a thin collar look alike, but the collar runs along the edge
    for longer: a large square fits into it, if the square may stick out of the raster.
    """

    widest: int

    @property
    def reach(self) -> int:
        return _ALONG_THE_EDGE * self.widest + _FRINGE

    def __call__(self, data: Bands) -> Bands:
        side, missing = _ALONG_THE_EDGE * self.widest, ~data.valid
        empty = np.pad(missing.all(axis=0), side, constant_values=True)
        collar = wide_gaps(data.valid, self.widest) | opened(empty, side)[side:-side, side:-side]
        if collar.any():
            collar = ndimage.binary_dilation(collar, np.ones((1, 3, 3)), _FRINGE, missing)
        return Bands(data.values, data.valid, missing & ~collar)


@dataclass(frozen=True)
class Fill:
    widest: int
    centres: np.ndarray
    spreads: np.ndarray
    infill: Infill
    predictors: list[CliqueFilter]
    spectral: np.ndarray  # how the bands of a pixel vary together, given its neighbours

    @classmethod
    def learn(cls, sample: Bands, widest: int, random: np.random.Generator) -> Fill:
        centres, spreads = column(sample.centres()), column(sample.spreads())
        image = tamed((sample.values - centres) / spreads, sample.valid)
        infill = Infill.learn(image, sample.valid)
        clique = Clique.fitting(_SIDES.get(len(image), 3), sample.valid)
        examples = clique.draw(infill(image, sample.valid), sample.valid, _EXAMPLES, random)
        noise = _FLOOR * np.eye(clique.size)
        mixtures = [
            fit(clique, examples, noise, count, _PASSES, random) for count in (1, _COMPONENTS)
        ]
        precision = (
            mixtures[0]
            .precisions()[0]
            .reshape(-1, clique.bands, clique.rows * clique.columns, clique.bands)
        )
        among_bands = np.einsum("pipj->ij", precision)
        scale = np.sqrt(np.diag(among_bands))
        spectral = np.linalg.inv(among_bands / np.outer(scale, scale))
        return cls(
            widest, centres, spreads, infill, list(map(CliqueFilter.predictor, mixtures)), spectral
        )

    @property
    def reach(self) -> int:
        return margin_for_gaps(self.widest)

    def __call__(self, data: Bands) -> Bands:
        wanted = data.gaps
        if wanted is None or not wanted.any():
            return data
        image = tamed((data.values - self.centres) / self.spreads, data.valid)
        present = np.broadcast_to(data.valid.any(axis=0), image.shape)
        image = extended(self.infill.across_bands(image, data.valid), present, self.widest)
        for predictor, steps in zip(self.predictors, _STEPS, strict=True):
            image = image + _towards_the_mode(predictor, self.spectral, image, ~data.valid, steps)
        return Bands(
            data.updated(image * self.spreads + self.centres, wanted).values, data.valid | wanted
        )


def _towards_the_mode(
    predictor: CliqueFilter, spectral: np.ndarray, image: np.ndarray, free: np.ndarray, steps: int
) -> np.ndarray:
    """With each clique's component fixed, the prior's energy is quadratic in the free samples."""
    choices = predictor.choose(prepared(image))
    step, precision = predictor(image, choices)
    linear = predictor.without_constants()
    easing = free / np.sqrt(precision)
    empty = free.all(axis=0)

    stiffness = precision * free

    def precondition(residual: np.ndarray) -> np.ndarray:
        # Where every band is missing, they can move far together but hardly at all apart.
        eased = residual * easing
        return np.where(empty, mix(spectral, eased), eased) * easing

    return conjugate_gradients(
        lambda x: -(linear(x, choices)[0] * stiffness), precondition, step * stiffness, steps
    )


@dataclass(frozen=True)
class FillLabels:
    """A missing label is the nearest one that is known."""

    widest: int

    @property
    def reach(self) -> int:
        return margin_for_gaps(self.widest)

    def __call__(self, data: Bands) -> Bands:
        if data.gaps is None:
            return data
        wanted = data.gaps & data.valid.any(axis=(1, 2), keepdims=True)
        values = data.values.copy()
        for band, valid, where in zip(values, data.valid, wanted, strict=True):
            if where.any():
                nearest = ndimage.distance_transform_edt(
                    ~valid, return_distances=False, return_indices=True
                )
                band[where] = band[tuple(nearest[:, where])]
        return Bands(values, data.valid | wanted)
