"""What time alone says of a date, or of a period."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ....priors.seasons import TimePrior
from .completion import Completion

_FIELDS_OF_PIXELS = 4  # neighbours vary together, so all pixels tell as much as a few series


def over_time(
    lags: np.ndarray, shares: np.ndarray, completion: Completion, half: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """A weight for each guide's pattern, and each band's level, over the days within ±`half`.

    `shares` are how much of each guide is seen, as (band, date).
    """
    prior = TimePrior.at(lags, shares.min(0) / shares.max(), half)
    # A negative weight on a date unlike the rest, as one with snow is, gives garish colours.
    weights = prior.weights(completion.covariances.mean(0), _FIELDS_OF_PIXELS).clip(0)
    levels = np.zeros(len(shares), np.float32)
    for band, means in enumerate(completion.means.astype(float)):
        seen = shares[band] > 0
        prior = TimePrior.at(lags[seen], shares[band, seen] / shares[band].max(), half)
        level = prior.weights(np.outer(means[seen], means[seen]), 1) @ means[seen]
        levels[band] = level.clip(means[seen].min(), means[seen].max())
    if (seen := shares.min(0) > 0).any():
        levels = _nearest_blend(levels, completion.means[:, seen])
    return weights / weights.sum(), levels


def _nearest_blend(colour: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Each band follows a course of its own, but together they must give a natural colour."""
    firm = np.full((1, colours.shape[1]), 100.0)  # this row holds the sum of the shares at 1
    shares = optimize.nnls(np.vstack([colours, firm]), np.append(colour, 100.0))[0]
    return np.asarray(colours @ shares / shares.sum(), np.float32)
