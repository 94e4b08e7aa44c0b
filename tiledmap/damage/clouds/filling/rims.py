"""Whether the pixels that a mask leaves on a date are hazy, and so must not guide its fill.

    date(p) - prior(p) = change + haze · nearness(p) + error(p)

Here the prior is that over time, and nearness is the share of holes around a pixel. The change is
as large as those of the other dates. So pixels far from the holes show that it is real, and if
there are none, what exceeds the usual change is put down to haze. Most masks leave no haze at all.
A date that is nearly all hidden may also lie under one even veil, and then none of it is believed.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_SIDES = (9, 41)  # of the squares in which holes are counted: a cloud's fringe, and its veil
_INDEPENDENT = 24  # errors are smooth, so all the patches tell no more than this many
_HAZE = 3.0  # its usual size, in the band's spreads
_ODDS = -2.0  # the logarithm of those that there is any
_VEIL_POWER, _VEIL_ODDS = 8, -1.0
_BEARABLE = 1.0  # in deviations of what no guide foretells
_LEAST_CHANGE = 0.1


def nearness(valid: np.ndarray) -> np.ndarray:
    """Of images as (..., y, x)."""
    holes = (~valid).astype(np.float32)
    shares = (ndimage.uniform_filter(holes, side, axes=(-2, -1)) for side in _SIDES)
    return np.asarray(sum(shares) / len(_SIDES))


def is_veiled(errors: np.ndarray, changes: np.ndarray, hidden: float) -> bool:
    """`errors` are those of the date's clear pixels, as (band, pixel)."""
    clear = changes + _LEAST_CHANGE**2
    veiled, squares = clear + (_HAZE * hidden**_VEIL_POWER) ** 2, np.median(errors, axis=1) ** 2
    odds = squares * (1 / clear - 1 / veiled) - np.log(veiled / clear)
    return bool(odds.mean() / 2 + _VEIL_ODDS > 0)


def bearable_nearness(
    errors: np.ndarray, clear: np.ndarray, near: np.ndarray, changes: np.ndarray, own: np.ndarray
) -> float:
    """Up to which a pixel is believed. The first three are of `Examples`, as (..., patch, pixel).

    `changes` is the variance of each band's change, and `own` that which no guide foretells.
    """
    counts = clear.sum(1)
    errors, near = ((x * clear).sum(-1) / counts for x in (errors, near))
    weights = counts / max(counts.sum() / _INDEPENDENT, clear.shape[1])
    terms = np.array([np.ones_like(near), near])
    gram, odds, hazes = terms * weights @ terms.T, 0.0, []
    for error, change, floor in zip(errors, changes + _LEAST_CHANGE**2, own, strict=True):
        pull = terms * weights @ error
        left = error - np.linalg.solve(gram + 1e-3 * np.eye(2), pull) @ terms
        noise = (weights @ left**2 + floor) / (weights.sum() + 1)
        precision, pull = gram / noise + np.diag([1 / change, _HAZE**-2]), pull / noise
        both = np.linalg.solve(precision, pull)
        gain = both @ pull - pull[0] ** 2 / precision[0, 0]
        odds += (gain - np.log(np.linalg.det(precision) / precision[0, 0] * _HAZE**2)) / 2
        hazes.append(both[1] ** 2 / floor)
    # The bands err together, so they count as one.
    return _BEARABLE / float(np.sqrt(np.mean(hazes))) if odds / len(errors) + _ODDS > 0 else np.inf
