"""Noise in a cube of many bands, as imaging spectrometers make them.

Each band has Gaussian noise of its own level, and some may have impulses too. The whole spectrum
of a pixel is projected on the scene's subspace (`priors.subspace`), and the clique mixture removes
the noise that is left in the few components. `survey` measures the cube, `restoring` is the step,
and `stripes` finds the lines' offsets in what the subspace does not hold.

Zhuang and Bioucas-Dias, "Fast Hyperspectral Image Denoising and Inpainting", 2018.
"""

from __future__ import annotations

import numpy as np

from ..base import Damage, NoiseModel, OnBlocks, Step, figures
from ..sample import SceneSample
from .restoring import RestoreSpectra
from .survey import CubeSurvey


class Spectra(Damage):
    """Its sample is one group of all the bands that make up the spectrum."""

    def __init__(self, sample: SceneSample, survey: CubeSurvey, impulses: np.ndarray) -> None:
        self.sample, self.survey, self.impulses = sample, survey, impulses

    def describe(self, model: NoiseModel) -> str:
        sigmas = tuple(filter(None, self.sample.in_group(model.sigma, 0)))
        if not sigmas:
            return ""
        words = f"Gaussian noise (σ = {figures(sigmas)}) in {len(sigmas)} bands of a spectrum"
        return words + f", with impulses in {self.impulses.sum()}" * bool(self.impulses.any())

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        sigmas = np.array(self.sample.in_group(model.sigma, 0))
        if not (sigmas.any() or self.impulses.any()):
            return []
        random = self.sample.random(0, 2)
        return [
            RestoreSpectra.learn(self.sample.images[0], self.survey, sigmas, self.impulses, random)
        ]
