"""The noise levels that the papers' methods need when none is given, as `clean` measures them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..damage.base import NoiseModel
from ..damage.blur import Blur
from ..damage.denoising import MOST_EXCESS
from ..damage.sample import SceneSample
from ..engine.job import Job
from ..engine.process import one_blas_thread
from ..engine.scene import Staged
from ..options import for_each_band, rounded
from ..priors.images import band_groups
from ..priors.labels import ClassModel
from .base import Method
from .survey import encoding_of, sample_cells

AnyMethod = TypeVar("AnyMethod", bound=Method)


def with_estimates(job: Job, method: AnyMethod, **found: Any) -> AnyMethod:
    method = replace(method, **found)
    job.note(f"Estimated the noise; to repeat or adjust: {method.as_flags()}")
    return method


def _sample(job: Job, staged: Staged, count: int = 96) -> SceneSample:
    """These methods restore each band alone, so copies of a band need no groups of their own."""
    cells = sample_cells(job, staged, count)
    groups = band_groups(len(cells.pixels))
    return SceneSample(cells, encoding_of(staged.scene.info), job.seed, groups)


def gaussian_sigmas(job: Job, staged: Staged) -> tuple[float, ...]:
    with job.working("estimating"), one_blas_thread():
        sample = _sample(job, staged)
        sigmas = [band.sigma for band in sample.measures.bands]
        return tuple(map(rounded, np.fmin(sigmas, MOST_EXCESS * sample.opinion.sigmas)))


def sigmas_under_blur(job: Job, staged: Staged, kernel: np.ndarray) -> tuple[float, ...]:
    with job.working("estimating"):
        sigma = Blur(_sample(job, staged)).measure(NoiseModel(psf=kernel)).sigma
        return for_each_band("sigma", sigma, len(staged.scene.info.data_bands))


def label_error_rate(job: Job, staged: Staged) -> float:
    with job.working("estimating"):
        random, images = np.random.default_rng(job.seed), _sample(job, staged, 24).images
        rates = [ClassModel.start(*band, random)[0].rate for image in images for band in image]
        return rounded(float(np.mean(rates)))
