"""Student's t for many hypotheses at once. The last axis is of cells, at least LANES of them."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, aligned_floats, exp, item, load, log, multiply_add, splat, sqrt, store


@kernel
def fit_colours(
    colour: np.ndarray,
    ground: np.ndarray,
    spread: np.ndarray,
    veils: np.ndarray,
    in_logs: bool,
    scales: tuple[np.ndarray, np.ndarray, np.ndarray],
    tails: float,
) -> np.ndarray:
    """The log density of `colour`, as (band, cell), under each hypothesis.

    With `veils` as (hypothesis, band, 3), it is expected to be min(a · ground + b, ground + c), or
    the logarithm of that. `scales` are axes, along which the variance is 1 + varying · spread;
    then the varying; and a constant to add.
    """
    (bands, cells), (axes, varying, constants) = colour.shape, scales
    result, errors = np.empty((len(veils), cells), np.float32), aligned_floats(bands * LANES)
    power = (tails + bands) / 2
    for own in range(len(veils)):
        for start in range(0, cells, LANES):
            at = min(start, cells - LANES)
            for band in range(bands):
                bare, veil = load(ground, band * cells + at), 3 * (own * bands + band)
                expected = multiply_add(bare, item(veils, veil), item(veils, veil + 1))
                expected = min(expected, bare + item(veils, veil + 2))
                expected = log(expected) if in_logs else expected
                store(errors, band * LANES, load(colour, band * cells + at) - expected)
            # The squared distance is kept as a multiple of the volume, as dividing is slow.
            distance, volume = splat(np.float32(0)), splat(np.float32(1))
            for axis in range(own * bands, own * bands + bands):
                turned = splat(np.float32(0))
                for band in range(bands):
                    along = item(axes, axis * bands + band)
                    turned = multiply_add(load(errors, band * LANES), along, turned)
                variance = multiply_add(load(spread, at), item(varying, axis), 1.0)
                distance = multiply_add(distance, variance, turned * turned * volume)
                volume *= variance
            fit = multiply_add(log(volume), power - 0.5, item(constants, own))
            tail = log(multiply_add(distance, 1 / tails, volume))
            store(result, own * cells + at, multiply_add(tail, -power, fit))
    return result


@kernel
def fit_textures(
    texture: np.ndarray, detail: np.ndarray, veils: np.ndarray, floor: float, tails: float
) -> np.ndarray:
    """The log density of `texture` under each row of `veils`, but for a constant.

    A row is (own, gain, added, least, most). It expects log(|own, gain · detail| + added + floor),
    with a deviation that goes from the least to the most as its own part outweighs the rest.
    """
    cells, power = len(texture), (tails + 1) / 2
    result = np.empty((len(veils), cells), np.float32)
    for row in range(len(veils)):
        own, gain, added, least, most = veils[row]
        for start in range(0, cells, LANES):
            at = min(start, cells - LANES)
            size, deviation = load(detail, at) * gain, splat(least)
            if own:
                squares = multiply_add(size, size, own * own)
                size, deviation = (
                    sqrt(squares),
                    (most - least) * own / sqrt(squares + floor**2) + least,
                )
            error = load(texture, at) - log(size + (added + floor))
            tail = log(multiply_add(error * (1 / tails), error, deviation * deviation)) * -power
            store(result, row * cells + at, multiply_add(log(deviation), tails, tail))
    return result


@kernel
def log_sum(logs: np.ndarray) -> np.ndarray:
    """The logarithm of the sum over the first axis."""
    count, cells = logs.shape
    result = np.empty(cells, np.float32)
    for start in range(0, cells, LANES):
        at = min(start, cells - LANES)
        most, summed = load(logs, at), splat(np.float32(0))
        for row in range(1, count):
            most = max(most, load(logs, row * cells + at))
        for row in range(count):
            summed += exp(max(load(logs, row * cells + at) - most, -30.0))
        store(result, at, most + log(summed))
    return result
