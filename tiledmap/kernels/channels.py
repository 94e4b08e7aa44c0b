"""Posterior means of single samples: E[x | y], where p(x | y) ∝ Student-t(x) · p(y | x).

Arrays are flat, float32 and a whole number of vectors long. Values run from 0 to `top`, where
the sensor saturates, so the prediction's tails are piled onto those two values.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inline, kernel
from .simd import LANES, convert, count_ones, exp, load, splat, sqrt, store, view, where

_CELLS = 24  # each between half a scale and a scale wide


@inline
def _density(value: Any, mean: Any, inverse_scale: Any) -> Any:
    """Student's t with four degrees of freedom has a closed form, and tails that allow detail."""
    t = (value - mean) * inverse_scale
    fall = 4.0 / (4.0 + t * t)
    return 0.375 * inverse_scale * fall * fall * sqrt(fall)


@inline
def _tail(distance: Any, inverse_scale: Any) -> Any:
    """The chance of lying more than `distance` above the mean."""
    t = distance * inverse_scale
    rest = max(1.0 - t / sqrt(4.0 + t * t), 1e-7)
    return 0.25 * rest * rest * (3.0 - rest)


@kernel
def undo_bit_errors(
    observed: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    rate: float,
    depth: int,
    top: int,
    result: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Sum over aligned cells of values near the prediction, not over every value.

    The likelihood of a cell depends on its high bits alone. Within a cell the prediction is
    nearly flat, so the low bits keep their mean under the channel.
    """
    log_odds, log_sound = np.float32(np.log(rate / (1 - rate))), np.float32(np.log1p(-rate))
    for at in range(0, len(observed), LANES):
        value, mean, scale = load(observed, at), load(means, at), load(scales, at)
        word, inverse = convert(value, np.int32), 1.0 / scale
        low_bits = min(max((view(scale, np.int32) >> 23) - 127, 0), depth)
        mask = (1 << low_bits) - 1
        within = (
            convert(word & mask, np.float32) * (1 - 2 * rate) + convert(mask, np.float32) * rate
        )
        centre = convert(min(max(mean, 0.0), top), np.int32) >> low_bits
        first, own = centre - _CELLS // 2, word >> low_bits
        # The observed value is a candidate however far off it is: it may be a real detail.
        mass = where((own < first) | (own >= first + _CELLS), _density(value, mean, inverse), 0.0)
        moment = splat(np.float32(0))
        for step in range(_CELLS):
            cell = first + step
            candidate = convert(cell << low_bits, np.float32) + within
            weight = exp(convert(count_ones(cell ^ own), np.float32) * log_odds)
            weight *= _density(candidate, mean, inverse)
            weight = where((cell >= 0) & ((cell << low_bits) <= top), weight, 0.0)
            mass += weight
            moment += weight * (candidate - value)
        low_sound = exp(convert(low_bits, np.float32) * log_sound)
        for end, beyond in ((0, mean + 0.5), (top, top + 0.5 - mean)):
            weight = exp(convert(count_ones(word ^ end), np.float32) * log_odds) * low_sound
            weight *= _tail(beyond, inverse)
            mass += weight
            moment += weight * (end - value)
        mass = max(mass, 1e-30)
        store(result, at, value + moment / mass)
        store(evidence, at, mass * exp(convert(depth - low_bits, np.float32) * log_sound))


@kernel
def undo_impulses(
    observed: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    rates: np.ndarray,
    span: np.ndarray,
    result: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """`rates` are of values from `span[0]` to `span[1]`, of `span[2]`, and of `span[3]`."""
    even, pepper, salt = rates[0] / (span[1] - span[0]), rates[1], rates[2]
    sound = 1 - rates.sum()
    for at in range(0, len(observed), LANES):
        value, mean, inverse = load(observed, at), load(means, at), 1.0 / load(scales, at)
        lowest, highest = value == span[2], value == span[3]
        true = _density(value, mean, inverse)
        true = where(lowest, true + _tail(mean - span[2], inverse), true)
        true = where(highest, true + _tail(span[3] - mean, inverse), true) * sound
        false = where(lowest, splat(pepper), where(highest, splat(salt), 0.0)) + even
        mass = max(true + false, 1e-30)
        store(result, at, value + (min(max(mean, span[2]), span[3]) - value) * false / mass)
        store(evidence, at, mass)
