"""The passes of a regression on square patches: cutting its terms out, and centring them."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, item, load, put, splat, store, total


@kernel
def cut_terms(
    planes: np.ndarray,
    offsets: np.ndarray,
    bases: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
) -> None:
    """terms[term, run, x] = planes.flat[offsets[term] + starts[run] + x], within the array.

    From each of the last terms, the one that `bases` names for it is then subtracted.
    """
    count, runs, length = terms.shape
    for term in range(count):
        for run in range(runs):
            first, at = offsets[term] + starts[run], (term * runs + run) * length
            if first >= 0 and first + length <= planes.size:
                for x in range(length):
                    put(terms, at + x, item(planes, first + x))
            else:
                for x in range(length):
                    put(terms, at + x, item(planes, min(max(first + x, 0), planes.size - 1)))
    flat = terms.reshape(count, -1)
    for step, base in enumerate(bases):
        own, other = flat[count - len(bases) + step], flat[base]
        for x in range(len(own)):
            own[x] -= other[x]


@kernel
def centre_patches(rows: np.ndarray, weights: np.ndarray, kept: float, result: np.ndarray) -> None:
    """Of (row, patch, pixel), with a multiple of LANES pixels. Each patch loses its weighted mean,
    but for the share `kept` of that mean's departure, and is scaled by the roots of the weights.
    """
    _, patches, pixels = rows.shape
    roots, totals = np.sqrt(weights), weights.sum(axis=1) + np.float32(1e-20)
    means = np.empty(patches, np.float32)
    for row in range(len(rows)):
        first = row * patches * pixels
        for patch in range(patches):
            summed = splat(np.float32(0))
            for at in range(patch * pixels, (patch + 1) * pixels, LANES):
                summed += load(rows, first + at) * load(weights, at)
            means[patch] = total(summed) / totals[patch]
        overall = (means * totals).sum() / totals.sum()
        for patch in range(patches):
            mean = np.float32(means[patch] - kept * (means[patch] - overall))
            for at in range(patch * pixels, (patch + 1) * pixels, LANES):
                store(result, first + at, (load(rows, first + at) - mean) * load(roots, at))


@kernel
def credence(errors: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """1 / (1 + Σ gain · error²)², over the bands of (band, y, x). A band fills whole vectors."""
    result = np.empty(errors.shape[1:], np.float32)
    for at in range(0, result.size, LANES):
        summed = splat(np.float32(1))
        for band in range(len(errors)):
            error = load(errors, band * result.size + at)
            summed += error * error * gains[band]
        store(result, at, 1 / (summed * summed))
    return result
