"""Choosing a method's settings by trying them on a sample with Gaussian noise, without the truth.

For data y with noise σ, and fresh noise z of the same size, y + a·z and y - z/a have independent
noise. So what a method makes of the first can be scored against the second: on average the score
is its squared error and a constant. Oliveira, Lei and Tibshirani, "Unbiased Risk Estimation in the
Normal Means Problem via Coupled Bootstrap Techniques".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..geometry import Window
from ..priors.images import Cells

_SHARE = 0.4  # a; less makes the score noisy, and more poses a harder problem than the real one
NOISIER = math.hypot(1, _SHARE)  # the noise of a trial's data, over σ


@dataclass(frozen=True)
class Trial:
    """One band's cells, one below another and parted by rows without data."""

    data: np.ndarray
    target: np.ndarray
    valid: np.ndarray

    @classmethod
    def of(cls, cells: Cells, band: int, sigma: float, seed: int, gap: int = 2) -> Trial:
        valid = cells.valid[band]
        values = np.where(valid, cells.pixels[band], 0).astype(float)
        noise = np.random.default_rng((seed, band)).normal(0, sigma, values.shape)
        # Each cell comes twice, with opposite noise, which cancels most of the score's scatter.
        noise = np.concatenate([noise, -noise])
        values, valid = (np.concatenate([x, x]) for x in (values, valid))
        parts = values + _SHARE * noise, values - noise / _SHARE, valid
        return cls(*(stacked(part, gap) for part in parts))

    def score(self, result: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.nansum(np.square((result - self.target)[self.valid])))


def stacked(cells: np.ndarray, gap: int = 2) -> np.ndarray:
    """From (cell, y, x) to one image with even sides, as a lattice needs."""
    _, rows, columns = cells.shape
    padded = np.pad(cells, ((0, 0), (0, gap + (rows + gap) % 2), (0, columns % 2)))
    return padded.reshape(-1, padded.shape[-1])


def whole(image: np.ndarray) -> Window:
    return Window(0, 0, *image.shape)


def cell_count(budget: int, bands: int) -> int:
    """Every setting is run on every band of every cell, so more bands get fewer cells."""
    return max(budget // bands, 2)


def descend(
    error: Callable[..., float],
    ladders: Sequence[Sequence[float]],
    start: Sequence[float],
    least_gain: float = 0.0,
) -> tuple[float, ...]:
    """One value from each ladder: from `start`, single rungs are taken while the error falls by
    more than the share `least_gain`.
    """

    @cache
    def error_at(rungs: tuple[int, ...]) -> float:
        return error(*(ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True)))

    here = tuple(ladder.index(value) for ladder, value in zip(ladders, start, strict=True))
    before = None
    while here != before:
        before = here
        for axis, ladder in enumerate(ladders):
            for step in (1, -1):
                while 0 <= here[axis] + step < len(ladder):
                    there = (*here[:axis], here[axis] + step, *here[axis + 1 :])
                    if not error_at(there) < (1 - least_gain) * error_at(here):
                        break
                    here = there
    return tuple(ladder[rung] for ladder, rung in zip(ladders, here, strict=True))
