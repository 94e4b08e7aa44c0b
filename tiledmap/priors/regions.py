"""A Gaussian prior over a whole raster, for a level that drifts from region to region.

    covariance(distance) = exp(-distance / length) + noise · [the same place]

The length and the noise are the likeliest of a few.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

_LENGTHS = (0.1, 0.3, 1.0)  # as parts of the greatest distance between the places
_NOISES = (0.03, 0.3, 3.0, 100.0)
_LEAST_PLACES = 8


@dataclass(frozen=True)
class Drift:
    places: np.ndarray  # (place, 2)
    weights: np.ndarray  # (band, place)
    length: float

    @classmethod
    def learn(cls, places: np.ndarray, levels: np.ndarray) -> Drift:
        """`levels` are (band, place), and lie about 0. From too few places the drift is 0."""
        if len(places) < _LEAST_PLACES:
            return cls(places, np.zeros_like(levels), 1.0)
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        fits = []
        for length, noise in product(np.multiply(_LENGTHS, distances.max()), _NOISES):
            covariance = np.exp(-distances / length) + noise * np.eye(len(places))
            weights = np.linalg.solve(covariance, levels.T).T
            misfit = np.log((weights * levels).sum(1) + 1e-30).mean()
            cost = len(places) * misfit + np.linalg.slogdet(covariance)[1]
            fits.append((cost, cls(places, weights, float(length))))
        return min(fits, key=lambda fit: fit[0])[1]

    def at(self, y: int, x: int) -> np.ndarray:
        return self.weights @ np.exp(-np.linalg.norm(self.places - (y, x), axis=1) / self.length)
