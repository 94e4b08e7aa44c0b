"""The noise levels that the papers' methods need when none is given, as `clean` measures them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...engine.job import Job
from ...engine.survey import Cells
from ...models.blurred_spectrum import Periodograms
from ...options import rounded
from ...process import one_blas_thread
from ...raster.info import RasterInfo
from ..base import Method
from .classes import ClassModel
from .measuring import Measures
from .sheets import Sheet, band_groups, spread

AnyMethod = TypeVar("AnyMethod", bound=Method)


def with_estimates(job: Job, method: AnyMethod, **found: Any) -> AnyMethod:
    method = replace(method, **found)
    job.note(f"Estimated the noise; to repeat or adjust: {method._flags()}")
    return method


def _sheets(cells: Cells) -> list[Sheet]:
    return [Sheet.mosaic(cells, group) for group in band_groups(len(cells.pixels))]


def gaussian_sigmas(job: Job, cells: Cells, info: RasterInfo) -> tuple[float, ...]:
    with job.working("estimating"), one_blas_thread():
        measures = Measures.of([x.without_flat_areas().cells(cells) for x in _sheets(cells)], info)
        return tuple(rounded(band.sigma) for band in measures.bands)


def noise_under_blur(cells: Cells, kernel: np.ndarray, is_integer: bool) -> list[float]:
    sigmas = []
    for band, (values, valid) in enumerate(zip(cells.pixels, cells.valid, strict=True)):
        unit = spread(cells.values(band))
        found = Periodograms.of(values / np.float64(unit), valid, kernel)
        sigma = unit * (float(np.sqrt(found.noise_variance())) if found else 0.02)
        sigmas.append(max(sigma, 1e-4 * unit, 12**-0.5 * is_integer))  # rounding is noise too
    return sigmas


def sigmas_under_blur(
    job: Job, cells: Cells, kernel: np.ndarray, info: RasterInfo
) -> tuple[float, ...]:
    with job.working("estimating"):
        groups = (sheet.without_flat_areas().cells(cells) for sheet in _sheets(cells))
        return tuple(
            rounded(x) for group in groups for x in noise_under_blur(group, kernel, info.is_integer)
        )


def label_error_rate(job: Job, cells: Cells) -> float:
    with job.working("estimating"):
        random = np.random.default_rng(job.seed)
        rates = [ClassModel.start(*band, random)[0].rate for x in _sheets(cells) for band in x]
        return rounded(float(np.mean(rates)))
