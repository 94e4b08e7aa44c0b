"""Posterior means of single samples: E[x | y], where p(x | y) ∝ Student-t(x) · p(y | x).

Arrays are flat, float32 and at least a vector long. Values run from 0 to `top`, where
the sensor saturates, so the prediction's tails are piled onto those two values.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .blocking import NATIVE, load_native, splat_native
from .jit import inline, kernel
from .simd import (
    convert,
    count_ones,
    exp,
    multiply_add,
    sqrt,
    store,
    view,
    where,
)

_CELLS = 20  # each between half a scale and a scale wide; a multiple of 4
_UNSEEN_SATURATION = 0.01
_LEAST_SCALE, _UNREST_SHARE = np.float32(0.3), np.float32(0.35)
_FAR, _TORN = np.float32(10), np.float32(0.1)  # in scales; and as a share of that distance


@inline
def _density(value: Any, mean: Any, inverse_scale: Any) -> Any:
    """Student's t with four degrees of freedom has a closed form, and tails that allow detail."""
    t = (value - mean) * inverse_scale
    fall = 1.0 / multiply_add(t, t, 4.0)
    return 12.0 * inverse_scale * fall * fall * sqrt(fall)


@inline
def _tail(distance: Any, inverse_scale: Any) -> Any:
    """The chance of lying more than `distance` above the mean."""
    t = distance * inverse_scale
    rest = max(1.0 - t / sqrt(4.0 + t * t), 1e-7)
    return 0.25 * rest * rest * (3.0 - rest)


@inline
def _odds(flipped: Any, log_odds: float) -> Any:
    return exp(convert(count_ones(flipped), np.float32) * log_odds)


@inline
def _last_two_odds(word: Any, odds: float) -> Any:
    """`_odds` of the word's last two bits against 0, 1, 2 and 3."""
    flip, one = splat_native(odds), splat_native(np.float32(1))
    is_odd, is_high = (word & 1) != 0, (word & 2) != 0
    even, odd = where(is_odd, flip, one), where(is_odd, one, flip)
    low, high = where(is_high, flip, one), where(is_high, one, flip)
    return low * even, low * odd, high * even, high * odd


@kernel
def undo_bit_errors(
    observed: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    rate: float,
    depth: int,
    top: int,
    saturates: tuple[bool, bool],
    result: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Sum over aligned cells of values near the prediction, not over every value.

    The likelihood of a cell depends on its high bits alone. Within a cell the prediction is
    nearly flat, so the low bits keep their mean under the channel. `saturates` says whether
    the scene is known to reach 0 and `top`.
    """
    log_odds, log_sound = np.float32(np.log(rate / (1 - rate))), np.float32(np.log1p(-rate))
    for place in range(0, len(observed), NATIVE):
        at = min(place, len(observed) - NATIVE)
        value, mean, scale = (
            load_native(observed, at),
            load_native(means, at),
            load_native(scales, at),
        )
        word, inverse = convert(value, np.int32), 1.0 / scale
        low_bits = min(max((view(scale, np.int32) >> 23) - 127, 0), depth)
        mask = (1 << low_bits) - 1
        within = (
            convert(word & mask, np.float32) * (1 - 2 * rate) + convert(mask, np.float32) * rate
        )
        centre = convert(min(max(mean, 0.0), top), np.int32) >> low_bits
        first, own = (centre - (_CELLS // 2 - 2)) & ~3, word >> low_bits
        # The observed value is a candidate however far off it is: it may be a real detail.
        mass = where((own < first) | (own >= first + _CELLS), _density(value, mean, inverse), 0.0)
        moment, width = splat_native(np.float32(0)), convert(mask + 1, np.float32)
        # Four cells in a row share all but their last two bits, and so most of their likelihood.
        last_two = _last_two_odds(own, np.float32(rate / (1 - rate)))
        for four in range(0, _CELLS, 4):
            cell = first + four
            shared = where(cell >= 0, _odds((cell ^ own) >> 2, log_odds), 0.0)
            lower_end = convert(cell << low_bits, np.float32)
            for odds in last_two:
                weight = shared * odds * _density(lower_end + within, mean, inverse)
                weight = where(lower_end <= top, weight, 0.0)
                mass += weight
                moment = multiply_add(weight, lower_end + (within - value), moment)
                lower_end += width
        low_sound = exp(convert(low_bits, np.float32) * log_sound)
        for end, beyond, piles in (
            (0, mean + 0.5, saturates[0]),
            (top, top + 0.5 - mean, saturates[1]),
        ):
            weight = _odds(word ^ end, log_odds) * low_sound
            weight *= _tail(beyond, inverse) * (1.0 if piles else _UNSEEN_SATURATION)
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
    for place in range(0, len(observed), NATIVE):
        at = min(place, len(observed) - NATIVE)
        value, mean, inverse = (
            load_native(observed, at),
            load_native(means, at),
            1.0 / load_native(scales, at),
        )
        lowest, highest = value == span[2], value == span[3]
        true = _density(value, mean, inverse)
        true = where(lowest, true + _tail(mean - span[2], inverse), true)
        true = where(highest, true + _tail(span[3] - mean, inverse), true) * sound
        false = where(lowest, splat_native(pepper), where(highest, splat_native(salt), 0.0)) + even
        mass = max(true + false, 1e-30)
        store(result, at, value + (min(max(mean, span[2]), span[3]) - value) * false / mass)
        store(evidence, at, mass)


@kernel
def predict(
    image: np.ndarray, steps: np.ndarray, totals: np.ndarray, unrest: np.ndarray, widening: float
) -> None:
    """In place, a filter's steps become means, and its summed precisions become scales.

    `unrest` is the typical step nearby. Where the neighbours miss their predictions by far, so may
    a sample: without that floor, one wild value that is left would drag the others along.
    """
    factor = np.float32(widening)
    for at in range(len(image)):
        steps[at] += image[at]
        least = max(_UNREST_SHARE * unrest[at], _LEAST_SCALE)
        totals[at] = max(factor / np.sqrt(totals[at]), least)


@kernel
def hold_back(
    target: np.ndarray, observed: np.ndarray, mean: np.ndarray, scale: np.ndarray
) -> None:
    """In place, a target that is torn between its mean and a far observation becomes the mean."""
    for at in range(len(target)):
        distance = abs(observed[at] - mean[at])
        is_torn = (abs(observed[at] - target[at]) > _TORN * distance) & (
            abs(target[at] - mean[at]) > 2 * scale[at]
        )
        target[at] = mean[at] if is_torn & (distance > _FAR * scale[at]) else target[at]


@kernel
def approach(
    image: np.ndarray, target: np.ndarray, mean: np.ndarray, valid: np.ndarray, step: float
) -> None:
    """Move towards the target. Samples without data move towards the mean, and more warily."""
    bold, wary, flags = np.float32(step), np.float32(0.4), valid.view(np.uint8)
    for at in range(len(image)):
        moves = bold * (target[at] - image[at]), wary * (mean[at] - image[at])
        image[at] += moves[0] if flags[at] else moves[1]
