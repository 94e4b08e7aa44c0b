"""The units in which a series is filled: each band about its centre, by its spread, and in logs
where its variation is by factors, as that of radar is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...priors.images import spread

_BY_FACTORS = 0.2  # the median step between neighbours in natural logs; ten looks give 0.3
_FARTHEST = 1e3  # in spreads; it keeps a stray huge value from overflowing sums


@dataclass(frozen=True)
class Units:
    """Of one band."""

    centre: float
    spread: float
    floor: float  # half the least positive value, or 0 if zeros occur; -inf if the band has signs
    log_floor: float  # 0 unless the band is taken in logs, in which smaller values count as this

    @classmethod
    def learn(cls, values: np.ndarray, valid: np.ndarray) -> Units:
        """Both are (date, y, x)."""
        found = _thinned(values[valid])
        if not len(found):
            return cls(0.0, 1.0, -np.inf, 0.0)
        least = float(values[valid].min())
        pairs = valid[..., 1:] & valid[..., :-1] & (values[..., 1:] > 0) & (values[..., :-1] > 0)
        log_floor = 0.0
        # Radar from which thermal noise was subtracted has a few negative values.
        if np.mean(found < 0) < 0.01 and pairs.any():
            left, right = (np.log(_thinned(x[pairs])) for x in (values[..., 1:], values[..., :-1]))
            if np.median(np.abs(left - right)) > _BY_FACTORS:
                log_floor = float(np.exp(np.quantile(left, 0.001)))
                found = np.log(np.maximum(found, log_floor))
        low, centre, high = np.quantile(found, [0.16, 0.5, 0.84])
        width = max(
            (high - low) / 2,
            spread(found.clip(*np.quantile(found, [0.01, 0.99]))) / 8 if high == low else 0,
        )
        return cls(float(centre), float(width), least / 2 if least >= 0 else -np.inf, log_floor)

    def scale(self, values: np.ndarray, out: np.ndarray) -> None:
        if self.log_floor:
            values = np.log(np.maximum(values, self.log_floor))
        with np.errstate(over="ignore"):
            np.divide(values - self.centre, self.spread, out=out, casting="unsafe")
        out.clip(-_FARTHEST, _FARTHEST, out)

    def restored(self, scaled: np.ndarray) -> np.ndarray:
        values = scaled.astype(float) * self.spread + self.centre
        return np.exp(values) if self.log_floor else np.maximum(values, self.floor)


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // 5000 | 1].astype(float)
