"""The units in which a series is filled: each band about its centre, by its spread, and in logs
where its variation is by factors, as that of radar is.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ....priors.images import spread, squared, working_type

_BY_FACTORS = 0.2  # the median step between neighbours in natural logs; ten looks give 0.3
_FARTHEST = 1e5  # in spreads; it keeps a stray huge value from overflowing sums


@dataclass(frozen=True)
class Units:
    """Of one band."""

    centre: float
    spread: float
    floor: float  # half the least positive value, or 0 if zeros occur; -inf if the band has signs
    log_floor: float  # 0 unless the band is taken in logs, in which smaller values count as this

    @classmethod
    def learn(cls, dates: list[tuple[np.ndarray, np.ndarray]]) -> Units:
        """From the values and validity of each date. Some samples must be valid."""
        values, valid = map(np.array, zip(*dates, strict=True))
        found, log_floor = _thinned(values[valid]), _log_floor(values, valid)
        least = float(values.min(where=valid, initial=np.inf))
        if log_floor:
            found = np.log(np.maximum(found, log_floor))
        low, centre, high = np.quantile(found, [0.16, 0.5, 0.84]).tolist()
        width = (high - low) / 2 or spread(found)
        return cls(centre, width, least / 2 if least >= 0 else -np.inf, log_floor)

    def scaling(self, values: np.ndarray, mean: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """What `stack_band` takes to bring values into these units, less a `mean`."""
        if self.log_floor:
            values = np.log(np.maximum(values, self.log_floor, dtype=working_type(values.dtype)))
        steps = [self.centre, 1 / self.spread, _FARTHEST, mean]
        return np.ascontiguousarray(values), np.array(steps, working_type(values.dtype))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        values, (centre, gain, bound, _) = self.scaling(values)
        return np.asarray(((values - centre) * gain).clip(-bound, bound))

    def unscaled(self, scaled: np.ndarray, dtype: Any = float) -> np.ndarray:
        values = np.multiply(scaled, self.spread, dtype=dtype)
        values += self.centre
        return np.asarray(np.exp(values) if self.log_floor else values)

    def restored(
        self,
        scaled: np.ndarray,
        holes: np.ndarray,
        guides: Iterable[tuple[np.ndarray, np.ndarray]],
        dtype: Any,
    ) -> np.ndarray:
        """A value in the `holes` falls below the floor only as far as its pixel's `guides` do."""
        with np.errstate(over="ignore"):  # outside the holes, where it may be anything
            values = self.unscaled(scaled, dtype)
        if not self.log_floor and len(low := np.flatnonzero((values < self.floor) & holes)):
            seen = (np.where(valid.take(low), x.take(low), np.inf) for x, valid in guides)
            least = np.fmin(reduce(np.fmin, seen), self.floor)
            values.put(low, np.maximum(values.take(low), least))
        return values

    def variance(self, restored: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Of `restored` values, from the deviations of the scaled ones."""
        deviations = deviations.astype(float) * self.spread
        return squared(restored * np.sinh(deviations.clip(0, 5)) if self.log_floor else deviations)

    def lift(self, true: np.ndarray, foretold: np.ndarray) -> float:
        """What to add to scaled values that are `foretold`, since the mean of logs is too low."""
        if not self.log_floor:
            return 0.0
        true, foretold = ((x.astype(float) - true.mean()) * self.spread for x in (true, foretold))
        brightest = np.quantile(true, 0.995)
        means = [np.exp(np.minimum(x, brightest)).mean() for x in (true, foretold)]
        return float(np.log(means[0] / means[1]) / self.spread)


def _log_floor(values: np.ndarray, valid: np.ndarray) -> float:
    values, valid = (x[:, :: values.size // 50_000 | 1] for x in (values, valid))
    positive = valid & (values > 0)
    pairs = positive[..., 1:] & positive[..., :-1]
    # Radar from which thermal noise was subtracted has a few negative values.
    if not pairs.any() or np.mean(values[valid] < 0) > 0.01:
        return 0.0
    left, right = (np.log(_thinned(x[pairs])) for x in (values[..., 1:], values[..., :-1]))
    is_speckled = np.median(np.abs(left - right)) > _BY_FACTORS
    return float(np.exp(np.quantile(left, 0.001))) if is_speckled else 0.0


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // 5000 | 1].astype(float)
