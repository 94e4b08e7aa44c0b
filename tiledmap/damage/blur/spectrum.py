"""The spectrum of a blurred scene: the noise where the blur leaves little, and the scene's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..measuring.correlation import cut_blocks

_SLOPES = np.arange(0.5, 4.6, 0.25)
_KNEE = 0.02  # cycles a pixel, below which terrain's power stops rising


@dataclass(frozen=True)
class PowerLaw:
    amplitude: float
    slope: float

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """At these frequencies. Sines make it periodic, so that its filters are short."""
        square = (np.sin(np.pi * rows) ** 2 + np.sin(np.pi * columns) ** 2) / np.pi**2
        return self.amplitude * (square + _KNEE**2) ** (-self.slope / 2)


@dataclass(frozen=True)
class Periodograms:
    """Of a band's tapered blocks, flattest first."""

    power: np.ndarray
    kernel: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, valid: np.ndarray, kernel: np.ndarray) -> Periodograms | None:
        """From (cell, y, x), in the largest blocks that fit between the gaps."""
        for side in (32, 16, 8):
            step = side // 2 if values.size > 20_000 else side // 4
            blocks = cut_blocks(values, side, step)[cut_blocks(valid, side, step).all(axis=(1, 2))]
            blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0] if len(blocks) else blocks
            if len(blocks) >= 8:
                taper = _taper(side)
                means = (blocks * taper).sum(axis=(1, 2), keepdims=True) / taper.sum()
                power = np.abs(fft.rfft2((blocks - means) * taper)) ** 2
                return cls(power[np.argsort(blocks.var(axis=(1, 2)), kind="stable")], kernel)
        return None

    def _expected(self) -> np.ndarray:
        """For each slope, the periodogram of a blurred power law of unit amplitude."""
        side, size = self.power.shape[1], 128
        passed = np.abs(fft.rfft2(self.kernel, (size, size))) ** 2
        frequencies = fft.fftfreq(size)[:, None], fft.rfftfreq(size)
        lags = fft.irfft2(
            [passed * PowerLaw(1, slope)(*frequencies) for slope in _SLOPES], (size, size)
        )
        leak = fft.irfft2(np.abs(fft.rfft2(_taper(side), (size, size))) ** 2, (size, size))
        return np.maximum(fft.rfft2(lags * leak).real[:, :: size // side, :: size // side], 1e-12)

    def _fit(self, power: np.ndarray, lowest: float, noise: float | None) -> tuple[PowerLaw, float]:
        side = len(power)
        used = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)) > max(lowest, 1.9 / side)
        shapes, power = self._expected()[:, used], power[used] + 1e-30
        amplitude = power.sum() / shapes.sum(axis=1, keepdims=True)
        floor = np.full_like(amplitude, noise or np.quantile(power, 0.1))
        for _ in range(60):  # multiplicative steps on Whittle's likelihood
            inverse = 1 / (amplitude * shapes + floor)
            pull = power * inverse * inverse
            amplitude *= np.sqrt((shapes * pull).sum(axis=1) / (shapes * inverse).sum(axis=1))[
                :, None
            ]
            if noise is None:
                floor *= np.sqrt(pull.sum(axis=1) / inverse.sum(axis=1))[:, None]
        best = np.argmin((power * inverse - np.log(inverse)).sum(axis=1))
        return PowerLaw(float(amplitude[best, 0]), float(_SLOPES[best])), float(floor[best, 0])

    def noise_variance(self) -> float:
        flat = self.power[: max(len(self.power) // 5, 8)].mean(axis=0)
        # Where the blur passes every frequency, the fit can take all the noise for scene.
        return max(self._fit(flat, 0.2, None)[1], float(np.quantile(flat, 0.05)) / 3)

    def scene(self, noise: float) -> PowerLaw:
        law = self._fit(self.power.mean(axis=0), 0.0, noise)[0]
        return PowerLaw(max(law.amplitude, 1e-9 * noise), law.slope)  # filters divide by it


def _taper(side: int) -> np.ndarray:
    profile = np.hanning(side + 2)[1:-1]
    return np.outer(profile, profile) / (profile @ profile)
