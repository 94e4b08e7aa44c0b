"""Noise that neighbouring pixels share, as resampling and oversampled SAR leave it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import fft

_SIDE = 16
_WHITE_SHARE = 0.01  # rounding and the like keep any frequency from being free of noise
_CANDIDATES = [step / 25 for step in range(23)]
_ROW, _COLUMN = np.indices((_SIDE, _SIDE))
_RANKED = ((_ROW + _COLUMN) % 2 == 0) & (_ROW + _COLUMN > 0) & (_ROW + _COLUMN < 12)
_MEASURED = (_ROW + _COLUMN) % 2 == 1


@dataclass(frozen=True)
class Correlation:
    """Between neighbours down and across. At a distance d it is that to the power d**shape."""

    down: float = 0.0
    across: float = 0.0
    shape: float = 2.0
    white: float = 0.0  # the variance of uncorrelated noise on top

    def __bool__(self) -> bool:
        return bool(self.down or self.across)

    def along(self, neighbours: float, length: int) -> np.ndarray:
        distance = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
        return neighbours ** (distance**self.shape)

    def matrix(self, rows: int, columns: int) -> np.ndarray:
        """Among the pixels of a block, row by row."""
        shared = np.kron(self.along(self.down, rows), self.along(self.across, columns))
        return (1 - _WHITE_SHARE) * shared + (_WHITE_SHARE + self.white) * np.eye(rows * columns)


@lru_cache(maxsize=512)
def _axis_spectrum(neighbours: float, shape: float, side: int) -> np.ndarray:
    cosines = fft.dct(np.eye(side), axis=0, norm="ortho")
    return np.diag(cosines @ Correlation(shape=shape).along(neighbours, side) @ cosines.T)


def noise_spectrum(correlation: Correlation, side: int) -> np.ndarray:
    """The power of unit noise in each term of a block's DCT."""
    down, across = (
        _axis_spectrum(x, correlation.shape, side) for x in (correlation.down, correlation.across)
    )
    return (1 - _WHITE_SHARE) * np.outer(down, across) + _WHITE_SHARE


def cut_blocks(cells: np.ndarray, side: int, step: int) -> np.ndarray:
    """(..., cell, y, x) to (..., block, side, side)."""
    if min(cells.shape[-2:]) < side:
        return np.empty((*cells.shape[:-3], 0, side, side), cells.dtype)
    views = np.lib.stride_tricks.sliding_window_view(cells, (side, side), axis=(-2, -1))
    return views[..., ::step, ::step, :, :].reshape(*cells.shape[:-3], -1, side, side)


@dataclass(frozen=True)
class Spectra:
    """The power of a band's flattest blocks, and what rougher ones have on top of that."""

    flat: np.ndarray
    texture: np.ndarray


def measure_spectra(values: np.ndarray, valid: np.ndarray) -> Spectra | None:
    """From one band's (cell, y, x); None if there is too little to go by."""
    step = _SIDE // 2 if values.size < 250_000 else _SIDE
    blocks = cut_blocks(values.astype(np.float32), _SIDE, step)
    blocks = blocks[cut_blocks(valid, _SIDE, step).all(axis=(1, 2))]
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0] if len(blocks) else blocks
    if len(blocks) < 40:
        return None
    power = fft.dctn(blocks, axes=(1, 2), norm="ortho").astype(float) ** 2
    power = power[np.argsort(power[:, _RANKED].mean(axis=1), kind="stable")][:, _MEASURED]
    flat = power[: max(len(power) // 10, 20)].mean(axis=0)
    rough = power[4 * len(power) // 10 : 8 * len(power) // 10].mean(axis=0)
    return Spectra(flat + 1e-30, np.maximum(rough - flat, 0) + 1e-30)


@dataclass(frozen=True)
class Fit:
    correlation: Correlation
    variance: float
    share: float  # of the flattest blocks' middle frequencies that is this noise
    gain: float  # in log likelihood for each frequency, over white noise

    @property
    def strength(self) -> float:
        return max(self.correlation.down, self.correlation.across)


def fit_spectra(bands: list[Spectra], known: Correlation | None = None) -> Fit:
    """The flattest blocks as noise plus a faint copy of the texture elsewhere, by Whittle's method.

    Noise is the same everywhere, so it drops out of the difference between rough and flat ground.
    Several bands are pooled, each scaled to the same power.
    """
    sizes = [np.exp(np.log(band.flat).mean()) for band in bands]
    power = np.mean([band.flat / size for band, size in zip(bands, sizes, strict=True)], axis=0)
    texture = np.mean(
        [band.texture / size for band, size in zip(bands, sizes, strict=True)], axis=0
    )
    pairs = (
        [(0.0, 0.0), (known.down, known.across)] if known else list(product(_CANDIDATES, repeat=2))
    )
    spectra = np.array([noise_spectrum(Correlation(*pair), _SIDE)[_MEASURED] for pair in pairs])
    radius = np.hypot(_ROW, _COLUMN)[_MEASURED]
    # A white floor of its own keeps the highest frequencies from deciding the fit.
    parts = [spectra, np.ones((1, len(power))), texture[None] / texture.mean(), radius[None] ** -3]
    starts = (power.mean() / 2, power.min() / 4, power.mean() / 4, power.max() / 4)
    amounts = [np.full((len(spectra), 1), start) for start in starts]
    for _ in range(60):
        inverse = 1 / sum(amount * part for amount, part in zip(amounts, parts, strict=True))
        pull = power * inverse * inverse
        for amount, part in zip(amounts, parts, strict=True):
            amount *= ((part * pull).sum(axis=1) / (part * inverse).sum(axis=1))[:, None]
    cost = (power * inverse - np.log(inverse)).mean(axis=1)
    best = 1 if known else int(np.argmin(cost))
    shared, white = float(amounts[0][best, 0]), float(amounts[1][best, 0])
    down, across = (round(x * shared / (shared + white), 2) for x in pairs[best])
    middle = (radius > 3) & (radius < 10)
    share = (shared * spectra[best] + white)[middle].sum() / power[middle].sum()
    variance = (shared + white) * float(np.mean(sizes))
    return Fit(Correlation(down, across), variance, float(share), float(cost[0] - cost[best]))
