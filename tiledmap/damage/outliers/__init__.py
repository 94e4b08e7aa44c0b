"""What bit errors and impulses share: both leave most samples as they were, and make a few wild."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ..base import Damage, NoiseModel, OnBlocks, Step
from ..sample import SceneSample, has_enough
from .calm_ground import CalmSamples, Count, band_units, find_calm_samples
from .repair import Channel, Repair, Units

_DOUBT = 3.0  # in log odds: what a repair leaves behind also looks a little like sensor noise


class Outliers(Damage):
    @property
    @abstractmethod
    def count(self) -> Count:
        """What the calm ground shows of this kind."""

    @abstractmethod
    def channel(self, units: Units, span: tuple[float, ...], rate: float) -> Channel:
        """The likelihood of a band, from what `band_units` says of it."""

    def channel_for(self, values: np.ndarray, rate: float) -> Channel:
        """For a band of which `values` are a sample."""
        return self.channel(*band_units(values, self.sample.encoding), rate)

    @cached_property
    def calm(self) -> list[CalmSamples]:
        fullest = max(self.sample.images, key=lambda image: image.valid.sum())
        return find_calm_samples(fullest, self.sample.encoding)

    def measure(self, model: NoiseModel) -> NoiseModel:
        return model.with_estimates(rate=self.count.rate)

    def beneath(self, model: NoiseModel) -> tuple[str, SceneSample]:
        """The repair is learned here already, as only a repaired sample shows its sensor noise."""
        sample, images = self.sample, list(self.sample.images)
        self._repairs = {}
        for group, image in enumerate(sample.images):
            if model.rate and has_enough(image):
                channels = [self.channel_for(band[valid], model.rate) for band, valid in image]
                self._repairs[group], images[group] = Repair.learn(
                    image, channels, self.count.together, sample.random(group, 1)
                )
        repaired = sample.restored_as(images)
        if model.gain:
            return "poisson", repaired
        if model.sigma is not None or model.psf is not None:
            return "gaussian", repaired
        odds = {name: repaired.log_odds[name].mean() - _DOUBT for name in ("gaussian", "poisson")}
        return max(odds, key=odds.__getitem__) if max(odds.values()) > 0 else "none", repaired

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        return [self._repairs[group]] if group in self._repairs else []
