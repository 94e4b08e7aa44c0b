"""Dead and stuck lines: one value all along, where the lines beside them show a varied scene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...priors.images import Bands
from ..gaps.errors import FillErrors
from ..gaps.fills import Fill
from .lost import lost_samples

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
    lost: Sequence[tuple[int, float, float]] = ()  # a band, and what `fill_value` gave for it

    def __call__(self, data: Bands) -> Bands:
        dead, bands = np.zeros_like(data.valid), sorted({band for band, _, _ in self.known})
        dead[bands] = dead_in(data.cropped(bands), self.level)
        varied = data.without_flat_areas().valid
        for band, line, value in self.known:
            if 0 <= (at := line - data.corner[not self.level]) < dead.shape[2 - self.level]:
                place = np.s_[band, at] if self.level else np.s_[band, :, at]
                dead[place] |= varied[place] & (data.values[place] == value)
        turn = np.transpose if self.level else np.asarray
        for band, value, gap in self.lost:
            dead[band] |= turn(
                lost_samples(turn(data.values[band]), turn(data.valid[band]), value, gap)
            )
        if not dead.any():
            return data
        alive = without(data, dead, self.lost)
        result = data.updated(self.fill(alive).values, dead)
        return result.doubted(self.errors(alive), dead) if self.errors else result


def without(data: Bands, dead: np.ndarray, lost: Sequence[tuple[int, float, float]]) -> Bands:
    """What may guide the fill."""
    valid = data.valid & ~dead
    for band, value, _ in lost:
        valid[band] &= data.values[band] != value
    return Bands(np.where(valid, data.values, 0), valid)


def is_drawn(values: np.ndarray, line: int) -> bool:
    """Of (along, line): whether a line of one value belongs to the picture. It may be one of the
    bars of a calibration pattern, or the saturated crest of its neighbours.
    """
    near = values[:, max(line - 2 * _WIDEST, 0) : line + 2 * _WIDEST + 1].astype(float)
    live, value = near[:, (near != near[0]).mean(axis=0) > _LIVELY], values[len(values) // 2, line]
    if live.shape[1] < 3:
        return False
    levels, grain = np.median(live, axis=0), 4 * np.abs(np.diff(live, axis=0)).mean()
    distances = np.abs(levels - value)
    is_barred = np.sort(np.abs(np.diff(levels)))[-2] > max(grain, distances.max() / 4)
    still = near[0, (near == near[0]).all(axis=0)]
    is_barred |= min((still == near.min()).sum(), (still == near.max()).sum()) > 1
    is_reached = value in (near.min(), near.max()) and (live == value).mean() > 0.01
    return bool(is_barred or is_reached)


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
