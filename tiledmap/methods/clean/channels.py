"""Channels that leave most samples as they were and make a few wild."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels import channels as kernels
from ...kernels.simd import round_up


@dataclass(frozen=True)
class Units:
    """The kernels see (value - origin) / step: stored integers as they are, counted from 0."""

    origin: float
    step: float

    def into(self, values: np.ndarray) -> np.ndarray:
        return np.clip((values - self.origin) / self.step, -1e9, 1e9).astype(np.float32)


def _run(
    kernel: Callable[..., None], arrays: tuple[np.ndarray, ...], *settings: Any
) -> tuple[np.ndarray, np.ndarray]:
    shape, size = arrays[0].shape, arrays[0].size
    flat = np.ones((5, round_up(size)), np.float32)
    for row, array in zip(flat, arrays, strict=False):
        row[:size].reshape(shape)[...] = array
    kernel(*flat[:3], *settings, *flat[3:])
    return flat[3, :size].reshape(shape), flat[4, :size].reshape(shape)


@dataclass(frozen=True)
class BitErrors:
    units: Units
    rate: float
    depth: int
    top: int

    @property
    def wild_share(self) -> float:
        """About how many samples end up far from their value, and could be anywhere."""
        return min(self.rate * self.depth / 2, 1)

    def posterior(self, *observed_mean_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each true value, and the chance of what was observed."""
        return _run(
            kernels.undo_bit_errors,
            observed_mean_scale,
            max(self.rate, 1e-12),
            self.depth,
            self.top,
        )


@dataclass(frozen=True)
class Impulses:
    units: Units
    rates: tuple[float, float, float]  # of random values, of pepper, and of salt
    span: tuple[float, float, float, float]  # of the random values; then pepper and salt themselves

    @property
    def wild_share(self) -> float:
        return sum(self.rates)

    def posterior(self, *observed_mean_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _run(
            kernels.undo_impulses,
            observed_mean_scale,
            np.array(self.rates, np.float32),
            np.array(self.span, np.float32),
        )


Channel = BitErrors | Impulses
