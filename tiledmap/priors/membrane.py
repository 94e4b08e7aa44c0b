"""A Gaussian Markov field that carries values a little way into holes. It is the u that minimises

    sum of weights · (u - values)² + |gradient of u|² + (u / length)²,

found roughly, from coarse to fine.
"""

from __future__ import annotations

import numpy as np

from ..kernels.relaxation import coarsen, relax

_LEVELS, _SWEEPS, _COARSE_SWEEPS = 3, 4, 8
_NO_FIELD = np.empty((0, 0), np.float32)


def membrane(
    values: np.ndarray,
    weights: np.ndarray,
    length: float,
    levels: int = _LEVELS,
    tie: float = 1.0,
    sweeps: int = _SWEEPS,
) -> np.ndarray:
    """Both arrays are (y, x) of float32, with sides that are multiples of 8. The weights count
    `tie` times. A short field needs fewer coarse `levels`.
    """
    start, sweeps = _NO_FIELD, sweeps * (8 if not levels and length > 1 else 1)
    if levels:
        means, sums = coarsen(values, weights, tie)
        start = membrane(means, sums, length / 2, levels - 1, sweeps=_COARSE_SWEEPS)
    return np.asarray(relax(values, weights, tie, length**-2, start, sweeps))
