"""One band as the samplers see it: its labels, and the energy over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels.energies import HAMMING, Posterior


@dataclass(frozen=True)
class BandModel:
    labels: np.ndarray  # as the raster stores them
    energy: Posterior

    @property
    def is_nominal(self) -> bool:
        """Only equality matters, so labels too long for float32 can stand as their indices."""
        return self.energy.likelihood == HAMMING and not self.energy.sharpness

    @property
    def levels(self) -> np.ndarray:
        """The labels as the kernels see them."""
        return (np.arange(len(self.labels)) if self.is_nominal else self.labels).astype(np.float32)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The index of the label closest to each value."""
        middles = self.labels[:-1] / 2 + self.labels[1:] / 2
        return np.searchsorted(middles, values).astype(np.uint8)

    def start(self, pixels: np.ndarray) -> np.ndarray:
        if pixels.dtype in (np.uint8, np.uint16):  # a table is much faster than a search
            table = self.nearest(np.arange(np.iinfo(pixels.dtype).max + 1) / self.energy.gain)
            return table.take(pixels)
        return self.nearest(pixels.astype(float) / self.energy.gain)

    def observed(self, pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = (self.start(pixels) if self.is_nominal else pixels).astype(np.float32)
        np.copyto(values, np.nan, where=~valid)
        return values
