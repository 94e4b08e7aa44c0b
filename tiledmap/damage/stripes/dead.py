"""Dead and stuck lines: one value all along, where the lines beside them show a varied scene."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...priors.images import Bands
from ..gaps.errors import FillErrors
from ..gaps.fills import Fill

_LEAST_LENGTH = 32
_WIDEST = 4  # anything wider is fill or saturation
_LIVELY = 0.5  # the share of steps along a sound line that change its value, at the least


@dataclass(frozen=True)
class FillDeadLines:
    """The step that fills them as gaps are filled. It solves for whole blocks."""

    level: bool  # rows, and not columns
    # The band, line and value of those that were seen. They are dead on still ground too.
    known: list[tuple[int, int, float]]
    fill: Fill
    errors: FillErrors | None = None  # if the variance is asked for
    reach: int = _LEAST_LENGTH + 8

    def __call__(self, data: Bands) -> Bands:
        dead, bands = np.zeros_like(data.valid), sorted({band for band, _, _ in self.known})
        dead[bands] = dead_in(data.cropped(bands), self.level)
        varied = data.without_flat_areas().valid
        for band, line, value in self.known:
            if 0 <= (at := line - data.corner[not self.level]) < dead.shape[2 - self.level]:
                place = np.s_[band, at] if self.level else np.s_[band, :, at]
                dead[place] |= varied[place] & (data.values[place] == value)
        if not dead.any():
            return data
        alive = Bands(np.where(dead, 0, data.values), data.valid & ~dead)
        result = data.updated(self.fill(alive).values, dead)
        return result.doubted(self.errors(alive), dead) if self.errors else result


def dead_in(data: Bands, level: bool, length: int = _LEAST_LENGTH) -> np.ndarray:
    if level:
        return dead_samples(data.values.swapaxes(1, 2), data.valid.swapaxes(1, 2), length).swapaxes(
            1, 2
        )
    return dead_samples(data.values, data.valid, length)


def dead_samples(values: np.ndarray, valid: np.ndarray, length: int = _LEAST_LENGTH) -> np.ndarray:
    """Of upright lines, as (band, along, line): the samples in stuck runs of `length` or more."""
    dead = np.zeros(values.shape, bool)
    for band, ok, found in zip(values, valid, dead, strict=True):
        both = ok[1:] & ok[:-1]
        changes = band[1:] != band[:-1]
        suspects = _in_runs(both & ~changes, length - 1)
        if suspects.any():
            found[1:] = _beside_lively_lines(suspects, both & changes, both)
            found[:-1] |= found[1:].copy()
    return dead


def _in_runs(flags: np.ndarray, length: int) -> np.ndarray:
    runs = np.zeros(flags.shape, bool)
    # Every run holds one of these stretches whole, so they pick out the few lines to look at.
    half = max(length // 2, 1)
    stretches = flags[: len(flags) // half * half].reshape(-1, half, flags.shape[1])
    lines = np.flatnonzero(stretches.all(axis=1).any(axis=0))
    if len(lines):
        runs[:, lines] = ndimage.binary_opening(flags[:, lines], np.ones((length, 1), bool))
    return runs


def _beside_lively_lines(suspects: np.ndarray, changes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """On both sides, as the tip of a still lake has land on only one."""
    found = suspects & ~ndimage.binary_opening(suspects, np.ones((1, _WIDEST + 1), bool))
    sums = [
        ndimage.correlate1d(flags.astype(np.int16), np.ones(_LEAST_LENGTH - 1), 0, mode="constant")
        for flags in (changes, seen & ~found)
    ]
    one_side = np.arange(2 * _WIDEST + 1) < _WIDEST
    for side in (one_side, one_side[::-1]):
        lively, total = (ndimage.correlate1d(x, side, 1, mode="constant") for x in sums)
        found &= lively >= _LIVELY * total
    return found & (ndimage.maximum_filter1d(sums[0], 2 * _WIDEST + 1, 1) > _LEAST_LENGTH // 4)
