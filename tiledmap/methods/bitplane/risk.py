"""Each plane's α, by the squared error that it is expected to leave in the sample.

For a result r and the posterior mean m of the true values, that error is Σ (r - m)² and a constant.
The repair of `clean` gives m. Planes are judged together: where a scene crosses a power of two, a
change to one plane is harmless only if the planes below it change too.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ...damage.base import NoiseModel
from ...damage.bitflip import BitErrors
from ...damage.sample import SceneSample
from ...kernels.diffusion import DOWN, EDGE, RIGHT
from ...kernels.gridflow import GridFlow
from ...options import rounded
from ...priors.images import Cells
from ..rehearsal import stacked
from .problem import as_words

UNCHANGED = 5.0
# A patch flips when α is below its outline over its area: 4 for a pixel, 3 for a pair, 2 for a
# square of four. These lie between such steps.
_ALPHAS = (UNCHANGED, 3.5, 2.8, 2.3, 1.9, 1.55, 1.25, 0.9, 0.7, 0.45)
_HOPELESS = 1.5  # times the least error so far; smoothing more does not recover from that


def bit_error_rate(sample: SceneSample) -> float:
    return rounded(BitErrors(sample).count.rate)


def _posterior_means(sample: SceneSample, rate: float) -> np.ndarray:
    """Planes that hold only errors are cleared first: the repair would miss their clumps."""
    cells = sample.cells
    words = cells.pixels.view(f"u{cells.pixels.itemsize}").copy()
    for band, valid in zip(words, cells.valid, strict=True):
        for number in range(sample.encoding.bit_depth):
            ones = band >> number & 1 != 0
            for strays in (ones & valid, ~ones & valid):
                if _are_errors(strays, valid, rate):
                    band ^= strays.astype(band.dtype) << number
    cleared = replace(cells, pixels=words.view(cells.pixels.dtype))
    model = NoiseModel("bitflip", rate=rate, sigma=0.0)
    _, repaired = BitErrors(replace(sample, cells=cleared)).beneath(model)
    return np.concatenate([image.cells(cells).pixels for image in repaired.images])


def _are_errors(bits: np.ndarray, valid: np.ndarray, rate: float) -> bool:
    """Whether they are about as rare as errors, and touch each other only as often as by chance."""
    total = max(valid.sum(), 1)
    count = bits.sum()
    pairs = (bits[..., 1:] & bits[..., :-1]).sum() + (bits[:, 1:] & bits[:, :-1]).sum()
    by_chance = 2 * count**2 / total
    is_rare = count <= min(1.5 * rate, 0.3) * total
    return bool(is_rare and pairs <= by_chance + 4 * np.sqrt(by_chance) + 1)


def _are_together(cells: Cells) -> bool:
    """Whether the cells fill the rectangle around them, as on a small raster."""
    spans = np.ptp(cells.corners, axis=0) // cells.pixels.shape[2:] + 1
    return bool(spans.prod() == len(cells.corners))


def _laid_out(values: np.ndarray, cells: Cells) -> np.ndarray:
    """From (band, cell, y, x) to one image, in which cells that are together keep their places."""
    rows, columns = values.shape[2:]
    if not _are_together(cells):
        return stacked(values.reshape(-1, rows, columns))
    corners = np.array(cells.corners) - np.min(cells.corners, axis=0)
    bands = np.zeros((len(values), *np.add(corners.max(axis=0), (rows, columns))), values.dtype)
    for cell, (top, left) in enumerate(corners):
        bands[:, top : top + rows, left : left + columns] = values[:, cell]
    return stacked(bands)


class Trials:
    """The sample with its bands one below another, and the cuts of it that have been tried."""

    def __init__(self, sample: SceneSample, rate: float) -> None:
        cells = sample.cells
        self.dtype = cells.pixels.dtype
        self.words = _laid_out(as_words(cells.pixels), cells)
        self.valid = _laid_out(cells.valid, cells)
        # At the rim of a cell that stands alone, samples lack their neighbours.
        judged = np.zeros_like(cells.valid)
        inside = np.s_[...] if _are_together(cells) else np.s_[..., 2:-2, 2:-2]
        judged[inside] = cells.valid[inside]
        self.judged = _laid_out(judged, cells)
        self.means = _laid_out(_posterior_means(sample, rate), cells)[self.judged]
        self.links = np.zeros(self.valid.shape, np.uint8)
        self.links[:, :-1] |= (self.valid[:, :-1] & self.valid[:, 1:]) * np.uint8(RIGHT)
        self.links[:-1] |= (self.valid[:-1] & self.valid[1:]) * np.uint8(DOWN)
        self.flow = GridFlow(*self.valid.shape)
        self.plane = cache(self._cut)

    def _cut(self, number: int, alpha: float) -> np.ndarray:
        ones = self.words >> number & 1 != 0
        if alpha != UNCHANGED:
            field = np.where(ones, 1, -1) * self.valid * round(alpha * EDGE)
            self.flow.load(field.astype(np.int32), self.links, alpha)
            ones = self.flow.solve()
        return np.packbits(ones[self.judged] != 0)

    def error(self, alphas: list[float]) -> float:
        words = np.zeros(len(self.means), f"u{self.dtype.itemsize}")
        for number, alpha in enumerate(alphas):
            bits = np.unpackbits(self.plane(number, alpha), count=len(words))
            words |= bits.astype(words.dtype) << number
        return float(np.square(words.view(self.dtype) - self.means).sum(dtype=float))


def least_risk_alphas(sample: SceneSample, rate: float, free: list[bool]) -> list[float]:
    """By plane, from the least significant. Only the `free` planes may change."""
    trials = Trials(sample, rate)
    best = [UNCHANGED] * len(free)
    least = trials.error(best)
    singles = [[number] for number in reversed(range(len(free))) if free[number]]
    # First one α for all planes, then one for each run of top planes, then one for each plane.
    runs = [[number for (number,) in singles[:count]] for count in range(len(singles), 1, -1)]
    for group in runs + singles:
        lowest = np.inf
        for alpha in _ALPHAS:
            tried = [alpha if number in group else old for number, old in enumerate(best)]
            error = trials.error(tried)
            if error < least or (error == least and _is_safer(trials, tried, best, group)):
                best, least = tried, error
            lowest = min(lowest, error)
            if error > _HOPELESS * lowest:
                break
    return best


def _is_safer(trials: Trials, tried: list[float], best: list[float], group: list[int]) -> bool:
    """A plane that the cut leaves blank has nothing to lose by a smaller α, and the whole raster
    has larger clumps of errors than the sample shows.
    """
    return all(
        0.9 <= tried[number] < best[number] < UNCHANGED
        and not trials.plane(number, tried[number]).any()
        for number in group
    )
