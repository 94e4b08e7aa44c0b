"""Each plane's α, by the squared error that it is expected to leave in the sample.

For a result r and the posterior mean m of the true values, that error is Σ (r - m)² and a constant.
The repair of `clean` gives m. Planes are judged together: where a scene crosses a power of two, a
change to one plane is harmless only if the planes below it change too.
"""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from ...damage.base import NoiseModel
from ...damage.bitflip import BitErrors
from ...damage.sample import SceneSample
from ...engine.executor import map_here
from ...kernels.diffusion import DOWN, EDGE, RIGHT
from ...kernels.gridflow import GridFlow
from ...options import rounded
from ...priors.images import Cells
from ..rehearsal import stacked
from .problem import as_words

Choice = tuple[int, float]  # a plane and its α
UNCHANGED = 5.0
# A patch flips when α is below its outline over its area: 4 for a pixel, 3 for a pair, 2 for a
# square of four. These lie between such steps.
_ALPHAS = (UNCHANGED, 3.5, 2.8, 2.3, 1.9, 1.55, 1.25, 0.9, 0.7, 0.45)
_LEAST_FOR_BLANK = 0.9
_SLACK = 0.005  # of the least error, 0.02 dB: given up for quicker cuts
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

    def __init__(self, sample: SceneSample, rate: float, first: list[Choice], threads: int) -> None:
        cells = sample.cells
        self.dtype, self.threads = cells.pixels.dtype, threads
        self.words = _laid_out(as_words(cells.pixels), cells)
        self.valid = _laid_out(cells.valid, cells)
        # At the rim of a cell that stands alone, samples lack their neighbours.
        judged = np.zeros_like(cells.valid)
        inside = np.s_[...] if _are_together(cells) else np.s_[..., 2:-2, 2:-2]
        judged[inside] = cells.valid[inside]
        self.judged = _laid_out(judged, cells)
        self.links = np.zeros(self.valid.shape, np.uint8)
        self.links[:, :-1] |= (self.valid[:, :-1] & self.valid[:, 1:]) * np.uint8(RIGHT)
        self.links[:-1] |= (self.valid[:-1] & self.valid[1:]) * np.uint8(DOWN)
        self.planes: dict[Choice, np.ndarray] = {}
        # The repair takes one thread, and the others meanwhile make the cuts that are tried first.
        steps = [partial(_posterior_means, sample, rate)]
        steps += [partial(self._cut, choice) for choice in first if threads > 1]
        means, *cuts = map_here(threads, operator.call, steps)
        self.means = _laid_out(means, cells)[self.judged]
        self.planes.update(zip(first, cuts, strict=False))

    def _cut(self, choice: Choice) -> np.ndarray:
        number, alpha = choice
        ones = self.words >> number & 1 != 0
        if alpha != UNCHANGED:
            signs, flow = (2 * ones.view(np.int8) - 1) * self.valid, GridFlow(*ones.shape)
            flow.load(signs * np.int32(round(alpha * EDGE)), self.links, alpha)
            ones = flow.solve()
        return np.packbits(ones[self.judged])

    def error(self, alphas: list[float]) -> float:
        new = [choice for choice in enumerate(alphas) if choice not in self.planes]
        self.planes.update(zip(new, map_here(self.threads, self._cut, new), strict=True))
        words = np.zeros(len(self.means), f"u{self.dtype.itemsize}")
        for number, alpha in enumerate(alphas):
            bits = np.unpackbits(self.planes[number, alpha], count=len(words))
            words |= bits.astype(words.dtype) << number
        return float(np.square(words.view(self.dtype) - self.means).sum(dtype=float))


def least_risk_alphas(
    sample: SceneSample, rate: float, free: list[bool], threads: int
) -> list[float]:
    """By plane, from the least significant. Only the `free` planes may change."""
    first = [(number, alpha) for alpha in _ALPHAS[:4] for number in np.flatnonzero(free).tolist()]
    trials = Trials(sample, rate, first, threads)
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
    return _without_idle_cuts(trials, best, least * (1 + _SLACK))


def _without_idle_cuts(trials: Trials, best: list[float], allowed: float) -> list[float]:
    """Raise each α as far as the `allowed` error lets it, from the least significant plane up.

    A plane of fine grain gains next to nothing at any α, yet at a low one its cut spans the whole
    raster and takes many times as long as all the others.
    """
    for number, found in enumerate(best):
        if _is_harmless(trials, number, found):
            continue
        higher = ([*best[:number], x, *best[number + 1 :]] for x in _ALPHAS if x > found)
        best = next((tried for tried in higher if trials.error(tried) <= allowed), best)
    return best


def _is_harmless(trials: Trials, number: int, alpha: float) -> bool:
    """Whether the cut leaves the plane blank, at an α that is still quick."""
    return alpha >= _LEAST_FOR_BLANK and not trials.planes[number, alpha].any()


def _is_safer(trials: Trials, tried: list[float], best: list[float], group: list[int]) -> bool:
    """A plane that the cut leaves blank has nothing to lose by a smaller α, and the whole raster
    has larger clumps of errors than the sample shows.
    """
    return all(
        tried[number] < best[number] < UNCHANGED and _is_harmless(trials, number, tried[number])
        for number in group
    )
