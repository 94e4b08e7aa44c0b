"""Stripes: each line of pixels comes from one detector, which has an offset and a gain of its own.

    observed = scene · (1 + gain[line]) + offset[line]

They are removed before any other damage is judged. `search` finds the direction of the `lines`,
`evidence` measures the step from each line to the next, and `profiles` solves for the offsets and
gains. `broken` handles stripes that start and stop, and `dead` the lines that hold no scene at all.
A line is longer than any tile, so `methods/clean/destriping.py` gathers the evidence in a round.
"""

from __future__ import annotations

import numpy as np

from ..base import Block, Damage, NoiseModel
from .lines import Lines

_GAIN_SHARE = 0.25  # of the offsets' size, at the ends of a band's range
_DETECTORS = 16
_RUN = 160  # the length of a broken stripe


class Stripes(Damage):
    @staticmethod
    def simulate(block: Block, model: NoiseModel) -> np.ndarray:
        lines, (low, high) = Lines.named(model.stripes or 0.0), block.span
        line, along = lines.indices(block.window)
        line = line % _DETECTORS if model.pattern == "detectors" else line
        offset, gain, start, is_hit = _by_line(block.key, line)
        error = offset + _GAIN_SHARE * gain * (2 * block.values - (low + high)) / (high - low or 1)
        if model.pattern == "broken":
            error = 3 * offset * (is_hit > 0.7) * ((along + 300 * start) // _RUN % 2)
        return block.values + np.asarray(model.sigma or 0.0) * error


def _by_line(key: tuple[int, int], line: np.ndarray) -> np.ndarray:
    """Four normal numbers for each line, the same in whichever block the line turns up."""
    pages = range(line.min() // 256, line.max() // 256 + 1)
    drawn = [np.random.default_rng((*key, page % 2**32)).normal(size=(4, 256)) for page in pages]
    return np.concatenate(drawn, axis=1)[:, line - 256 * pages[0]]
