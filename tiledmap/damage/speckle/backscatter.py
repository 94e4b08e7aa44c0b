"""Between the values that a raster stores and the intensity that speckle multiplies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...priors.images import Bands, Cells, centre_of, column, squared
from ...priors.neighbourhoods import in_runs
from ..sample import SceneSample
from .floor import noise_floor
from .looks import deviation
from .statistics import DECIBEL
from .stretch import Stretch

_FILL_RUN = 13  # this many zeros in a row or a column are fill
_MOST_DECIBELS = 7.0  # a single look, the strongest speckle there is, varies by 5.6 dB
_LEAST_OF_FLOOR = 0.005  # backscatter is never found to be further below the thermal noise
_MOST_TARGETS = 0.001  # where more is saturated, it is speckle too
_RANGE = 1e15  # about the usual intensity; its square still fits in float32


@dataclass(frozen=True)
class Backscatter:
    """For a group of bands. Each array holds one number for each band."""

    scale: str
    is_integer: bool
    gains: np.ndarray  # these two turn a stored value into one on the `scale`
    offsets: np.ndarray
    units: np.ndarray  # the usual intensity, which comes out as 1
    floors: np.ndarray  # the thermal noise that was subtracted, in those units
    stretches: tuple[Stretch, ...] = ()
    ceiling: float = np.inf  # the stored value of targets that were too bright for the type

    reach = _FILL_RUN

    @classmethod
    def learn(cls, scale: str, sample: SceneSample, group: int) -> Backscatter:
        image, like = sample.images[group], sample.cells
        ones = column([1.0] * len(image.values))
        found = cls(scale, sample.encoding.is_integer, ones, 0 * ones, ones, 0 * ones)
        cells = Bands(image.values, found._holds_speckle(image)).cells(like)
        top = sample.encoding.limits[1]
        if np.count_nonzero(image.values >= top) < _MOST_TARGETS * image.valid.sum():
            found = replace(found, ceiling=top)
        if scale == "display":
            found = replace(found, stretches=tuple(map(Stretch.fit, cells.pixels, cells.valid)))
        elif declared := sample.encoding.bands[sample.groups[group]]:
            gains, offsets = [x.scale or 1.0 for x in declared], [x.offset for x in declared]
            found = replace(found, gains=column(gains), offsets=column(offsets))
        if scale == "db":
            found = found._in_whole_decibels(cells)
        signed = Bands(found._signed(image.values), image.valid).cells(like).pixels
        bands = list(zip(signed, cells.valid, strict=True))
        units = column([centre_of(x[ok & (x > 0)]) or 1.0 for x, ok in bands])
        if scale == "display":
            return replace(found, units=units)
        floors = list(
            map(noise_floor, np.clip(signed / units[:, None], -_RANGE, _RANGE), cells.valid)
        )
        return replace(found, units=units, floors=column(floors))

    def _in_whole_decibels(self, cells: Cells) -> Backscatter:
        """Tenths or hundredths of a decibel show as more speckle than there can be."""
        noise = column([deviation(*x, 3) for x in zip(cells.pixels, cells.valid, strict=True)])
        excess = np.maximum(noise * np.abs(self.gains) / _MOST_DECIBELS, 1)
        factor = 10 ** np.ceil(np.log10(excess))
        # An offset in decibels is only a factor, and one that large could overflow.
        centres = column([centre_of(cells.values(band)) for band in range(len(noise))])
        return replace(self, gains=self.gains / factor, offsets=-centres * self.gains / factor)

    def _holds_speckle(self, data: Bands) -> np.ndarray:
        valid = data.without_flat_areas().valid
        if self.scale == "display":  # its zeros are dark ground, clipped
            return valid
        return valid & ~in_runs(data.valid & (data.values == 0), _FILL_RUN)

    def _signed(self, stored: np.ndarray) -> np.ndarray:
        """Intensity as the product has it, which may be negative."""
        values = stored * self.gains + self.offsets
        if self.scale == "display":
            logs = [x.to_logs(band) for x, band in zip(self.stretches, values, strict=True)]
            return np.exp(np.clip(logs, -600, 600))
        if self.scale == "db":
            return np.exp(np.clip(values / DECIBEL, -600, 600))
        with np.errstate(over="ignore"):
            return values * np.abs(values) if self.scale == "amplitude" else values

    def intensity(self, data: Bands) -> Bands:
        """Positive, near 1 and in float32; it is 1 where there is no speckle to remove."""
        with np.errstate(over="ignore"):
            values = self._signed(data.values) / self.units + self.floors
        valid = self._holds_speckle(data) & (np.abs(values) < _RANGE)
        positive = valid & (values > 1 / _RANGE)
        values = np.where(positive, values, np.inf).astype(np.float32)
        if (faded := valid & ~positive).any():
            # A lone zero is a deep fade, as dark as its darkest neighbour.
            others = ndimage.correlate(
                positive.astype(np.uint8), np.ones((1, 3, 3)), mode="constant"
            )
            faded &= others >= 7
            values[faded] = ndimage.minimum_filter(values, (1, 3, 3))[faded]
            valid = positive | faded
        return Bands(np.where(valid, values, np.float32(1)), valid)

    def stored_variance(self, intensity: np.ndarray, log_variance: np.ndarray) -> np.ndarray:
        """By where one deviation to either side of the intensity comes to lie."""
        factor = np.exp(np.sqrt(log_variance))
        return squared((self.stored(intensity * factor) - self.stored(intensity / factor)) / 2)

    def stored(self, intensity: np.ndarray) -> np.ndarray:
        values = np.maximum(intensity - self.floors, _LEAST_OF_FLOOR * self.floors) * self.units
        if self.scale == "display":
            bands = zip(self.stretches, np.log(values), strict=True)
            return np.array([stretch.from_logs(band) for stretch, band in bands])
        if self.scale == "db":
            return (DECIBEL * np.log(values) - self.offsets) / self.gains
        values = (
            (np.sqrt(values) if self.scale == "amplitude" else values) - self.offsets
        ) / self.gains
        # Rounding must not make a zero, which would pass for fill.
        return np.where((values > 0) & (values < 1), 1, values) if self.is_integer else values
