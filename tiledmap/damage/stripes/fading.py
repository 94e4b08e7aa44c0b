"""Noise whose strength changes from line to line, as when a reception fades.

    y(line, x) = scene(line, x) + n,    n ~ N(0, quiet + excess(line))

A line's own variance is what its differences from both its neighbours have in common. The excess
is removed under a prior that is learned from the quiet lines, and what all lines have is left to
the stage for noise. All of it works on lines that stand upright, as (band, along, line).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...geometry import Window
from ...priors.images import Bands, Cells
from ..gaps.fills import REACH, Fill
from .lines import Lines

_STRETCH, _LEAST_STRETCHES = 32, 8  # shorter lines may well lie along one kind of ground
_LOUD = 5.0  # times the variance of the quiet lines, from which a line counts as faded
_FEW = 0.02  # the least share of such lines
_LASTING, _SLOW = (
    0.5,
    129,
)  # how well two halves of the lines agree, in what changes faster than that
_CALM_SHARE = 0.7  # of white noise's variance, at the lower quartile of the stretches
_WHITE = 0.2  # the most that neighbouring faded lines are correlated


def is_suspect(cells: Cells, level: bool) -> bool:
    """A quick look: whether in some cells the same lines are the rough ones in both halves."""
    values, whole = cells.pixels[0], cells.valid[0].all(axis=(1, 2))
    values = (values.swapaxes(1, 2) if level else values)[whole].astype(float).clip(-1e30, 1e30)
    if len(values) < 4 or min(values.shape[1:]) < _STRETCH:
        return False
    detail = np.diff(values, axis=1)
    halves = [x.mean(axis=1) for x in np.array_split(np.abs(detail), 2, axis=1)]
    logs = [np.log(x + 1e-30) for x in halves]
    fades = (np.minimum(*(x.std(axis=1) for x in logs)) > 0.3) & np.minimum(*halves).all(axis=1)
    fades &= _correlation(*(x - x.mean(axis=1, keepdims=True) for x in logs)) > _LASTING
    neighbours = (x.reshape(len(x), -1) for x in (detail[..., 1:], detail[..., :-1]))
    return bool(np.mean(fades & (np.abs(_correlation(*neighbours)) < _WHITE)) > _FEW)


def line_moments(data: Bands, lines: range) -> np.ndarray:
    """As (line, 4 · band): its own variance on calm ground, then that of each of its halves, and
    last its covariance with the next line.
    """
    count = data.values.shape[1] // _STRETCH
    whole = np.flatnonzero(data.valid.any(axis=(0, 2)))[: count * _STRETCH]
    whole = whole[: len(whole) // _STRETCH * _STRETCH]
    shape = len(data.values), -1, _STRETCH, len(lines)
    values, valid = (x[:, whole].reshape(shape) for x in (data.values.astype(float), data.valid))
    if values.shape[1] < _LEAST_STRETCHES:
        return np.zeros((len(lines), 4 * len(values)))
    values = np.where(valid, values.clip(-1e30, 1e30), np.nan)
    detail = np.diff(values, axis=2)  # without the ground's slopes, and the lines' offsets
    steps = np.diff(np.pad(detail, [(0, 0)] * 3 + [(1, 1)], "reflect"))
    own = -(steps[..., 1:] * steps[..., :-1]).mean(axis=2) / 2
    own[..., [0, -1]] /= 2
    shared = (detail * np.roll(detail, -1, axis=3)).mean(axis=2) / 2
    halves = (_quantile(x, 0.5) for x in np.array_split((detail**2).mean(axis=2), 2, axis=1))
    return np.concatenate([_quantile(own, 0.25) / _CALM_SHARE, *halves, _quantile(shared, 0.5)]).T


def _quantile(stretches: np.ndarray, share: float) -> np.ndarray:
    """Over the second axis; 0 where there are no data."""
    ranks = (np.isfinite(stretches).sum(axis=1, keepdims=True) * share).astype(int)
    return np.nan_to_num(np.take_along_axis(np.sort(stretches, axis=1), ranks, 1)[:, 0])


def excess_variances(moments: np.ndarray) -> np.ndarray:
    """As (line, band), from `line_moments`. A band whose lines do not fade has 0 throughout."""
    own, first, second, shared = np.split(moments, 4, axis=1)
    excess = np.zeros_like(own)
    for band in range(own.shape[1]):
        seen = (first[:, band] > 0) & (second[:, band] > 0)
        if seen.sum() < 2 * _STRETCH:
            continue
        variances, halves = own[seen, band], (np.log(x[seen, band]) for x in (first, second))
        quiet = max(float(np.quantile(np.abs(variances), 0.3)), 1e-30)
        is_loud = variances > _LOUD * quiet
        if is_loud.mean() < _FEW:
            continue
        # Ground that is rough from end to end changes slowly, and its neighbouring lines are alike.
        is_near = ndimage.maximum_filter1d(is_loud, 5)
        changes = (np.tanh(x - ndimage.median_filter(x, _SLOW))[is_near] for x in halves)
        lasting = _correlation(*changes)
        if (
            lasting > _LASTING
            and np.median(shared[seen, band][is_loud] / variances[is_loud]) < _WHITE
        ):
            excess[seen, band] = np.where(variances > 3 * quiet, variances - quiet, 0)
    return excess


def _correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    powers = (one**2).sum(axis=-1) * (other**2).sum(axis=-1)
    return np.asarray((one * other).sum(axis=-1) / np.sqrt(powers + 1e-30))


@dataclass(frozen=True)
class Unfade:
    """The step. It solves for whole blocks."""

    level: bool
    excess: np.ndarray  # (line, band)
    prior: Fill
    reach: int = REACH

    def __call__(self, data: Bands) -> Bands:
        window = Window(0, 0, *data.valid.shape[1:]).moved(*data.corner)
        noise = variances_in(self.excess, self.level, window) * data.without_flat_areas().valid
        if not noise.any():
            return data
        # A signal also fades within a line.
        across, along = (1, 2) if self.level else (2, 1)
        sides = [data.values - np.roll(data.values, x, across) for x in (-1, 1)]
        own = ndimage.uniform_filter1d(sides[0].astype(float) * sides[1], _STRETCH + 1, along)
        return self.prior.denoised(data, own.clip(noise, 2 * _LOUD * noise))


def variances_in(excess: np.ndarray, level: bool, window: Window) -> np.ndarray:
    lines = Lines(level).indices(window)[0].clip(0, len(excess) - 1)
    return np.moveaxis(excess[lines], -1, 0) * np.ones(window.shape)
