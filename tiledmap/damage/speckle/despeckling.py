"""Speckle: a pass on log intensity, then one on the data's cube root about that first result.

The logarithm makes speckle additive but gives it a long dark tail, and a linear filter then uses
only 61% of what single-look data say. About a pilot estimate the cube root is nearly Gaussian and
uses 84%; the raw ratio would use all, but magnifies the pilot's errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.medians import median
from ...priors.denoiser import UnitDenoiser
from ...priors.images import Bands, column
from ...priors.neighbourhoods import FLAT_SIDE, extended
from ..denoising import learn_denoiser
from ..measuring.correlation import Correlation
from . import statistics
from .scales import Scale

_ROOT = 1 / 3
_FADES = 0.3  # scales the white variance that deep fades add to correlated speckle
_POINT_CHANCE = 1e-6  # a pixel that speckle would make this seldom is a target, and is kept


@dataclass(frozen=True)
class Despeckle:
    scale: Scale
    looks: tuple[float, ...]
    centres: list[float]
    passes: tuple[UnitDenoiser, ...] = ()
    lifts: tuple[float, ...] = (0.0,)  # added to each band's log intensity to keep its mean

    @classmethod
    def learn(
        cls,
        sample: Bands,
        scale: Scale,
        looks: tuple[float, ...],
        correlation: Correlation,
        random: np.random.Generator,
    ) -> Despeckle:
        logs = scale.to_logs(sample)
        # Deep fades are narrower than the rest of the speckle, and would stay as a fine pattern.
        shared = max(correlation.down, correlation.across)
        correlation = replace(correlation, white=_FADES * shared * (1 - shared) / min(looks))
        step = cls(scale, looks, logs.centres())
        observed, estimate = step._centred(logs), None
        for _ in range(2):
            image, sigma = step._pseudo_data(observed, estimate, logs.valid)
            denoiser = learn_denoiser(image, logs.valid, correlation, random)
            step = replace(step, passes=(*step.passes, denoiser))
            estimate = (image + denoiser.change(image, logs.valid)) * sigma
        if scale.stretches:  # the mean to keep is then that of the logarithms
            return step
        restored = step._restored(observed, logs.valid)
        # The mean of a logarithm falls short of the logarithm of the mean by what stays uncertain.
        lifts = [
            np.log(
                np.exp(y[ok & (x != y)], dtype=float).sum()
                / np.exp(x[ok & (x != y)], dtype=float).sum()
            )
            if (ok & (x != y)).any()
            else 0.0
            for x, y, ok in zip(restored, observed, logs.valid, strict=True)
        ]
        return replace(step, lifts=tuple(np.clip(lifts, -0.1, 0.1)))

    @property
    def reach(self) -> int:
        return sum(denoiser.reach for denoiser in self.passes) + 2 + FLAT_SIDE - 1

    def _by_band(self, function: Callable[..., float], *arguments: float) -> np.ndarray:
        return column([function(looks, *arguments) for looks in self.looks], np.float32)

    def _centred(self, logs: Bands) -> np.ndarray:
        return np.clip(logs.values - column(self.centres), -80, 80).astype(np.float32) * logs.valid

    def _pseudo_data(
        self, observed: np.ndarray, pilot: np.ndarray | None, valid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased readings of log intensity over their standard deviation, and that deviation."""
        if pilot is None:
            sigma = np.sqrt(self._by_band(statistics.log_variance))
            # The deepest fades would be learned as dark details.
            lifted = np.maximum(observed, median(extended(observed, valid, 1), 3) - 3 * sigma)
            return (lifted - self._by_band(statistics.log_mean)) / sigma * valid, sigma
        mean, square = (self._by_band(statistics.moment, power) for power in (_ROOT, 2 * _ROOT))
        sigma = np.sqrt(np.maximum(square / mean**2 - 1, 1e-10)) / _ROOT
        ratio = observed - pilot
        capped = np.minimum(ratio, np.log(self._by_band(statistics.rare_ratio, 1e-4)))
        reading = pilot + (np.exp(_ROOT * capped) / mean - 1) / _ROOT + (ratio - capped)
        return reading / sigma * valid, sigma

    def _restored(self, observed: np.ndarray, valid: np.ndarray) -> np.ndarray:
        estimate = None
        for denoiser in self.passes:
            image, sigma = self._pseudo_data(observed, estimate, valid)
            estimate = (image + denoiser.change(image, valid)) * sigma
        assert estimate is not None
        is_target = observed - estimate > np.log(
            self._by_band(statistics.rare_ratio, _POINT_CHANCE)
        )
        return np.where(is_target, observed, estimate + column(list(self.lifts), np.float32))

    def __call__(self, data: Bands) -> Bands:
        logs = self.scale.to_logs(data)
        if not logs.valid.any():
            return data
        observed = self._centred(logs)
        restored = self._restored(observed, logs.valid)
        values = self.scale.from_logs(restored + column(self.centres))
        return data.updated(values, logs.valid & (restored != observed))
