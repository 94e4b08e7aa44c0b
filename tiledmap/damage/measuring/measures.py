"""The noise of each band of the sample, and what the bands show when taken together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...priors.images import Cells, spread
from .blocks import Blocks, Level, Meter, fit_line, measure_blocks
from .correlation import Correlation, Fit, Spectra, fit_spectra, measure_spectra

WHITE = Correlation()


@dataclass(frozen=True)
class BandMeasure:
    """One band of the sample, in units of its spread about zero."""

    unit: float
    origin: float
    is_whole: bool
    values: np.ndarray
    valid: np.ndarray
    blocks: Blocks
    correlation: Correlation = WHITE

    @property
    def mean(self) -> float:
        """In the raster's units."""
        return self.origin + self.unit * float(self.values.sum(dtype=float)) / max(
            self.valid.sum(), 1
        )

    @cached_property
    def meter(self) -> Meter:
        return Meter.of(self.blocks, self.correlation)

    @cached_property
    def level(self) -> Level:
        return self.meter.level(self.blocks)

    @cached_property
    def levels(self) -> list[Level]:
        """From dark to bright, with brightness counted from the raster's own zero."""
        parts = self.blocks.by_brightness()
        # Across the band, rough ground may be brighter and so noisier, which passes for texture.
        slope = float(np.median([Meter.of(part, self.correlation).slope for part in parts]))
        found = (Meter(self.correlation, slope).level(part, 0.1) for part in parts)
        return [replace(x, brightness=x.brightness + self.origin / self.unit) for x in found]

    @cached_property
    def spectra(self) -> list[Spectra]:
        return list(filter(None, [measure_spectra(self.values, self.valid)]))

    @cached_property
    def sigma(self) -> float:
        """In the raster's units."""
        if len(self.blocks) < 2:
            return self.unit * _sigma_of_differences(self.values, self.valid)
        variance = self.level.variance
        if self.correlation and self.spectra:
            # The blocks count texture as noise; the fit, less so, counts noise as texture.
            variance = min(variance, 1.2 * fit_spectra(self.spectra, self.correlation).variance)
        return self.unit * float(np.sqrt(variance))

    @cached_property
    def counts_photons(self) -> bool:
        """Whole numbers whose variance is their mean."""
        if len(self.blocks) < 8 or not self.is_whole or min(x.brightness for x in self.levels) <= 0:
            return False
        ratios = np.log([self.unit * x.variance / x.brightness for x in self.levels])
        flat = np.log([x.variance for x in self.levels])
        return bool(abs(np.median(ratios)) < 0.12 and ratios.std() < 0.8 * flat.std())

    def line(self) -> tuple[float, float, float]:
        """Variance as gain · (value - zero): the gain, the zero, and the evidence for a gain."""
        if len(self.blocks) < 2:
            return 0.0, 0.0, 0.0
        gain, base, evidence = fit_line(self.levels)
        if self.counts_photons:
            return 1.0, 0.0, evidence
        if gain <= 0:
            return 0.0, 0.0, 0.0
        darkest, brightest = (gain * x.brightness + base for x in (self.levels[0], self.levels[-1]))
        return gain * self.unit, -base / gain * self.unit, evidence * (brightest > 1.6 * darkest)


def _sigma_of_differences(values: np.ndarray, valid: np.ndarray) -> float:
    """For a raster too small to hold a block."""
    seconds = []
    for axis in (1, 2):
        line, ok = np.moveaxis(values, axis, 0), np.moveaxis(valid, axis, 0)
        seconds.append((line[2:] - 2 * line[1:-1] + line[:-2])[ok[2:] & ok[1:-1] & ok[:-2]])
    found = np.abs(np.concatenate(seconds))
    return float(np.median(found)) / (0.6745 * np.sqrt(6)) if len(found) >= 16 else 0.0


@dataclass(frozen=True)
class Measures:
    bands: list[BandMeasure]

    @classmethod
    def of(cls, groups: list[Cells], limits: tuple[float, ...] = ()) -> Measures:
        """Values at the `limits` count as clipped."""
        bands: list[BandMeasure] = []
        for cells in groups:
            values = [cells.values(band) for band in range(len(cells.pixels))]
            units = np.array([spread(x[::3]) for x in values])
            origins = np.array([np.median(x[::5]) if len(x) else 0.0 for x in values], float)
            scaled = (cells.pixels - origins[:, None, None, None]) / units[:, None, None, None]
            scaled = np.clip(scaled, -1e8, 1e8).astype(np.float32) * cells.valid
            clipped = np.isin(cells.pixels, limits)
            blocks = measure_blocks(scaled, cells.valid, clipped)
            whole = [bool((x[::7] == np.rint(x[::7])).all()) for x in values]
            bands += map(BandMeasure, units, origins, whole, scaled, cells.valid, blocks)
        return cls(bands)

    @property
    def measurable(self) -> list[BandMeasure]:
        """A few bands, spread over the spectrum, that have enough blocks to judge by."""
        usable = [band for band in self.bands if len(band.blocks) >= 8]
        return usable[:: max(len(usable) // 6, 1)]

    def typical(self, value: Callable[[BandMeasure], float]) -> float:
        found = [value(band) for band in self.measurable]
        return float(np.median(found)) if found else 0.0

    @cached_property
    def correlated(self) -> Fit | None:
        """The best fit of correlated noise, if it is clearly not texture.

        Fine texture fits too, but as less of the power, less clearly, and alike in all bands.
        """
        found = self.best_fit
        if found is None or found.strength < 0.15:
            return None
        independence = self.typical(lambda band: band.level.independence)
        clear = found.share > 0.57 and found.gain > 0.03 and independence > 0.35
        unshared = len(self.bands) > 2 and independence > 0.55 and found.share > 0.45
        return (
            found if clear or (found.strength >= 0.3 and (found.share > 0.85 or unshared)) else None
        )

    @cached_property
    def best_fit(self) -> Fit | None:
        spectra = [spectrum for band in self.measurable for spectrum in band.spectra]
        return fit_spectra(spectra) if spectra else None

    def under(self, correlation: Correlation) -> Measures:
        if not correlation:
            return self
        return Measures([replace(band, correlation=correlation) for band in self.bands])
