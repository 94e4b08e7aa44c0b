"""Stripes in some bands of a cube. The other bands predict the scene, so they stand out plainly.

Over a line, the mean spectrum is the scene's, which lies in the subspace, plus the bands' offsets,
which are each band's own. Both are Gaussian, so their posterior mean has a closed form.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...priors.images import Bands, Cells, in_every_band
from ..spectra.survey import CubeSurvey
from .fitting import Units

_OCTAVES = np.array([1 / 128, 1 / 32, 1 / 8, 1 / 4])  # in cycles a line; each has its own scene
_PLAIN = 3.0  # times the variance that noise alone gives a line's offset
_FAINTEST = 0.01  # of a band's spread


def whitened(survey: CubeSurvey, data: Bands) -> np.ndarray:
    scaled = (data.values - survey.centres[:, None, None]) / survey.sigmas[:, None, None]
    return (scaled.clip(-1e4, 1e4) * in_every_band(data.valid)).astype(np.float32)


def unexplained(survey: CubeSurvey, cells: Cells) -> Cells:
    """The sample without its scene, in which the direction of stripes is looked for."""
    shape, valid = cells.pixels.shape, cells.valid.all(axis=0, keepdims=True)
    rows = len(cells.pixels), -1, shape[-1]
    mosaic = Bands(cells.pixels.reshape(rows), cells.valid.reshape(rows))
    left = survey.subspace.outside(whitened(survey, mosaic)).clip(-6, 6)
    return Cells(left.reshape(shape), np.broadcast_to(valid, shape))


@dataclass(frozen=True)
class CubeLines:
    """Lines come upright, as (band, along, line). Offsets are in each band's sigma."""

    survey: CubeSurvey
    variances: np.ndarray  # of each band's offsets; 0 if it has none

    @property
    def units(self) -> Units:
        return Units(self.survey.centres[:, None, None], self.survey.sigmas[:, None, None])

    @property
    def striped(self) -> np.ndarray:
        return self.variances > 0

    @property
    def errors(self) -> np.ndarray:
        """The variance left in offsets and gains: the part in the subspace passes for scene."""
        offsets = self.variances * (self.survey.subspace.axes**2).sum(axis=1)
        return np.append(offsets, np.zeros_like(offsets))

    @classmethod
    def learn(cls, data: Bands) -> CubeLines:
        # Stripes would pass for further components, so the subspace is fitted along the lines.
        survey = CubeSurvey.of(Cells(data.values[:, None], data.valid[:, None]), along=-2)
        model, whole = cls(survey, np.zeros(len(data.values))), in_every_band(data.valid)
        left, seen = survey.subspace.outside(whitened(survey, data)), whole.sum(axis=0) >= 16
        if seen.sum() < 8:
            return model
        # What the even and the odd stretches of a line agree on is its stripe.
        is_even = (np.arange(len(whole)) // 8 % 2 == 0)[:, None]
        one, other = (np.diff(_middles(left, whole & x)[:, seen]) for x in (is_even, ~is_even))
        common, chance = (np.mean(x * x, axis=1) / 8 for x in (one + other, one - other))
        # Some of each stripe leaks into the other bands, by the part of it in the subspace.
        leak = (np.eye(len(left)) - survey.subspace.axes @ survey.subspace.axes.T) ** 2
        variances = np.linalg.solve(leak + 1e-3 * np.eye(len(left)), common - chance)
        is_plain = (variances > _PLAIN * chance) & (
            variances > (_FAINTEST / survey.subspace.sigmas) ** 2
        )
        return replace(
            model, variances=np.where(is_plain & (variances > 0.3 * common), variances, 0)
        )

    def __call__(self, data: Bands, lines: range) -> np.ndarray:
        """The (line, unknown) offsets, and gains of 0."""
        whole, axes = in_every_band(data.valid), self.survey.subspace.axes
        counts, values = whole.sum(axis=0), whitened(self.survey, data)
        left, seen = self.survey.subspace.outside(values), counts >= 8
        stripes = np.zeros((len(lines), 2 * len(values)))
        if seen.sum() < 8:
            return stripes
        means = (values - left).sum(axis=1) / np.maximum(counts, 1) + _middles(left, whole)
        terms = fft.dct(means[:, seen], norm="ortho")
        noise = np.diag(self.variances + 1.5 / np.median(counts[seen]))
        octaves = np.digitize(np.arange(seen.sum()) / (2 * seen.sum()), _OCTAVES)
        for octave in np.unique(octaves):
            part = terms[:, octaves == octave]
            scene = np.mean((axes.T @ part) ** 2, axis=1) * (4 if octave == 0 else 1)
            scene = np.maximum(scene - axes.T**2 @ np.diag(noise), 0.1 * scene)
            terms[:, octaves == octave] = self.variances[:, None] * np.linalg.solve(
                noise + axes * scene @ axes.T, part
            )
        terms[:, 0] = 0
        stripes[seen, : len(values)] = fft.idct(terms, norm="ortho").T
        return stripes


def _middles(left: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The mean of each line, without what lies far from that, such as impulses."""
    weights = usable / np.maximum(usable.sum(axis=0), 1).astype(np.float32)
    means = (left * weights).sum(axis=1, keepdims=True)
    for _ in range(3):
        means += ((left - means).clip(-2, 2) * weights).sum(axis=1, keepdims=True)
    return means[:, 0]
