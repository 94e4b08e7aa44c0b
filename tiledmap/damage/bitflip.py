"""Bit errors, as a noisy downlink makes them: each bit of each sample flips with one chance.

p(y | x) = rate^d · (1 - rate)^(depth - d),    d = the bits in which x and y differ
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from ..errors import UsageError
from ..kernels.channels import undo_bit_errors
from .base import Block, NoiseModel, percent
from .outliers import Outliers
from .outliers.calm_ground import Count, band_units
from .outliers.repair import Channel, Units, run_channel
from .sample import Encoding

_TAILS = (0.2, 0.5, 1.2, 4, 15)  # the widths of the mixture that stands for real detail
_LEAST_RATE = 1e-6  # a fit that ends here has found no wrong bit
_GHOST_BITS, _GHOST_BIAS = 12, 2.0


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
        if not self.sample.encoding.has_bits:
            return -math.inf
        odds = self.sample.log_odds["bitflip"]
        return -math.inf if odds.max() > 0 and 0 < self.count.rate < 2 * _LEAST_RATE else odds

    @cached_property
    def count(self) -> Count:
        """The likeliest rate."""
        if not self.sample.encoding.has_bits or sum(len(x.observed) for x in self.calm) < 100:
            return Count(0.0)

        def with_flips(log_rate: float) -> float:
            return self._misfit(
                [self.channel(x.units, x.span, np.exp(log_rate)) for x in self.calm]
            )

        bounds = np.log([_LEAST_RATE, 0.4])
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

    def channel(self, units: Units, span: tuple[float, ...], rate: float) -> BitChannel:
        """Bits above the sample's largest value are taken not to have been sent."""
        low, high = self.sample.encoding.limits
        return BitChannel(units, rate, int(span[1]).bit_length(), int(high - low))

    def channel_for(self, values: np.ndarray, rate: float) -> BitChannel:
        units, span = band_units(values, self.sample.encoding)
        plain, exact = self.channel(units, span, rate), units.into(values).astype(np.intp)
        coarse_bits = min(plain.depth, _GHOST_BITS)
        words = exact >> (plain.depth - coarse_bits)
        origins = likeliest_origins(np.bincount(words, minlength=1 << coarse_bits), rate)
        share = float(np.mean(origins[words] != words)) if len(words) else 0.0
        low, high = (_recurs(exact, end, plain.depth, rate) for end in (0, plain.top))
        return replace(plain, origins=origins, ghost_share=share, saturates=(low, high))

    def describe(self, model: NoiseModel) -> str:
        return f"bit errors in {percent(model.rate)} of the bits"


def _recurs(words: np.ndarray, value: int, depth: int, rate: float) -> bool:
    """Whether it is seen more often than flips of other values explain."""
    by_flips = np.bincount(np.bitwise_count(words ^ value), minlength=depth + 1)
    made = by_flips[1:] @ (rate / (1 - rate)) ** np.arange(1, len(by_flips))
    return bool(by_flips[0] > _GHOST_BIAS * made + 4)


def likeliest_origins(counts: np.ndarray, rate: float) -> np.ndarray:
    """For each word y, the x with the greatest counts[x] · odds^(the bits in which they differ).

    If y were never sent, but only made from x, the two would tie. So the odds are raised.
    """
    best, origins = counts + 1.0, np.arange(len(counts))
    odds, words = min(_GHOST_BIAS * rate / (1 - rate), 0.9), origins
    for bit in range(len(counts).bit_length() - 1):
        other = words ^ 1 << bit
        wins = odds * best[other] > best
        best = np.where(wins, odds * best[other], best)
        origins = np.where(wins, origins[other], origins)
    return origins


@dataclass(frozen=True)
class BitChannel:
    units: Units
    rate: float
    depth: int
    top: int
    origins: np.ndarray | None = None  # for each pattern of the high bits, the likeliest true one
    ghost_share: float = 0.0
    saturates: tuple[bool, bool] = (True, True)

    def without_ghosts(self, observed: np.ndarray) -> np.ndarray:
        if self.origins is None:
            return observed
        words, width = observed.astype(np.int32), (1 << self.depth) // len(self.origins)
        high = np.minimum(words // width, len(self.origins) - 1)
        return (self.origins[high] * width + words % width).astype(np.float32)

    @property
    def wild_share(self) -> float:
        return min(self.rate * self.depth / 2, 1)

    def posterior(self, *observed_mean_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = max(self.rate, 1e-12)
        settings = rate, self.depth, self.top, self.saturates
        return run_channel(undo_bit_errors, observed_mean_scale, *settings)
