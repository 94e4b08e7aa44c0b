"""Counter-based random numbers: pure functions of a key and a position, with no state to share."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inline
from .simd import convert, log, multiply_add, sqrt, view


@inline
def derive(key: Any, counter: Any) -> Any:
    """A new 64-bit key, by SplitMix64's finaliser."""
    mixed = np.uint64(key) + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return mixed ^ mixed >> np.uint64(31)


@inline
def fraction(key: Any) -> float:
    return np.int64(key >> np.uint64(11)) * 2.0**-53


@inline
def uniforms(key: Any, counters: Any) -> Any:
    """float32 lanes strictly between 0 and 1. Both halves of the key enter, a round apart."""
    bits = view(counters, np.uint32) * 0x9E3779B1 + key
    bits = (bits ^ bits >> 16) * 0x85EBCA6B
    bits = (bits ^ bits >> 13 ^ key >> np.uint64(32)) * 0xC2B2AE35
    bits = (bits ^ bits >> 16) * 0x27D4EB2F
    return (convert(view(bits >> 9, np.int32), np.float32) + 0.5) * 2.0**-23


@inline
def normals(key: Any, other_key: Any, counters: Any) -> Any:
    """Box and Muller's, over the half turn where a short series gives the sine."""
    angle = (uniforms(other_key, counters) - 0.5) * np.pi
    square = angle * angle
    series = multiply_add(multiply_add(square, 1 / 362880, -1 / 5040), square, 1 / 120)
    sine = multiply_add(multiply_add(series, square, -1 / 6), square, 1.0) * angle
    return sqrt(-2.0 * log(uniforms(key, counters))) * sine
