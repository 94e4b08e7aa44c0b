"""SAR speckle: the intensity of each pixel is multiplied by a random factor.

    observed = scene · s,    s ~ Gamma(looks, 1 / looks)

Goodman, "Some Fundamental Properties of Speckle", 1976.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..base import Block, Damage, NoiseModel, OnBlocks, Step, figures
from ..denoising import correlation_of, describe_correlation, with_correlation
from ..recognition.metadata import SAR_SCALES
from ..recognition.verdicts import pooled
from ..sample import SceneSample, has_enough
from . import statistics
from .despeckling import Despeckle
from .scales import Scale

_SCALE_WORDS = {"db": "decibels", "display": "decibels stretched for display"}


def likeliest_scales(sample: SceneSample) -> list[str]:
    """How each band stores its backscatter, if it is SAR."""
    odds = np.transpose([sample.log_odds[scale] for scale in SAR_SCALES])
    # Bands that are not SAR have no say in the scale of those that are.
    is_sar = odds.max(axis=1) >= min(odds.max(), 0)
    odds[is_sar] = pooled(odds[is_sar])
    return [SAR_SCALES[at] for at in odds.argmax(axis=1)]


class Speckle(Damage):
    strength = 6

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        looks = np.asarray(model.looks or 1.0)
        return block.values * block.random().gamma(looks, 1 / looks, block.values.shape)

    def weigh(self) -> np.ndarray:
        return special.logsumexp([self.sample.log_odds[scale] for scale in SAR_SCALES], axis=0)

    def measure(self, model: NoiseModel) -> NoiseModel:
        sample, scale = self.sample, model.sar_scale or likeliest_scales(self.sample)[0]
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
