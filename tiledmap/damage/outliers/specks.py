"""Specks: charge that radiation adds to single samples, so that they are too bright.

    p(y | x) = (1 - rate) · δ(y - x) + rate · exp(-(y - x) / size) / size,  for y ≥ x

Real bright points look like this too, except that optics spread them over their neighbours, they
show in all bands, and they do not lie evenly all over a scene.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...kernels.medians import median
from ...priors.images import spread
from ..base import Block, NoiseModel, percent
from ..recognition.metadata import SAR_SCALES
from . import Outliers
from .calm_ground import Count
from .repair import Channel, Units

_ODDS = 12.0
_WILD = 4.5  # in the deviations of a cell's other samples
_LEAST_RATE, _LEAST_CELLS, _MOST_CELLS = 1.5e-3, 6, 32
_ONE_SIDED, _SKEW = 6, 1.35  # bright over dark: in the number of wild samples, and among the tame
_SPREADING, _PATCHY = 0.25, 0.4  # the neighbours' share of a speck; and a poor cell's of the rate


class Specks(Outliers):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        random, shape = block.random(), block.values.shape
        sizes = random.exponential((block.span[1] - block.span[0]) / 8, shape)
        return block.values + sizes * (random.random(shape) < (model.rate or 0.0))

    @cached_property
    def _surprises(self) -> tuple[np.ndarray, np.ndarray]:
        """As (band, cell, y, x), in each whole cell's own deviations; and those, or 0 if flat."""
        cells = self.sample.cells
        pixels = cells.pixels[:, cells.valid.all(axis=(0, 2, 3))][:, :_MOST_CELLS]
        if min(pixels.shape[1:]) < _LEAST_CELLS:
            return np.zeros((len(pixels), 0, 3, 3)), np.zeros((len(pixels), 0, 1, 1))
        planes = pixels.reshape(-1, *pixels.shape[2:]).astype(float).clip(-1e30, 1e30)
        errors = planes.astype(np.float32) - median(planes.astype(np.float32), 5, centre=False)
        errors = errors.reshape(pixels.shape)[..., 2:-2, 2:-2]
        # The mean of the middle sizes is not coarse, as the median of whole numbers is.
        sizes = np.sort(np.abs(errors).reshape(*errors.shape[:2], -1), axis=2)
        deviations = sizes[..., : 9 * sizes.shape[2] // 10].mean(axis=2)[..., None, None] / 0.657
        deviations *= sizes[..., 4 * sizes.shape[2] // 5, None, None] > 0
        return errors / np.where(deviations > 0, deviations, np.inf), deviations

    def weigh(self) -> np.ndarray:
        surprises, deviations = self._surprises
        odds, company = np.full(len(surprises), -np.inf), (surprises > _WILD / 2).sum(axis=0)
        for band, (own, sizes) in enumerate(zip(surprises, deviations[..., 0, 0], strict=True)):
            is_radar = max(self.sample.log_odds[x][band] for x in SAR_SCALES) > 0
            if is_radar or (sizes > 0).sum() < _LEAST_CELLS:
                continue
            calm = (sizes > 0) & (sizes <= np.quantile(sizes[sizes > 0], 0.7))
            is_alone = len(surprises) == 1 or _share(company[calm] == 1, own[calm] > _WILD) > 0.5
            odds[band] = _ODDS if is_alone and _are_specks(own[calm]) else -np.inf
        return odds

    @cached_property
    def _excesses(self) -> tuple[float, float, float]:
        """The share of wild samples, the bar that they pass, and by how much on average."""
        surprises, deviations = self._surprises
        wild = surprises > _WILD
        if not wild.any():
            return 0.0, 0.0, spread(self.sample.cells.values(0))
        bars = np.broadcast_to(_WILD * deviations, wild.shape)[wild]
        beyond = (surprises * deviations)[wild] - bars
        return float(wild[(deviations > 0)[..., 0, 0]].mean()), bars.mean(), beyond.mean()

    @cached_property
    def count(self) -> Count:
        """Most specks are too faint to be counted, and their law says how many those are."""
        share, bar, size = self._excesses
        return Count(min(share * float(np.exp(min(bar / size, 1.5))), 0.3))

    def channel(self, units: Units, span: tuple[float, ...], rate: float) -> Channel:
        return SpeckChannel(
            units, rate, float(self._excesses[2] + self._excesses[1] / 2) / units.step
        )

    def describe(self, model: NoiseModel) -> str:
        return f"bright specks in {percent(model.rate)} of the samples"


def _share(flags: np.ndarray, among: np.ndarray) -> float:
    return float((flags & among).sum() / max(among.sum(), 1))


def _trimmed(sizes: np.ndarray) -> float:
    return float(np.sort(sizes)[: max(3 * len(sizes) // 4, 1)].mean())


def _are_specks(surprises: np.ndarray) -> bool:
    """Of (cell, y, x)."""
    wild = surprises > _WILD
    rates = wild.mean(axis=(1, 2))
    if np.median(rates) < _LEAST_RATE or np.quantile(rates, 0.1) < _PATCHY * np.median(rates):
        return False
    # Speckle and low counts have bright outliers too, but lean that way throughout.
    low, high = -surprises[surprises < 0], surprises[surprises > 0]
    is_skewed = not len(low) or _trimmed(high) > _SKEW * _trimmed(low)
    beside = sum(np.roll(surprises, x, axis) for x in (-1, 1) for axis in (1, 2)) / 4
    is_sharp = np.median((beside / np.maximum(surprises, 1))[wild]) < _SPREADING
    return bool(is_sharp and not is_skewed and wild.sum() > _ONE_SIDED * (surprises < -_WILD).sum())


@dataclass(frozen=True)
class SpeckChannel:
    units: Units
    rate: float
    size: float

    ghost_share = 0.0

    def without_ghosts(self, observed: np.ndarray) -> np.ndarray:
        return observed

    @property
    def wild_share(self) -> float:
        return self.rate

    def posterior(self, *observed_mean_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A speck's tail is Student's t here, as the largest are far larger than their mean."""
        observed, mean, scale = observed_mean_scale
        excess = observed - mean
        sound = (1 - self.rate) * 0.375 / scale * (1 + (excess / scale) ** 2 / 4) ** -2.5
        struck = self.rate / self.size * (1 + np.abs(excess) / (2 * self.size)) ** -3
        struck *= special.expit(1.7 * excess / scale)
        chance = np.maximum(sound + struck, 1e-30)
        # A faint speck is not told from the ground's own detail, which must stay as it is.
        share = struck / chance * (struck > sound / 4)
        return (observed - share * excess).astype(np.float32), chance.astype(np.float32)
