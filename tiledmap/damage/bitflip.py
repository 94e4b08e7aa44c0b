"""Bit errors, as a noisy downlink makes them: each bit of each sample flips with one chance.

p(y | x) = rate^d · (1 - rate)^(depth - d),    d = the bits in which x and y differ
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from ..errors import UsageError
from ..kernels.channels import undo_bit_errors
from .base import Block, NoiseModel, percent
from .outliers import Outliers
from .outliers.calm_ground import Count
from .outliers.repair import Channel, Units, run_channel
from .sample import Encoding

_TAILS = (0.2, 0.5, 1.2, 4, 15)  # the widths of the mixture that stands for real detail


class BitErrors(Outliers):
    strength = 2

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        random, words = block.random(), block.values.view(f"u{block.values.itemsize}").copy()
        for bit in range(block.encoding.bit_depth):
            flips = random.random(words.shape, np.float32) < (model.rate or 0.0)
            words ^= flips.astype(words.dtype) << bit
        return words.view(block.values.dtype)

    @staticmethod
    def check(encoding: Encoding, *, restoring: bool) -> None:
        if not (encoding.has_bits if restoring else encoding.is_integer):
            needed = "8- or 16-bit integers" if restoring else "integers"
            raise UsageError(
                f"--noise=bitflip needs {needed}, not {encoding.dtype}; try --noise=impulse"
            )

    def weigh(self) -> np.ndarray | float:
        return self.sample.log_odds["bitflip"] if self.sample.encoding.has_bits else -math.inf

    @cached_property
    def count(self) -> Count:
        """The likeliest rate."""
        if not self.sample.encoding.has_bits or sum(len(x.observed) for x in self.calm) < 100:
            return Count(0.0)

        def with_flips(log_rate: float) -> float:
            return self._misfit(
                [self.channel(x.units, x.span, np.exp(log_rate)) for x in self.calm]
            )

        bounds = np.log([1e-6, 0.4])
        best = optimize.minimize_scalar(with_flips, bounds=bounds, options={"xatol": 0.03})
        return Count(float(np.exp(best.x)))

    def _misfit(self, channels: list[Channel]) -> float:
        """Minus the log likelihood, with the best mixture of widths for the real detail."""
        by_band = [
            [channel.posterior(x.observed, x.mean, np.maximum(w * x.scale, 0.4))[1] for w in _TAILS]
            for channel, x in zip(channels, self.calm, strict=True)
        ]
        chances = np.concatenate(by_band, axis=1)
        weights = np.full(len(_TAILS), 1 / len(_TAILS), np.float32)
        for _ in range(25):
            weights *= chances @ (1 / (weights @ chances)) / chances.shape[1]
        return -float(np.log(weights @ chances).sum(dtype=float))

    def channel(self, units: Units, span: tuple[float, ...], rate: float) -> Channel:
        """Bits above the sample's largest value are taken not to have been sent."""
        low, high = self.sample.encoding.limits
        return BitChannel(units, rate, int(span[1]).bit_length(), int(high - low))

    def describe(self, model: NoiseModel) -> str:
        return f"bit errors in {percent(model.rate)} of the bits"


@dataclass(frozen=True)
class BitChannel:
    units: Units
    rate: float
    depth: int
    top: int

    @property
    def wild_share(self) -> float:
        return min(self.rate * self.depth / 2, 1)

    def posterior(self, *observed_mean_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = max(self.rate, 1e-12)
        return run_channel(undo_bit_errors, observed_mean_scale, rate, self.depth, self.top)
