"""What the other dates predict for a cell, if its ground follows a random walk.

A Kalman filter runs forwards over the dates and another backwards. Each takes a date for as much
as it is trusted. Variances are in units of the noise of one clear date.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....kernels.cells import filter_date

_MEMORY = 8.0  # the days in which ground changes by as much as that noise
_UNKNOWN, _KNOWN = 1e4, 2e3  # the variance at the start, and that below which it tells anything
_MOST_DRIFT = 12.0  # seasons come round, so the variance levels off
_LEAST_TRUST = 0.05


@dataclass(frozen=True)
class Prediction:
    means: np.ndarray  # (feature, y, x)
    variance: np.ndarray

    @cached_property
    def is_known(self) -> np.ndarray:
        return self.variance < _KNOWN

    @cached_property
    def spread(self) -> np.ndarray:
        """The variance of a clear date about the means."""
        return np.asarray(1 + self.variance / (1 + self.variance / _MOST_DRIFT))

    def joined(self, other: Prediction) -> Prediction:
        share = self.variance / (self.variance + other.variance)
        means = other.means - self.means
        means *= share
        means += self.means
        return Prediction(means, share * other.variance)


def _from_earlier(
    features: list[np.ndarray], trust: list[np.ndarray], days: np.ndarray
) -> Iterator[Prediction]:
    """For each date in turn, from those that come before it in these lists."""
    state = np.zeros_like(features[0]), np.full(trust[0].shape, _UNKNOWN, np.float32)
    for seen, weight, step in zip(features, trust, np.abs(np.diff(days)).tolist(), strict=False):
        yield Prediction(*state)
        limits = np.array([_LEAST_TRUST, _KNOWN, _UNKNOWN, step / _MEMORY], np.float32)
        state = filter_date(*state, seen, weight, limits)
    yield Prediction(*state)


@dataclass(frozen=True)
class Forecast:
    """For one date."""

    before: Prediction
    after: Prediction
    both: Prediction
    ground: np.ndarray  # the colour that `both` predicts, in the scenery's units
    is_one_sided: np.ndarray


def forecasts(
    features: list[np.ndarray], trust: list[np.ndarray], days: np.ndarray, is_index: bool
) -> Iterator[Forecast]:
    later = list(_from_earlier(features[::-1], trust[::-1], days[::-1]))
    for before, after in zip(_from_earlier(features, trust, days), reversed(later), strict=True):
        both = before.joined(after)
        ground = both.means[:-1] if is_index else np.exp(both.means[:-1])
        yield Forecast(before, after, both, ground, ~(before.is_known & after.is_known))
