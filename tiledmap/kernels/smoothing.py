"""The pass that `priors.distant` describes, sixteen pixels at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inline, kernel
from .simd import LANES, aligned_floats, item, load, multiply_add, splat, store

ABSENT = 1e12  # unlike any value, so such a pixel has no pull


@kernel
def turn(
    image: np.ndarray, change: np.ndarray, valid: np.ndarray, axes: np.ndarray, turned: np.ndarray
) -> None:
    """Write axes · (image + change) inside the equal margins of `turned` at the top and left.

    `change` is set to 0 where a sample is not valid, and pixels without any become ABSENT.
    """
    bands, height, width = image.shape
    margin, flags = (turned.shape[1] - height) // 2, valid.view(np.uint8)
    absent = np.empty(width, np.float32)
    for y in range(height):
        for x in range(width):
            absent[x] = ABSENT
        for band in range(bands):
            present = flags[band, y]
            for x in range(width):
                absent[x] = 0 if present[x] else absent[x]
        for axis in range(bands):
            row = turned[axis, y + margin, margin:]
            for x in range(width):
                row[x] = absent[x]
            for band in range(bands):
                factor, values, changes = axes[axis, band], image[band, y], change[band, y]
                for x in range(width):
                    row[x] += factor * (values[x] + changes[x])
        for band in range(bands):
            present, changes = flags[band, y], change[band, y]
            for x in range(width):
                changes[x] = changes[x] if present[x] else 0


@inline
def _pulled(total: Any, difference: Any, room: Any, own: float) -> Any:
    weight = max(multiply_add(difference * -own, difference, room), 0.0)
    return multiply_add(weight * weight, difference, total)


@kernel
def pull(
    turned: np.ndarray,
    taps: np.ndarray,
    joint: float,
    own: float,
    back: np.ndarray,
    change: np.ndarray,
    drift: np.ndarray,
    given_back: float,
) -> None:
    """Add back · Σ w² d - given_back · drift to `change`.

    d is the difference to the pixel at each of the `taps`, and w = max(1 - joint·|d|² - own·d², 0).
    """
    bands, height, width = change.shape
    margin, plane = (turned.shape[1] - height) // 2, turned.shape[1] * turned.shape[2]
    room, pulls = aligned_floats(len(taps) * LANES), aligned_floats(bands * LANES)
    differences = aligned_floats(bands * len(taps) * LANES)
    pitch = width + LANES
    row, share = np.empty((bands, pitch), np.float32), np.float32(given_back)
    for y in range(height):
        for x in range(0, width, LANES):
            here = (y + margin) * turned.shape[2] + margin + x
            for tap in range(len(taps)):
                store(room, tap * LANES, splat(np.float32(1)))
            for axis in range(bands):
                centre = load(turned, here + axis * plane)
                for tap in range(len(taps)):
                    apart = load(turned, here + axis * plane + item(taps, tap)) - centre
                    store(differences, (axis * len(taps) + tap) * LANES, apart)
                    left = multiply_add(apart * -joint, apart, load(room, tap * LANES))
                    store(room, tap * LANES, left)
            for axis in range(bands):
                one = other = splat(np.float32(0))
                for tap in range(0, len(taps), 2):  # two sums, so that neither waits for itself
                    at = (axis * len(taps) + tap) * LANES
                    one = _pulled(one, load(differences, at), load(room, tap * LANES), own)
                    second = load(differences, at + LANES), load(room, (tap + 1) * LANES)
                    other = _pulled(other, second[0], second[1], own)
                store(pulls, axis * LANES, one + other)
            for band in range(bands):
                total = splat(np.float32(0))
                for axis in range(bands):
                    total = multiply_add(load(pulls, axis * LANES), back[band, axis], total)
                store(row, band * pitch + x, total)
        for band in range(bands):
            changes, drifts, pulled = change[band, y], drift[band, y], row[band]
            for x in range(width):
                changes[x] += pulled[x] - share * drifts[x]
