"""The spectrum of a blurred scene: the noise where the blur leaves little, and the scene's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..measuring.correlation import cut_blocks

_SLOPES = np.arange(0.5, 4.6, 0.25)
_KNEE = 0.02  # cycles a pixel, below which terrain's power stops rising
_TRUSTED = 0.05  # the share of power passed, above which a slightly wrong PSF is still nearly right
_LEAST_TRUSTED = 30  # frequencies; a law that is fitted to fewer says little of the others
_LEAST_SLOPE = 1.5
_HARMFUL = 2.0  # times the power that is due; at 4, undoing the blur is as bad as leaving it
_BIN = 32  # frequencies that are averaged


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
    def of(
        cls,
        values: np.ndarray,
        valid: np.ndarray,
        kernel: np.ndarray,
        sides: tuple[int, ...] = (32, 16, 8),
        fewest: int = 8,
    ) -> Periodograms | None:
        """From (cell, y, x), in the largest blocks that fit between the gaps."""
        for side in sides:
            step = side // 2 if values.size > 20_000 else side // 4
            blocks = cut_blocks(values, side, step)[cut_blocks(valid, side, step).all(axis=(1, 2))]
            blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0] if len(blocks) else blocks
            if len(blocks) >= fewest:
                taper = _taper(side)
                means = (blocks * taper).sum(axis=(1, 2), keepdims=True) / taper.sum()
                power = np.abs(fft.rfft2((blocks - means) * taper)) ** 2
                return cls(power[np.argsort(blocks.var(axis=(1, 2)), kind="stable")], kernel)
        return None

    def _expected(self, slopes: np.ndarray = _SLOPES) -> np.ndarray:
        """For each slope, the periodogram of a blurred power law of unit amplitude."""
        side, size = self.power.shape[1], 128
        passed = np.abs(fft.rfft2(self.kernel, (size, size))) ** 2
        frequencies = fft.fftfreq(size)[:, None], fft.rfftfreq(size)
        lags = fft.irfft2(
            [passed * PowerLaw(1, slope)(*frequencies) for slope in slopes], (size, size)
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

    def unexplained_variance(self, noise: float) -> float:
        """The power that this blur cannot have let through, as the level of white noise.

        The scene's law is fitted where the blur passes enough for errors in it not to matter. If
        the PSF is too wide, or has zeros in the wrong places, the data hold more than that law
        allows at other frequencies. Undoing the blur there would overshoot.
        """
        power, side = self.power.mean(axis=0), self.power.shape[1]
        passed = np.abs(fft.rfft2(self.kernel, (4 * side,) * 2))[::4, ::4].ravel() ** 2
        radius = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)).ravel()
        trusted = (radius > 1.9 / side) & (passed > _TRUSTED)
        bins = self._doubtful_bins(passed)
        if trusted.sum() < _LEAST_TRUSTED or not bins:
            return 0.0
        shapes = self._expected().reshape(len(_SLOPES), -1)[_SLOPES >= _LEAST_SLOPE]
        ratios = (power.ravel() + 1e-30)[trusted] / shapes[:, trusted]
        best = np.argmin(np.log(ratios.mean(axis=1)) - np.log(ratios).mean(axis=1))
        expected = ratios[best].mean() * shapes[best] + noise
        # Against its neighbours, a misplaced zero stands out even where the law is too high.
        misfit = np.log((power + 1e-30) / expected.reshape(power.shape))
        nearby = np.exp(ndimage.uniform_filter(misfit, 7, mode=("wrap", "mirror"))).ravel()
        return max(self._excess(due, bins) for due in (expected, expected * nearby))

    def _doubtful_bins(self, passed: np.ndarray) -> list[np.ndarray]:
        """The frequencies that the blur all but stops, grouped by how much it passes.

        The taper leaks power into a zero that is too narrow for the block, so such a zero says
        nothing about the PSF and is left out. A white scene shows how much leaks.
        """
        doubtful = np.argsort(passed, kind="stable")[: np.sum(passed <= _TRUSTED)]
        resolved = self._expected(slopes=np.zeros(1)).ravel() <= _TRUSTED
        parts = np.array_split(doubtful, max(len(doubtful) // _BIN, 1))
        return [part[resolved[part]] for part in parts if resolved[part].sum() >= _BIN / 2]

    def _excess(self, due: np.ndarray, bins: list[np.ndarray]) -> float:
        # Medians, as roads and walls put far more than the law into a few directions.
        ratios = self.power.mean(axis=0).ravel() / due
        times = np.array([np.median(ratios[part]) for part in bins])
        if times.max() < _HARMFUL * (1 + 1 / np.sqrt(len(self.power))):
            return 0.0
        return float(((times - 1) * [due[part].mean() for part in bins]).max())

    def scene(self, noise: float) -> PowerLaw:
        law = self._fit(self.power.mean(axis=0), 0.0, noise)[0]
        return PowerLaw(max(law.amplitude, 1e-9 * noise), law.slope)  # filters divide by it


def noise_under_blur(
    values: np.ndarray, valid: np.ndarray, noisy: np.ndarray, kernel: np.ndarray
) -> float | None:
    """The variance of the noise in (cell, y, x), counting as noise what the PSF gets wrong.

    `noisy` leaves out the areas of one value.
    """
    found = Periodograms.of(values, noisy, kernel)
    noise = found.noise_variance() if found else 0.0
    # Only large blocks resolve the narrow zeros of a disc or a smear. A chart has none that are
    # free of flat areas.
    large = Periodograms.of(values, noisy, kernel, (64,), 1)
    views = found, large or Periodograms.of(values, valid, kernel, (64,), 1)
    unexplained = max((view.unexplained_variance(noise) for view in views if view), default=0.0)
    return noise + unexplained if found else unexplained or None


def _taper(side: int) -> np.ndarray:
    profile = np.hanning(side + 2)[1:-1]
    return np.outer(profile, profile) / (profile @ profile)
