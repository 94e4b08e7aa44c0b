"""Faint cloud and shadow, which show only against the clear ground around them.

Most of a clear cell's error is shared with its neighbours, as the light and the season are. The
likelihood must allow for all of it. Once some cells are known to be clear, that share is taken out,
and what is left is judged by the date's own scatter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import shapes
from .cells import mean_plane
from .prediction import Forecast
from .scenery import Scenery

_SHARED_REACH = 5.0  # in cells
_CORE, _RIM = 4.0, 1.5  # in deviations
_WIDEST_RIM, _LEAST_CELLS = 6, 30
_LEAST_SCATTER = 0.01


@dataclass(frozen=True)
class Contrast:
    """How many deviations whiter each cell is than the other dates have it."""

    overall: np.ndarray
    least: np.ndarray  # of those against the earlier dates and the later ones

    @classmethod
    def of(
        cls, features: np.ndarray, forecast: Forecast, scenery: Scenery, clear: np.ndarray
    ) -> Contrast:
        sides, sign = [], np.float32(-1 if scenery.is_index else 1)
        for side in (forecast.both, forecast.before, forecast.after):
            errors = sign * mean_plane(features[scenery.telling] - side.means[scenery.telling])
            sides.append(_standardised(errors, clear & side.is_known, side.is_known))
        return cls(sides[0], np.fmin(*sides[1:]))

    @property
    def cores(self) -> np.ndarray:
        """Of small clouds. A lone cell may be a glint."""
        return np.asarray((self.least > _CORE) & (shapes.beside(self.least > _CORE / 2) > 1))

    def extent(self, cells: np.ndarray, sign: int) -> np.ndarray:
        """How far the whiter (1) or the darker (-1) of these cells go on showing."""
        shows = sign * self.overall > _RIM
        cells = cells & (sign * self.overall > _CORE / 2)
        for _ in range(_WIDEST_RIM * cells.any()):
            cells = shapes.widened(cells) & shows
        return cells


def _standardised(errors: np.ndarray, clear: np.ndarray, known: np.ndarray) -> np.ndarray:
    if np.count_nonzero(clear) < _LEAST_CELLS:
        return np.full_like(errors, np.nan)
    errors = errors - _median(errors[clear])
    bound = 3 * _median(np.abs(errors[clear]))
    shared = shapes.around(errors.clip(-bound, bound) * clear, _SHARED_REACH)
    errors -= shared / (shapes.around(clear, _SHARED_REACH) + np.float32(0.05))
    scatter = 1.48 * _median(np.abs(errors[clear])) + _LEAST_SCATTER
    return np.where(known, errors / scatter, np.float32(np.nan))


def _median(values: np.ndarray) -> float:
    thinned = np.sort(values[:: len(values) // 1000 | 1])
    return float(thinned[len(thinned) // 2])
