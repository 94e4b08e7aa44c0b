"""The ways in which SAR is stored: as intensity, amplitude, decibels, or stretched for display."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...priors.images import Bands, Cells
from ...priors.neighbourhoods import box_sum
from . import statistics
from .stretch import Stretch

_POWERS = {"intensity": 1, "amplitude": 2}


@dataclass(frozen=True)
class Scale:
    """How a group's stored values stand for log intensity."""

    name: str
    stretches: tuple[Stretch, ...] = ()  # of each band, on the display scale

    @classmethod
    def learn(cls, name: str, cells: Cells) -> Scale:
        bands = zip(cells.pixels, cells.valid, strict=True)
        return cls(name, tuple(Stretch.fit(*band) for band in bands if name == "display"))

    def to_logs(self, data: Bands) -> Bands:
        valid = data.without_flat_areas().valid
        if self.name in _POWERS:
            values = _without_lone_zeros(data)
            valid &= values > 0
            return Bands(
                _POWERS[self.name] * np.log(np.where(valid, values, 1).astype(float)), valid
            )
        if self.name == "db":
            return Bands(np.where(valid, data.values, 0) / statistics.DECIBEL, valid)
        bands = zip(self.stretches, data.values, strict=True)
        return Bands(np.where(valid, [stretch.to_logs(band) for stretch, band in bands], 0), valid)

    def from_logs(self, logs: np.ndarray) -> np.ndarray:
        if self.name in _POWERS:
            return np.exp(logs / _POWERS[self.name])
        if self.name == "db":
            return logs * statistics.DECIBEL
        return np.array([x.from_logs(band) for x, band in zip(self.stretches, logs, strict=True)])


def _without_lone_zeros(data: Bands) -> np.ndarray:
    """Zeros in runs are fill. A lone one is a deep fade, as dark as its darkest neighbour."""
    lone, positive = data.valid & (data.values == 0), data.values > 0
    if not lone.any():
        return data.values
    lone &= box_sum(positive.astype(np.uint8), 3, 3) >= 7
    darkest = ndimage.minimum_filter(np.where(positive, data.values, np.inf), (1, 3, 3))
    return np.where(lone, darkest, data.values)
