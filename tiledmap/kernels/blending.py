"""Weighted sums of many planes, whose weights change smoothly from place to place."""

from __future__ import annotations

import numpy as np

from .jit import kernel
from .simd import LANES, item, load, multiply_add, prefetch, splat, store

BANDS = 4  # that are summed side by side


@kernel
def blend_fits(
    planes: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    result: np.ndarray,
) -> None:
    """Add to result[band, y, x], for each fit (i, j):

        down[i, y] · across[j, x] · Σ weights[i, j, term, band] · planes.flat[offsets[term] + at]

    Here `at` is the pixel's flat index, and one last term is the constant 1. There are BANDS bands,
    and the width is a multiple of LANES.
    """
    _, height, width = result.shape
    terms, area = len(offsets), height * width
    plain = np.count_nonzero(offsets % area == 0)  # these come first, and the rest lie near them
    fits = weights.reshape(len(down), len(across), -1)
    mixed, spans = np.empty(fits.shape[2], np.float32), np.zeros((len(across), 2), np.int64)
    for j in range(len(across)):
        served = np.flatnonzero(across[j])
        if len(served):
            spans[j, 0], spans[j, 1] = served[0] - served[0] % LANES, served[-1] + 1
    for y in range(height):
        for j in range(len(across)):
            mixed[:] = 0
            for i in range(len(down)):
                share, own = down[i, y], fits[i, j]
                if share > 0:
                    for at in range(len(mixed)):
                        mixed[at] += share * own[at]
            if not mixed.any():
                continue
            for x in range(spans[j, 0], spans[j, 1], LANES):
                at, last = y * width + x, terms * BANDS
                a, b = splat(item(mixed, last)), splat(item(mixed, last + 1))
                c, d = splat(item(mixed, last + 2)), splat(item(mixed, last + 3))
                for term in range(terms):
                    seen, first = load(planes, item(offsets, term) + at), term * BANDS
                    a = multiply_add(seen, item(mixed, first), a)
                    b = multiply_add(seen, item(mixed, first + 1), b)
                    c = multiply_add(seen, item(mixed, first + 2), c)
                    d = multiply_add(seen, item(mixed, first + 3), d)
                for term in range(plain):
                    prefetch(planes, item(offsets, term) + at + 2 * width)
                shares = load(across, j * width + x)
                for band, summed in enumerate((a, b, c, d)):
                    place = band * area + at
                    store(result, place, multiply_add(summed, shares, load(result, place)))
