"""Whether a raster's bands make up a spectrum, and the noise of each of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...priors.images import Cells, in_every_band
from ...priors.subspace import Subspace
from ..recognition.names import Role
from ..sample import SceneSample

LEAST_BANDS = 24
_MOST_BANDS = 1000  # the work grows with their cube
_PIXELS = 30_000
_LEAST_PIXELS_PER_BAND = 1.5
_ALIKE = 0.9  # the usual correlation of neighbouring bands' broad features, at the least
WILD = 4.5  # deviations outside the subspace
_LEAST_RATE = 0.002  # of impulses; real spectra stray that far less often
_LEAST_IMPULSE = 0.2  # in spreads
_SLIGHT = 0.01  # of a band's spread: noise that is not worth removing


def spectral_bands(sample: SceneSample) -> list[int]:
    """Those that make up a spectrum; none if the bands are few, or are dates or a mixed stack."""
    cells, said = sample.cells, sample.encoding.bands
    if not LEAST_BANDS <= len(said) <= _MOST_BANDS:
        return []
    pixels, valid = cells.pixels[:, :8], cells.valid[:, :8]
    present = 2 * valid.sum(axis=(1, 2, 3)) > valid.any(axis=0).sum()
    bands = [
        band
        for band in np.flatnonzero(present).tolist()
        if said[band].role in (Role.IMAGE, Role.SPECTRUM) and _varies(pixels[band][valid[band]])
    ]
    whole = in_every_band(valid[bands])
    if len(bands) < LEAST_BANDS or whole.sum() < _LEAST_PIXELS_PER_BAND * len(bands):
        return []
    # Medians down short runs of pixels see through noise, impulses and stripes along rows.
    rows = pixels.shape[2] // 5 * 5
    runs = pixels[bands, :, :rows, ::2].reshape(
        len(bands), len(whole), -1, 5, whole[..., ::2].shape[2]
    )
    usable = whole[:, :rows, ::2].reshape(runs.shape[1:]).all(axis=2)
    broad = np.median(runs, axis=3)[:, usable].astype(float)
    if broad.shape[1] < 16:
        return []
    broad -= broad.mean(axis=1, keepdims=True)
    broad /= np.abs(broad).max(axis=1, keepdims=True) + 1e-300
    broad /= np.linalg.norm(broad, axis=1, keepdims=True) + 1e-300
    return bands if np.quantile((broad[1:] * broad[:-1]).sum(axis=1), 0.6) > _ALIKE else []


def _varies(values: np.ndarray) -> bool:
    """More than a band of flags does."""
    return len(np.unique(values[:: len(values) // 500 + 1])) > 4


@dataclass(frozen=True)
class CubeSurvey:
    """Of the bands in their own spreads, so that no units overflow."""

    centres: np.ndarray
    spreads: np.ndarray
    subspace: Subspace
    rates: np.ndarray  # of impulses

    @classmethod
    def of(cls, cells: Cells, along: int | None = None) -> CubeSurvey:
        """With `along`, an axis of the cells, whatever is constant along that is left out."""
        whole = in_every_band(cells.valid)
        count = int(np.searchsorted(np.cumsum(whole.sum(axis=(1, 2))), _PIXELS)) + 1
        values, whole = cells.pixels[:, :count], whole[:count]
        some = values[:, whole][:, :: max(whole.sum() // 3000, 1)].astype(float)
        low, centres, high = np.quantile(some, [0.07, 0.5, 0.93], axis=1)
        spreads = np.where(high > low, high / 3 - low / 3, np.abs(some).max(axis=1) + 1e-30)
        shape = (-1, 1, 1, 1)
        scaled = (
            ((values - centres.reshape(shape)) / spreads.reshape(shape))
            .clip(-1e3, 1e3)
            .astype("f4")
        )
        if along is not None:
            weights = whole / np.maximum(whole.sum(axis=along, keepdims=True), 1).astype("f4")
            scaled -= (scaled * weights).sum(axis=along, keepdims=True)
        spectra = scaled[:, whole]
        subspace, rates, shifts = _robust_fit(spectra)
        return cls(centres + (shifts * spreads if along is None else 0), spreads, subspace, rates)

    @property
    def sigmas(self) -> np.ndarray:
        return self.subspace.sigmas * self.spreads

    @property
    def has_impulses(self) -> np.ndarray:
        return self.rates > _LEAST_RATE

    def is_noisy(self, is_integer: bool) -> np.ndarray:
        # Less than half a step of an integer would mostly be rounded away.
        return (self.subspace.sigmas > _SLIGHT) & (self.sigmas > 0.45 * is_integer)


def _robust_fit(spectra: np.ndarray) -> tuple[Subspace, np.ndarray, np.ndarray]:
    """Impulses are replaced in `spectra`. Also gives their rates, and the mean taken off."""
    shifts, replaced = np.zeros(len(spectra)), np.zeros(spectra.shape, bool)
    for _ in range(4):
        mean = spectra.mean(axis=1, keepdims=True)
        spectra -= mean
        shifts += mean[:, 0]
        subspace = Subspace.fit(spectra)
        sigmas = subspace.sigmas[:, None].astype(np.float32)
        left = subspace.outside(spectra / sigmas)
        wild = lone_outliers(
            left / (1.48 * np.median(np.abs(left[:, ::5]), axis=1, keepdims=True) + 1e-9)
        )
        wild &= np.abs(left) * sigmas > _LEAST_IMPULSE
        wild &= (replaced | wild).mean(axis=1, keepdims=True) > _LEAST_RATE
        if wild.mean(axis=1).max() < _LEAST_RATE / 2:
            break
        spectra -= left * sigmas * wild
        replaced |= wild
    return subspace, replaced.mean(axis=1), shifts


def lone_outliers(left: np.ndarray) -> np.ndarray:
    """Samples far outside the subspace, where the bands beside them are not: a rare material's
    own features are wider than one band.
    """
    wild = np.abs(left) > WILD
    band, *place = np.nonzero(wild)
    own = left[wild]
    # At the ends of the spectrum the one neighbour counts twice.
    beside = [
        left[(np.where((x < 0) | (x >= len(left)), 2 * band - x, x), *place)] / own
        for x in (band - 1, band + 1)
    ]
    wild[wild] = (np.minimum(*beside) < 0.4) & (
        (np.maximum(*beside) < 0.6) | (np.abs(own) > 2 * WILD)
    )
    return wild
