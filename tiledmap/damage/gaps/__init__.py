"""Gaps: samples with no data, such as scan gaps, dropped lines and dead pixels."""

from __future__ import annotations

import numpy as np

from ..base import Block, Damage, NoiseModel, OnBlocks, Step
from ..sample import SceneSample, has_enough
from .fills import Fill, FillLabels

_SCAN_PERIOD = 32  # Landsat 7 scans 16 lines each way


class Gaps(Damage):
    def __init__(self, sample: SceneSample, in_classes: bool = False) -> None:
        self.sample, self.in_classes = sample, in_classes

    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        window, rate = block.window, model.rate or 0.0
        if model.pattern == "stripes":  # slanted wedges that widen across the raster
            rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
            width = 2 * rate * _SCAN_PERIOD * columns / block.raster_width - 0.5
            gaps = (rows + columns // 7) % _SCAN_PERIOD < width
        elif model.pattern == "lines":  # the same in all the blocks of a row
            random = np.random.default_rng((*block.key, window.top))
            gaps = np.broadcast_to(random.random((window.shape[0], 1)) < rate, window.shape)
        else:
            gaps = block.random().random(window.shape) < rate
        return np.ma.array(block.values, mask=gaps)

    def learn(self, model: NoiseModel, group: int) -> list[Step | OnBlocks]:
        sample = self.sample
        if not has_enough(sample.images[group]):
            return []
        if self.in_classes or sample.encoding.has_palette:
            return [OnBlocks(FillLabels())]
        return [OnBlocks(Fill.learn(sample.images[group], sample.random(group, 3)))]


def has_narrow_gaps(valid: np.ndarray) -> bool:
    """Whether more than a stray few missing samples of these cells lie between valid ones."""
    between = np.zeros(valid.shape, bool)
    for axis in () if valid.all() else (-2, -1):
        ahead = np.flip(np.logical_or.accumulate(np.flip(valid, axis), axis), axis)
        between |= np.logical_or.accumulate(valid, axis) & ahead
    return bool(np.count_nonzero(between & ~valid) > 0.003 * np.count_nonzero(valid))
