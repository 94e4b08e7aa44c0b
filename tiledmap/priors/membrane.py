"""A Gaussian Markov field that carries values a little way into holes. It is the u that minimises

    sum of weights · (u - values)² + |gradient of u|² + (u / length)²,

found roughly, from coarse to fine.
"""

from __future__ import annotations

import numpy as np

from ..kernels.passes import relax

_LEVELS, _SWEEPS = 3, 8


def membrane(
    values: np.ndarray, weights: np.ndarray, length: float, levels: int = _LEVELS
) -> np.ndarray:
    """Both arrays are (y, x) of float32, with sides that are multiples of 8. A short field needs
    fewer coarse `levels`.
    """
    return _solved(values * weights, weights, length**-2, levels)


def _pooled(plane: np.ndarray) -> np.ndarray:
    """Sums over squares of 2 x 2."""
    rows = plane[::2] + plane[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def _solved(pull: np.ndarray, weights: np.ndarray, decay: float, levels: int) -> np.ndarray:
    if levels:
        # The field can bend around a few firm samples, so they hold a coarse square less firmly.
        easing = 1 / (1 + weights / 4)
        coarse = _solved(_pooled(pull * easing), _pooled(weights * easing), 4 * decay, levels - 1)
        field = coarse.repeat(2, 1).repeat(2, 0)
    else:
        field = np.zeros_like(pull)
    relax(
        field, weights + np.float32(decay), pull, _SWEEPS * (8 if not levels and decay < 1 else 1)
    )
    return field
