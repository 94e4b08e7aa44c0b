"""Wide banding, as a scanner leaves when its sweeps are calibrated unlike one another.

    observed = scene + Σ amplitude(place) · exp(2πi · harmonic · wave · place)

It is too faint and too soft to show in the step from one line to the next. But it keeps its phase
over many sweeps, so it is one sharp peak in the spectrum of calm ground. The amplitudes change
slowly, and are measured around each place by complex demodulation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ...priors.images import Bands

SIDE, LEAST_SIDE = 512, 192  # of the window that is searched
_POOL = 2
_PERIODS = 10, 64  # in pixels
_HARMONICS, _PADDING = 3, 21
_PEAK, _SIDE_PEAK = 40.0, 12.0  # times the power around them; chance gives the best of all about 12
_FAINTEST, _STRONGEST = 0.002, 0.15  # in the band's spreads
_VISIBLE = 0.2  # of the calm ground's own detail
_ALIKE = 0.3  # in periods: the side of a square in which the ground's detail counts as one sample
_BOX, _PRIOR_WEIGHT = 65, 0.05  # two boxes in turn average over some 130 pixels


@dataclass(frozen=True)
class Unband:
    """The step, for one band. It solves for whole blocks."""

    down: float  # these two are in cycles for each pixel
    across: float
    harmonics: list[int]
    calm: float  # the deviation of the calm ground's detail
    reach: int = 128

    @property
    def period(self) -> float:
        return 1 / math.hypot(self.down, self.across)

    @property
    def degrees(self) -> float:
        """Of the bands, anticlockwise from the columns."""
        return (math.degrees(math.atan2(-self.down, self.across)) + 90) % 180 - 90

    def __call__(self, data: Bands) -> Bands:
        varied = unpadded(data)
        detail = _detail(data.values[0], varied, round(self.period))
        weights = _calmness(_roughness(detail, varied), self.calm) * varied
        rows, columns = np.ogrid[: len(detail), : detail.shape[1]]
        phase = 2 * np.pi * (self.down * rows + self.across * columns)
        banding, support = np.zeros_like(detail), _nearby(weights) + _PRIOR_WEIGHT
        for harmonic in self.harmonics:
            for carrier in (np.cos(harmonic * phase), np.sin(harmonic * phase)):
                banding += 2 * carrier * _nearby(weights * detail * carrier) / support
        independent = support * (_BOX / (_ALIKE * self.period)) ** 2
        variance = 2 * len(self.harmonics) * self.calm**2 / independent
        return data.updated(data.values - banding, varied[None]).doubted(variance, varied[None])


def find_banding(values: np.ndarray, valid: np.ndarray, spread: float) -> tuple[Unband, str] | None:
    """In a window of one band. With the objection to removing it unasked, if there is one."""
    shape = (len(values) // _POOL, _POOL, values.shape[1] // _POOL, _POOL)
    whole = np.s_[: shape[0] * _POOL, : shape[2] * _POOL]
    sums, counts = (x[whole].reshape(shape).sum((1, 3), float) for x in (values * valid, valid))
    detail = _detail(sums / counts.clip(1), counts > 0, _PERIODS[1] // _POOL)
    roughness = _roughness(detail, counts > 0)
    if not (roughness[counts > 0] > 0).any():
        return None
    weights = _calmness(roughness, calm := _calm(roughness, counts > 0)) * counts
    weights *= np.outer(*(np.hanning(x) for x in detail.shape))
    sizes = np.abs(fft.fft2(weights * detail)) * 2 / weights.sum()
    waves = np.meshgrid(*(fft.fftfreq(x, _POOL) for x in sizes.shape), indexing="ij")
    cycles = np.hypot(*waves) * _PERIODS[0]
    is_wide = (cycles <= 1) & (cycles >= _PERIODS[0] / _PERIODS[1]) & (waves[1] >= 0)
    is_seen = sizes > max(_FAINTEST * spread, _VISIBLE * calm)
    places = np.argwhere(
        is_wide & is_seen & (sizes == ndimage.maximum_filter(sizes, 3, mode="wrap"))
    )
    # The scene's power falls with frequency, so it is evened out to choose the peaks to try.
    places = places[np.argsort(-(sizes * cycles)[*places.T], kind="stable")[:8]]
    if not (peaks := [x for x in places if _prominence(sizes, x) > _PEAK]):
        return None
    place = max(peaks, key=lambda x: sizes[*x])
    near = _around(sizes, place, 1) ** 4
    offset = [near.sum(axis=1 - axis) @ [-1, 0, 1] / near.sum() for axis in (0, 1)]
    wave = np.array([x[*place] for x in waves]) * _POOL + np.divide(offset, sizes.shape)

    def stands_out(other: np.ndarray) -> bool:
        return _prominence(sizes, np.rint(other * sizes.shape).astype(int)) > _SIDE_PEAK

    harmonics = [x for x in range(1, _HARMONICS + 1) if x == 1 or stands_out(x * wave)]
    fine = _roughness(_detail(values, valid, round(_POOL / np.hypot(*wave))), valid)
    down, across = (wave / _POOL).tolist()
    step = Unband(down, across, harmonics, _calm(fine, valid))
    if stands_out(wave[::-1] * [1, -1]):
        return step, "others cross them, as in a grid of fields"
    return step, "they are as strong as rows of crops" * bool(sizes[*place] > _STRONGEST * spread)


def unpadded(data: Bands) -> np.ndarray:
    """Where one band has data. Calm water may be flat in small patches, and padding in large."""
    flat = data.valid[0] & ~data.without_flat_areas().valid[0]
    return np.asarray(data.valid[0] & ~ndimage.grey_opening(flat, _PADDING))


def _detail(values: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    values = np.where(valid, values, 0).astype(float)
    sums, shares = (ndimage.uniform_filter(x, side) for x in (values, valid.astype(float)))
    return np.asarray((values - sums / np.maximum(shares, 1e-6)) * valid)


def _roughness(detail: np.ndarray, valid: np.ndarray) -> np.ndarray:
    sums, shares = (ndimage.uniform_filter(x, 15) for x in (np.abs(detail), valid.astype(float)))
    return np.asarray(sums.clip(0) / np.maximum(shares, 1e-6))


def _calm(roughness: np.ndarray, valid: np.ndarray) -> float:
    return float(np.quantile(roughness[valid & (roughness > 0)], 0.3))


def _calmness(roughness: np.ndarray, calm: float) -> np.ndarray:
    """The ground's errors go together, so rough ground counts for less than its variance says."""
    return np.asarray(1 / (1 + (roughness / (2 * calm)).clip(0, 1e3) ** 4))


def _nearby(plane: np.ndarray) -> np.ndarray:
    once = ndimage.uniform_filter(plane, _BOX, mode="constant")
    return np.asarray(ndimage.uniform_filter(once, _BOX, mode="constant"))


def _around(sizes: np.ndarray, place: np.ndarray, reach: int) -> np.ndarray:
    steps = np.arange(-reach, reach + 1)
    return sizes.take(place[0] + steps, 0, mode="wrap").take(place[1] + steps, 1, mode="wrap")


def _prominence(sizes: np.ndarray, place: np.ndarray) -> float:
    """A peak's power, over that around it or along its ridge. An edge has a ridge and no peak."""
    half = np.array(sizes.shape) // 2
    wave = (place + half) % sizes.shape - half
    radii = 1 + np.array([-6, -5, -4, -3, 3, 4, 5, 6])[:, None] / max(np.hypot(*wave), 1)
    ridge = sizes[*(np.rint(radii * wave).astype(int) % sizes.shape).T]
    usual = max(np.median(_around(sizes, place, 6)), np.median(ridge))
    return float((_around(sizes, place, 1).max() / (usual + 1e-30)) ** 2)
