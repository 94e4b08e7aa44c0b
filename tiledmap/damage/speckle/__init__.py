"""SAR speckle: the intensity of each pixel is multiplied by a random factor.

    observed = scene · s,    s ~ Gamma(looks, 1 / looks)

Goodman, "Some Fundamental Properties of Speckle", 1976.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..base import Block, Damage, NoiseModel, OnBlocks, Step, figures
from ..denoising import correlation_of, describe_correlation
from ..recognition.metadata import SAR_SCALES
from ..recognition.verdicts import pooled
from ..sample import SceneSample, has_enough
from . import statistics
from .backscatter import Backscatter
from .despeckling import Despeckle
from .looks import SpeckleModel

_MOST_EXCESS = 1.1  # over what the sample's opinion gives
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
        self._stored = [Backscatter.learn(scale, sample, x) for x in range(len(sample.groups))]
        images = map(Backscatter.intensity, self._stored, sample.images)
        intensities = [image.cells(sample.cells) for image in images]
        # These owe nothing to the options, so a run that is given the estimates is the same run.
        self._measured = measured = [SpeckleModel.measure(cells) for cells in intensities]
        if model.correlation is not None and model.looks is None:
            measured = [SpeckleModel.measure(cells, correlation_of(model)) for cells in intensities]
        found = np.median([(x.correlation.down, x.correlation.across) for x in measured], axis=0)
        model = model.with_estimates(correlation=found) if found.any() else model
        by_skew = [stretch.looks for group in self._stored for stretch in group.stretches]
        by_variance = [looks for speckle in measured for looks in speckle.looks]
        return model.with_estimates(
            sar_scale=scale, looks=by_skew or np.fmax(by_variance, self._fewest_looks(scale))
        )

    def _fewest_looks(self, scale: str) -> list[float]:
        """By the sample's opinion, which fine texture fools less than it does the spectra."""
        sigmas = self.sample.opinion.log_sigmas * (2 if scale == "amplitude" else 1)
        # Logarithms of other values than the intensity say nothing of its looks.
        is_direct = (scale != "db") & np.concatenate(
            [((x.floors == 0) & (x.offsets == 0)).ravel() for x in self._stored]
        )
        return [
            statistics.looks_of((_MOST_EXCESS * x) ** 2) if ok else 0.0
            for x, ok in zip(sigmas, is_direct, strict=True)
        ]

    @staticmethod
    def describe(model: NoiseModel) -> str:
        unit = _SCALE_WORDS.get(model.sar_scale or "", model.sar_scale)
        return f"SAR speckle in {unit} (looks: {figures(model.looks)}){describe_correlation(model)}"

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        sample, stored, found = self.sample, self._stored[group], self._measured[group]
        if not has_enough(stored.intensity(sample.images[group])):
            return []
        correlation = replace(correlation_of(model), white=found.correlation.white)
        speckle = SpeckleModel(
            sample.in_group(model.looks, group), correlation, found.between_bands
        )
        return [Despeckle.learn(sample.images[group], stored, speckle, sample.random(group, 2))]
