"""SAR speckle: the intensity of each pixel is multiplied by a random factor.

    observed = scene · s,    s ~ Gamma(looks, 1 / looks)

Goodman, "Some Fundamental Properties of Speckle", 1976.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..base import Block, Damage, NoiseModel, OnBlocks, Step, figures
from ..denoising import correlation_of, describe_correlation, with_correlation
from ..gaussian import sensor_noise
from ..measuring.measures import Measures
from ..sample import has_enough
from . import recognition, statistics
from .despeckling import Despeckle
from .scales import Scale

_SCALE_WORDS = {"db": "decibels", "display": "decibels stretched for display"}


class Speckle(Damage):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        looks = np.asarray(model.looks or 1.0)
        return block.values * block.random().gamma(looks, 1 / looks, block.values.shape)

    def weigh(self, given: NoiseModel) -> float:
        if given.looks or given.sar_scale:
            return 9
        if all(x is None for x in (given.sigma, given.psf, given.rate)) and self._is_plain():
            return 6
        return 2 if self._is_for_display() else -math.inf

    @cached_property
    def _logs(self) -> Measures:
        return self.sample.measure(map(Scale("intensity").to_logs, self.sample.images))

    @property
    def _share_negative(self) -> float:
        return float(np.mean([(image.values < 0).mean() for image in self.sample.images]))

    def _is_plain(self) -> bool:
        logs = self.sample.measures
        if self._share_negative < 0.001 and recognition.is_multiplicative(logs):
            logs = self._logs
        elif self.sample.encoding.is_integer or not self._is_in_decibels():
            return False
        return recognition.is_log_speckle(logs) and (logs.shows_noise or bool(logs.correlated))

    def _is_in_decibels(self) -> bool:
        return recognition.is_speckle_in_decibels(self.sample.measures.under_best_fit)

    def _is_for_display(self) -> bool:
        if self.sample.encoding.dtype != "uint8" or sensor_noise(self.sample) == "none":
            return False
        measures, found = self.sample.measures, self.sample.measures.correlated
        return recognition.is_speckle_for_display(
            measures.under(found.correlation) if found else measures
        )

    def _scale(self) -> str:
        if self._is_for_display() and not self._is_plain():
            return "display"
        is_additive = not recognition.is_multiplicative(self.sample.measures)
        if (is_additive and self._is_in_decibels()) or self._share_negative > 0.05:
            return "db"
        return recognition.speckle_scale(self._logs.under_best_fit, self.sample.encoding.is_integer)

    def measure(self, model: NoiseModel) -> NoiseModel:
        sample, scale = self.sample, model.sar_scale or self._scale()
        self._scales = [Scale.learn(scale, image.cells(sample.cells)) for image in sample.noisy]
        measures = sample.measure(map(Scale.to_logs, self._scales, sample.images))
        # Speckle is known to dominate, so a strong correlation needs no further proof.
        model = with_correlation(model, measures.correlated or measures.strong_correlation)
        bands = measures.under(correlation_of(model)).bands
        by_skew = [stretch.looks for group in self._scales for stretch in group.stretches]
        by_variance = (statistics.looks_of(band.variance_everywhere) for band in bands)
        return model.with_estimates(sar_scale=scale, looks=by_skew or by_variance)

    def describe(self, model: NoiseModel) -> str:
        unit = _SCALE_WORDS.get(model.sar_scale or "", model.sar_scale)
        return f"SAR speckle in {unit} (looks: {figures(model.looks)}){describe_correlation(model)}"

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        sample, image, scale = self.sample, self.sample.images[group], self._scales[group]
        if not has_enough(scale.to_logs(image)):
            return []
        looks, random = sample.in_group(model.looks, group), sample.random(group, 2)
        return [Despeckle.learn(image, scale, looks, correlation_of(model), random)]
