"""A Gaussian prior over time, which says how to weigh other dates to foretell one.

    covariance(lag) = drift · exp(-|lag| / memory) + season · exp(-sin²(π lag / year) / width)
                      + noise · [the same date]

A series is too short to settle these numbers, so the weights of ordinary kriging are averaged over
a grid of them, each by its restricted likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

YEAR = 365.25
_MEMORIES = (2, 8, 32)  # in usual intervals between dates
_NOISES = (0.002, 0.02, 0.15, 1.0)
_SEASONS = ((0.6, 0.5), (0.6, 2.0), (0.93, 0.5), (0.93, 2.0))  # the share and the width
_MADE_UP = 0.5  # the noise of a date's hidden part, which was guessed from the other dates
_MOMENTS = 8  # over which a period is averaged, at the least
_DISTRUST = 0.3  # the share of its excess that is noise; the rest may be the ground's own
_OUTLYING = 2.0  # a date whose squared error is this many times the usual counts for less


@dataclass(frozen=True)
class TimePrior:
    """For each set of numbers, the covariance among the known dates and with the wanted one."""

    among: np.ndarray
    towards: np.ndarray

    @classmethod
    def at(cls, lags: np.ndarray, shares: np.ndarray, half: float = 0.0) -> TimePrior:
        """`lags` are days from the wanted date, or from the middle of a wanted period that reaches
        `half` to each side. A date that is mostly hidden is more noisy.
        """
        count, moments = len(lags), 1 if not half else max(_MOMENTS, 2 * len(lags))
        times = np.append(lags, half * np.linspace(-1, 1, 2 * moments + 1)[1::2])
        apart = np.abs(np.subtract.outer(lags, times))
        intervals = np.diff(np.unique(np.append(lags, [] if half else [0])))
        interval = np.median(intervals) if len(intervals) else 1.0
        seasons = ((0.0, 1.0), *(_SEASONS if np.ptp(times) > YEAR else ()))
        phase = np.sin(np.pi * apart / YEAR) ** 2
        smooth = [
            (1 - share) * np.exp(-apart / (memory * interval)) + share * np.exp(-phase / width)
            for memory, (share, width) in product(_MEMORIES, seasons)
        ]
        noise = np.diag(1 / np.maximum(shares, 0.05))
        made_up = _MADE_UP * noise * (1 - shares) ** 8
        among = [part[:, :count] + made_up + x * noise for part, x in product(smooth, _NOISES)]
        towards = [part[:, count:].mean(axis=1) for part in smooth]
        return cls(np.array(among), np.repeat(towards, len(_NOISES), axis=0))

    def weights(self, moments: np.ndarray, count: float) -> np.ndarray:
        """They sum to 1. `moments` are the mean products of `count` independent series."""
        if len(moments) == 1:
            return np.ones(1)
        odds, _, extra = self._weighed(moments, count, np.zeros(len(moments)))
        odds, weights, _ = self._weighed(moments, count, _DISTRUST * odds @ extra)
        return odds @ weights

    def _weighed(
        self, moments: np.ndarray, count: float, extra: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each set of numbers: its odds, its weights, and the extra noise of outlying dates."""
        among, freedom = self.among + np.diag(extra), len(moments) - 1
        inverse = np.linalg.inv(among)
        sums = inverse.sum(2)
        total = sums.sum(1, keepdims=True)
        contrasts = inverse - sums[:, :, None] * (sums / total)[:, None]
        product = contrasts @ moments
        scale = np.maximum(np.einsum("kii->k", product), 1e-12)
        cost = freedom * np.log(scale) + np.linalg.slogdet(among)[1] + np.log(total[:, 0])
        odds = np.exp(-count / 2 * (cost - cost.min()))
        weights = np.einsum("kij,kj->ki", contrasts, self.towards) + sums / total
        precisions = np.einsum("kii->ki", contrasts)
        errors = (product * contrasts).sum(2) / precisions
        usual = np.median(errors, 1, keepdims=True) + 1e-12
        return (
            odds / odds.sum(),
            weights,
            np.maximum(errors / usual / _OUTLYING - 1, 0) / precisions,
        )
