"""Keeping the mean: what a filter took from a neighbourhood is given back to that neighbourhood."""

from __future__ import annotations

import numpy as np

from ...priors.neighbourhoods import square_sum

_SIDE = 21
REACH = _SIDE + 2
_LIMITS = (-0.5, 3.0)  # of the change, as a share of the estimate
# Ground is sorted into layers by brightness, each this far from the next in logarithms. Layers
# that are far apart seldom meet in one window, so a few accounts serve them all in turn.
_LAYER, _ACCOUNTS = 1.7, 3


def balanced(estimate: np.ndarray, observed: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The estimate, which is positive, with the sum of what was observed where it is `free`.

    Each window shares its shortfall among its pixels, and each pixel lies in equally many windows,
    so nothing is lost. Dark and bright ground are settled apart, or water would gain from a shore.
    """
    level, doubt = _level_and_doubt(np.log(estimate), free.astype(np.float32))
    claims, shortfall = estimate * doubt, np.where(free, observed - estimate, 0)
    place, rates = level / _LAYER, np.zeros_like(estimate)
    place -= _ACCOUNTS * np.floor(place / _ACCOUNTS)
    for account in range(_ACCOUNTS):
        apart = np.abs(place - account)
        part = np.maximum(1 - np.minimum(apart, _ACCOUNTS - apart), 0)
        owed, claimed = (square_sum(part * x, _SIDE) for x in (shortfall, claims))
        rates += part * square_sum(owed / np.maximum(claimed, np.float32(1e-18)), _SIDE)
    windows = square_sum(np.ones((1, *estimate.shape[1:]), np.float32), _SIDE)
    return estimate * (1 + np.clip(doubt * rates / windows, *_LIMITS))


def _level_and_doubt(logs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The local mean, and how unsure the estimate is: 1 on flat ground, and more among details.

    The mean of a logarithm falls short of the logarithm of the mean by what stays uncertain, so
    that is what the shares go by.
    """
    level = square_sum(logs * weights, 5) / np.maximum(square_sum(weights, 5), 1)
    return level, weights * (1 + square_sum((logs - level) ** 2 * weights, 3) / 9)
