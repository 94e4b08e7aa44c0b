"""Thermal noise that was subtracted from the intensity, which leaves its speckle behind:

    observed = (scene + floor) · speckle - floor

What falls below zero is kept, or raised to zero or to some tiny value. With the floor added back,
speckle is again a factor.
"""

from __future__ import annotations

import numpy as np

from ...priors.images import Cells
from ..measuring.correlation import cut_blocks
from . import statistics
from .looks import SpeckleModel

_LEAST_SHARE = 0.002  # fewer values at the bottom are as well taken for deep fades
_SIDE, _UPPER = 16, 0.15
_USUAL_LOOKS = 4.0


def noise_floor(intensity: np.ndarray, valid: np.ndarray) -> float:
    """From one band's (cell, y, x); 0 if nothing was subtracted."""
    values = intensity[valid]
    if not (values > 0).any():
        return 0.0
    is_tiny = values.min() < 0.01 * np.median(values[::5])
    bottom = max(values.min(), 0) if is_tiny else 0
    count = np.count_nonzero(values <= bottom)
    if count < max(_LEAST_SHARE * len(values), 4):
        return 0.0
    least = max(-1.05 * float(np.quantile(values, 1e-4)), 0)
    whole = cut_blocks(valid, _SIDE, _SIDE // 2).all(axis=(1, 2))
    blocks = cut_blocks(intensity, _SIDE, _SIDE // 2)[whole].reshape(-1, _SIDE**2)
    blocks = blocks if (blocks <= bottom).any() else values[None]
    floor = max(_floor_given(_USUAL_LOOKS, blocks, bottom), least)
    for _ in range(2):  # the looks and the floor each depend on the other
        raised = (intensity + floor) / (np.abs(values).mean() + floor)
        looks = SpeckleModel.measure(Cells(raised[None], (valid & (raised > 0))[None])).looks[0]
        floor = max(_floor_given(min(looks, 30), blocks, bottom), least)
    return floor


def _floor_given(looks: float, blocks: np.ndarray, bottom: float) -> float:
    """Two quantiles of a dark block fix it: the one at zero, and an upper one."""
    shares = (blocks <= bottom).mean(axis=1)
    dark = (shares >= np.quantile(shares[shares > 0], 0.5)) & (shares < 1 - 2 * _UPPER)
    if not dark.any():
        return 0.0
    at_zero = np.array([statistics.rare_ratio(looks, 1 - share) for share in shares[dark]])
    upper = np.quantile(blocks[dark], 1 - _UPPER, axis=1)
    return float(np.median(upper * at_zero / (statistics.rare_ratio(looks, _UPPER) - at_zero)))
