"""SAR stored for display: log intensity on a scale that is not stated, clipped at the dark end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..measuring.correlation import cut_blocks

_SIDE = 16
_SHARES = np.array([0.1, 0.5, 0.9])  # the lowest must lie above what is clipped
_LOOKS = np.geomspace(1, 30, 100)


def _log_quantiles(looks: np.ndarray | float, shares: np.ndarray) -> np.ndarray:
    return np.log(special.gammaincinv(looks, shares) / looks)


@dataclass(frozen=True)
class Stretch:
    unit: float  # stored values in a unit of log intensity
    looks: float
    floor: float  # -inf if nothing is clipped
    black: float = 0.0  # the least value

    @classmethod
    def fit(cls, values: np.ndarray, valid: np.ndarray) -> Stretch:
        """From (cell, y, x). On flat ground speckle's skew tells its looks, and then its spread
        tells the unit."""
        data = values[valid].astype(float)
        if not len(data) or not np.ptp(data):
            return cls(1.0, 1.0, -np.inf)
        black = float(data.min())
        floor = black if (data == black).mean() > 0.005 else -np.inf
        whole = cut_blocks(valid, _SIDE, _SIDE // 2).all(axis=(1, 2))
        blocks = cut_blocks(values, _SIDE, _SIDE // 2)[whole].astype(float)
        if len(blocks):
            clipped = (blocks <= floor).mean(axis=(1, 2))
            blocks = blocks[clipped <= max(0.07, np.quantile(clipped, 0.02))]
            coarse = blocks.reshape(-1, 4, _SIDE // 4, 4, _SIDE // 4).mean(axis=(2, 4))
            texture = coarse.var(axis=(1, 2)) / (blocks.var(axis=(1, 2)) + 1e-30)
            flat = blocks[texture <= np.quantile(texture, 0.3)]
            data = flat - flat.mean(axis=(1, 2), keepdims=True)
        below, above = np.diff(np.quantile(data, _SHARES)) + 1e-3 * (data.std() or 1)
        lower, upper = np.diff(_log_quantiles(_LOOKS, _SHARES[:, None]), axis=0)
        best = np.argmin(np.abs(lower / upper - below / above))
        unit = float((below + above) / (lower + upper)[best])
        return cls(unit, float(_LOOKS[best]), floor, black)

    def to_logs(self, values: np.ndarray) -> np.ndarray:
        """A clipped sample stands for the mean of the tail that was cut off."""
        return values / self.unit - (values <= self.floor) / self.looks

    def from_logs(self, logs: np.ndarray) -> np.ndarray:
        """The mean of the values that would be stored for this backscatter."""
        fades = _log_quantiles(self.looks, np.linspace(0, 1, 801)[1::2])
        result = logs + fades.mean()
        if self.floor > -np.inf:
            heights = np.linspace(-fades[-1], -fades[0], 100)
            lift = np.maximum(-heights[:, None] - fades, 0).mean(axis=1)
            result += np.interp(logs - self.floor / self.unit, heights, lift)
        return np.maximum(self.unit * result, self.floor)
