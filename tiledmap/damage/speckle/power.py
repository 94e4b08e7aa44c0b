"""Between stored radar values and the power in which they are averaged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..recognition.metadata import BandMetadata

_MOST_DECIBELS = 50  # a larger typical size shows that they are stored in tenths or hundredths


@dataclass(frozen=True)
class Power:
    scale: str
    gain: float
    offset: float

    @classmethod
    def learn(cls, said: BandMetadata, scale: str | None, values: np.ndarray) -> Power:
        """`scale` is that of the band's speckle, if any was found."""
        gain, odds = said.scale or 1.0, said.log_odds()
        usual = float(np.median(values)) * gain + said.offset if len(values) else 1.0
        named = max(("intensity", "amplitude", "db"), key=odds.__getitem__)
        scale = scale or ("db" if usual < 0 else named)
        if scale == "db":
            gain /= 10 ** np.ceil(np.log10(max(abs(usual) / _MOST_DECIBELS, 1)))
        return cls(scale, float(gain), said.offset)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Decibels stretched for display have no known unit, and are taken as they are."""
        if self.scale == "db":
            return np.asarray(10 ** (values * self.gain / 10).clip(-300, 300))
        return (values * self.gain + self.offset) ** 2 if self.scale == "amplitude" else values

    def stored(self, power: np.ndarray) -> np.ndarray:
        if self.scale == "db":
            return np.asarray(10 * np.log10(power) / self.gain)
        return (np.sqrt(power) - self.offset) / self.gain if self.scale == "amplitude" else power
