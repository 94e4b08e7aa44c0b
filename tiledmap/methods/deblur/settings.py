"""Each band's Δ and λ: from the options, or by trying them on the sample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

from ...damage.base import NoiseModel, OnBlocks
from ...damage.blur import Blur
from ...damage.sample import SceneSample, has_enough
from ...engine.executor import map_here
from ...options import rounded
from ...priors.edges import data_weight
from ...priors.images import Bands, Cells, spread
from ..rehearsal import NOISIER, Trial, cell_count, descend, stacked
from . import Deblur
from .canvas import BandSetting, OrderSetting
from .solvers import solve_image

_LEVELS_IN_SPREAD = 60  # as in the paper's 8-bit pictures
_DELTAS = {1: 1 / 4, 2: 1 / 8, 3: 1 / 8}  # Δ for each order, as a share of the band's spread
_FIDELITIES = tuple(2.0**power for power in range(-2, 13))
_CLEAR_LEAD = 0.06  # in σ² a sample. Natural scenes showed up to 0.04, and flat patches 0.1 or more
_MOST_BANDS = 4  # that are tried; they speak for the rest


def band_setting(
    method: Deblur, kernel: np.ndarray, values: np.ndarray, sigma: float, delta: float | None
) -> BandSetting:
    size = spread(values.astype(float))
    level, centre = size / _LEVELS_IN_SPREAD, float(np.median(values)) if len(values) else 0.0
    if values.dtype.kind != "f" and level > 0.5:  # integers are then sampled on their own grid
        level, centre = max(round(level), 1), round(centre)
    stages = []
    last = method.order or 2
    for order in [last] if method.single_order else range(1, last + 1):
        step = (delta or _DELTAS[order] * size) / level
        weight = data_weight(order, step, max(sigma / level, 1e-3), float((kernel**2).sum()))
        stages.append(OrderSetting(order, step, (method.fidelity or 1.0) * weight))
    return BandSetting(centre, level, tuple(stages))


def rehearse(
    method: Deblur, kernel: np.ndarray, sample: SceneSample, sigmas: tuple[float, ...], threads: int
) -> dict[str, Any]:
    """The order, Δ and fidelity that are expected to leave the least error.

    On textured ground `clean --psf` does better than any setting, so its result stands in for the
    truth. On flat patches a small Δ does far better than `clean`. That shows in how well the result
    predicts the blurred scene, a score that is too blunt to choose among the smooth settings.
    """
    count = len(sigmas)
    chosen = [b for b in range(0, count, -(-count // _MOST_BANDS)) if sample.cells.valid[b].any()]
    if not chosen or not all(has_enough(image) for image in sample.images):
        return {}
    few = cell_count(6, len(chosen))
    cells = Cells(sample.cells.pixels[:, :few], sample.cells.valid[:, :few])
    truth, gap = _stand_in(sample, cells, kernel, sigmas), len(kernel) + 3
    bands = [
        _Band(
            method,
            kernel,
            sample.cells.values(band),
            sigmas[band],
            Trial(*(stacked(x[band], gap) for x in (cells.pixels, truth, cells.valid))),
            Trial.of(cells, band, sigmas[band], sample.seed, gap),
        )
        for band in chosen
    ]

    @cache
    def misprediction(*point: float) -> float:
        return float(np.mean(map_here(threads, lambda band: band.misprediction(*point), bands)))

    def error(*point: float) -> float:
        return float(sum(map_here(threads, lambda band: band.error(*point), bands)))

    smooth = descend(error, (_FIDELITIES, (2, 8), (2, 3)), (8, 8, 2), 0.03)
    sharp = descend(misprediction, (_FIDELITIES, (1 / 8, 1 / 2), (1, 2)), (2, 1 / 2, 1), 0.001)
    is_flat = misprediction(*sharp) < misprediction(*smooth) - _CLEAR_LEAD
    fidelity, share, order = sharp if is_flat else smooth
    spreads = (spread(sample.cells.values(band).astype(float)) for band in range(count))
    deltas = tuple(rounded(share * size) for size in spreads)
    return {"order": int(order), "delta": deltas, "fidelity": float(fidelity)}


def _stand_in(
    sample: SceneSample, cells: Cells, kernel: np.ndarray, sigmas: tuple[float, ...]
) -> np.ndarray:
    truth = np.zeros(cells.pixels.shape)
    for group, bands in enumerate(sample.groups):
        (blocks,) = Blur(sample).learn(NoiseModel(psf=kernel, sigma=sigmas), group)
        assert isinstance(blocks, OnBlocks)
        for cell in range(len(truth[0])):
            data = Bands.of(cells.pixels[bands, cell], cells.valid[bands, cell])
            truth[bands, cell] = blocks.step(data).values
    return truth


@dataclass(frozen=True)
class _Band:
    method: Deblur
    kernel: np.ndarray
    values: np.ndarray
    sigma: float
    restoring: Trial
    predicting: Trial

    def _solve(self, trial: Trial, sigma: float, *point: float) -> np.ndarray:
        fidelity, share, order = point
        tried = Deblur(psf=self.method.psf, order=int(order), fidelity=fidelity)
        delta = share * spread(self.values.astype(float))
        setting = band_setting(tried, self.kernel, self.values, sigma, delta)
        return solve_image(trial.data, trial.valid, self.kernel, setting, tried.sweeps)

    def _inside(self, image: np.ndarray) -> np.ndarray:
        rows, columns = (side // 2 for side in self.kernel.shape)
        return image[rows : len(image) - rows, columns : image.shape[1] - columns]

    def error(self, *point: float) -> float:
        return self.restoring.score(self._inside(self._solve(self.restoring, self.sigma, *point)))

    def misprediction(self, *point: float) -> float:
        image = self._solve(self.predicting, NOISIER * self.sigma, *point)
        predicted = self._inside(fftconvolve(image, self.kernel, "same"))
        samples = max(int(self.predicting.valid.sum()), 1)
        return self.predicting.score(predicted) / samples / self.sigma / self.sigma
