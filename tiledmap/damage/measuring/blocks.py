"""How much noise a band has, and how that depends on its brightness.

Noise is what remains where the scene is flattest. Blocks are ranked by frequencies that are not
then measured, so choosing them biases nothing. Even the flattest hold some texture, which shows in
two ways: it has less power at high frequencies than at middle ones, and the bands share it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from .correlation import Correlation, cut_blocks, noise_spectrum

SIDE = 8
_ORDER = np.add.outer(np.arange(SIDE), np.arange(SIDE))
_ODD_ROW = np.indices((SIDE, SIDE))[0] % 2 == 1
_RANKED = (_ORDER > 0) & ((_ORDER < 4) | ((_ORDER < 7) & _ODD_ROW))
_MIDDLE = (_ORDER > 0) & (_ORDER < 7) & ~_RANKED
_HIGH = _ORDER >= 8
_ENOUGH_BLOCKS = 72  # to measure a variance within 3%
_MOST_CLIPPED = 0.35


@dataclass(frozen=True)
class Blocks:
    """One band's blocks, with their power by frequency."""

    mean: np.ndarray
    rank: np.ndarray  # low where it is flat
    middle: np.ndarray
    high: np.ndarray
    details: np.ndarray  # (block, band, frequency): middle then high ones, this band first
    pixels: np.ndarray

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, chosen: np.ndarray) -> Blocks:
        return Blocks(*(values[chosen] for values in vars(self).values()))

    def flattest(self, share: float) -> Blocks:
        count = min(max(int(share * len(self)), _ENOUGH_BLOCKS), len(self) // 2 + 1)
        flat = self[np.argsort(self.rank, kind="stable")[:count]]
        return flat[flat.high <= 5 * np.median(flat.high)]  # a ship on calm water is not noise

    def by_brightness(self) -> list[Blocks]:
        count = int(np.clip(len(self) // (4 * _ENOUGH_BLOCKS), np.clip(len(self) // 30, 1, 5), 10))
        parts = np.array_split(np.argsort(self.mean, kind="stable"), count)
        # The brightest part spans the most, and says most about a trend.
        return [self[part] for part in (*parts[:-1], *np.array_split(parts[-1], 1 + (count > 5)))]

    def unshared(self) -> tuple[float, float]:
        """The middle and the high power that the other bands do not have too."""
        middle, high = np.split(self.details, [_MIDDLE.sum()], axis=-1)
        return _unshared_variance(middle), _unshared_variance(high)


def measure_blocks(values: np.ndarray, valid: np.ndarray, clipped: np.ndarray) -> list[Blocks]:
    """From (band, cell, y, x) of a few neighbouring bands, which help to find flat ground."""
    step = SIDE if values[0].size > 250_000 else SIDE // 2 if values[0].size > 10_000 else 1
    blocks = cut_blocks(values.astype(np.float32), SIDE, step)
    share = cut_blocks(clipped, SIDE, step).mean(axis=(-2, -1), dtype=np.float32)
    usable = cut_blocks(valid, SIDE, step).all(axis=(-2, -1)) & (share < _MOST_CLIPPED)
    if not blocks.size:
        return [Blocks(*[np.empty(0)] * 6)] * len(values)
    terms = fft.dctn(blocks, axes=(-2, -1), norm="ortho")
    terms /= np.sqrt(_variance_after_clipping(np.minimum(share, _MOST_CLIPPED)))[..., None, None]
    ranked, middle, high = (
        (terms[..., part] ** 2).mean(axis=-1) for part in (_RANKED, _MIDDLE, _HIGH)
    )
    usable &= np.ptp(blocks, axis=(-2, -1)) > 0
    details = np.concatenate([terms[..., _MIDDLE], terms[..., _HIGH]], axis=-1)
    details = (details * usable[..., None]).transpose(1, 0, 2)
    # Another band's noise is independent of this one's, so more of its frequencies may rank.
    busy = np.log(ranked + middle + 1e-30)
    busy = np.array(
        [
            np.where(ok, x - np.median(x[ok] if ok.any() else 0), 0)
            for x, ok in zip(busy, usable, strict=True)
        ]
    )
    result = []
    for band, ok in enumerate(usable):
        rank = np.log(ranked[band] + 1e-30) + (busy.sum(axis=0) - busy[band]) / max(
            len(busy) - 1, 1
        )
        own = blocks[band].mean(axis=(1, 2)), rank, middle[band], high[band]
        result.append(Blocks(*own, np.roll(details, -band, axis=1), blocks[band])[ok])
    return result


def _variance_after_clipping(share: np.ndarray) -> np.ndarray:
    """Of a unit normal whose lowest `share` is moved up to one value."""
    edge = special.ndtri(np.maximum(share, 1e-9))
    density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    return edge**2 * share + 1 - share + edge * density - (edge * share + density) ** 2


@dataclass(frozen=True)
class Level:
    """The noise in some blocks."""

    variance: float
    doubt: float  # its relative error, from chance and from the texture taken off
    brightness: float
    whiteness: float  # high over middle power, against the noise's own ratio: 1 for noise alone
    independence: float  # the share of the middle frequencies that other bands do not have


@dataclass(frozen=True)
class Meter:
    """Measures noise of a known correlation in one band."""

    correlation: Correlation
    slope: float  # high power gained for each unit of middle power, as texture grows

    @classmethod
    def of(cls, blocks: Blocks, correlation: Correlation) -> Meter:
        tenths = np.array_split(np.argsort(blocks.rank, kind="stable"), 10)
        calm, rough = np.concatenate(tenths[:2]), np.concatenate(tenths[3:7])
        slope = 0.2
        if len(rough):
            base = np.median(blocks.middle[calm])
            if (rise := np.median(blocks.middle[rough]) - base) > 0.2 * base:
                slope = (np.median(blocks.high[rough]) - np.median(blocks.high[calm])) / rise
        return cls(correlation, float(np.clip(slope, 0.05, 0.4)))

    def level(self, blocks: Blocks, share: float = 0.02) -> Level:
        """From the flattest `share`, or from more where those show no texture either."""
        levels = [self._level(blocks.flattest(part)) for part in (share, max(0.15, share), 0.5)]
        return next((level for level in reversed(levels) if level.whiteness > 0.96), levels[0])

    def _level(self, flat: Blocks) -> Level:
        spectrum = noise_spectrum(self.correlation, SIDE)
        middle = float(flat.middle.mean() / spectrum[_MIDDLE].mean()) or 1e-30
        high = float(flat.high.mean() / spectrum[_HIGH].mean()) or 1e-30
        own_middle, own_high = flat.unshared()
        if self.correlation:  # high frequencies then hold too little of the noise to go by
            variance = min(middle, (middle + high) / 2)
        else:
            texture = max(middle - high, 0) * self.slope / (1 - self.slope)
            variance = min(high - min(texture, 0.7 * high), own_high)
        doubt = np.hypot(0.4 / np.sqrt(len(flat)), 0.15 * (max(middle, high) / variance - 1))
        independence = own_middle / (float(flat.middle.mean()) or 1)
        return Level(
            variance,
            float(doubt),
            float(flat.mean.mean()),
            high / middle,
            independence,
        )


def _unshared_variance(details: np.ndarray) -> float:
    """The first band's variance less one factor common to the bands."""
    terms = details.transpose(1, 0, 2).reshape(details.shape[1], -1).astype(float)
    covariance = terms @ terms.T / terms.shape[1]
    variance = np.diag(covariance) + 1e-30
    if len(terms) < 2 or len(details) < _ENOUGH_BLOCKS // 4:
        return float(variance[0])
    correlation = covariance / np.sqrt(np.outer(variance, variance)) + 1e-9 * np.eye(len(terms))
    np.fill_diagonal(correlation, 1 + 1e-9)
    if np.abs(correlation[0, 1:]).max() > 0.999:  # a copy of a band shares its noise too
        return float(variance[0])
    own = 1 / np.diag(np.linalg.inv(correlation))
    for _ in range(8):
        strengths, axes = np.linalg.eigh(correlation / np.sqrt(np.outer(own, own)))
        own = np.maximum(1 - max(strengths[-1] - 1, 0) * axes[:, -1] ** 2 * own, 0.02)
    return float(variance[0] * own[0])


def fit_line(levels: list[Level]) -> tuple[float, float, float]:
    """Variance as gain · brightness + base, and the χ² by which that beats a constant."""
    brightness, variance, doubt = np.array([(x.brightness, x.variance, x.doubt) for x in levels]).T
    doubt = np.hypot(doubt, 0.03)
    constant = np.exp(np.average(np.log(variance), weights=doubt**-2))
    if len(levels) < 3 or not np.ptp(brightness):
        return 0.0, float(constant), 0.0
    line = variance
    for _ in range(
        4
    ):  # errors are relative to the true variance, which the line comes to stand for
        gain, base = np.polyfit(brightness, variance, 1, w=1 / (doubt * line))
        line = np.maximum(gain * brightness + base, variance.min() / 4)
    misfit = [float(((np.log(variance / model) / doubt) ** 2).sum()) for model in (constant, line)]
    return float(gain), float(base), (misfit[0] - misfit[1]) / max(misfit[1] / len(levels), 1)
