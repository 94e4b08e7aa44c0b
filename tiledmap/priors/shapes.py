"""Shapes in a class map: lines, which are seldom errors, and specks, which often are.

The classes are numbered from 0, with -1 for no data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

REACH = 18  # how far a winding line is followed each way
_LINE, _DIRECTIONS = 7, 16  # a straight line runs this far each way
_LONG = 24  # a thin path of so many pixels is a feature
_THIN = 20  # the most pixels of its class among the 7 x 7 around a pixel of a thin path
_COMPASS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))


def line_support(labels: np.ndarray) -> np.ndarray:
    """From 0 to 1. High powers leave little to a line that is broken or short."""
    thin = _alike(labels, np.argwhere(np.ones((7, 7))) - 3) <= _THIN
    winding = np.minimum(path_lengths(labels) / np.float32(_LONG), 1) ** 12 * thin
    return np.asarray(np.maximum(_straightness(labels) ** 6, winding / 2))


def path_lengths(labels: np.ndarray) -> np.ndarray:
    """The longest path of one label through each pixel that stays within 45° of one heading."""
    padded, (height, width) = np.pad(labels, 1, constant_values=-2), labels.shape
    beside = [np.s_[1 + y : 1 + y + height, 1 + x : 1 + x + width] for y, x in _COMPASS]
    same = [padded[at] == labels for at in beside]

    def onwards(heading: int) -> np.ndarray:
        run, ways = np.zeros(padded.shape, np.uint8), np.arange(heading - 1, heading + 2) % 8
        for _ in range(REACH):
            run[1:-1, 1:-1] = np.max([(run[beside[x]] + 1) * same[x] for x in ways], axis=0)
        return run[1:-1, 1:-1]

    return np.asarray(np.max([onwards(x) + onwards(x + 4) + 1 for x in range(4)], axis=0))


def _straightness(labels: np.ndarray) -> np.ndarray:
    """The greatest share of a straight line through each pixel that has its label."""
    best = np.zeros(labels.shape, np.uint8)
    along = np.delete(np.arange(-_LINE, _LINE + 1), _LINE)
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        step = np.array([np.sin(angle), np.cos(angle)])
        best = np.maximum(best, _alike(labels, np.rint(np.outer(along, step / abs(step).max()))))
    return best / np.float32(len(along))


def _alike(labels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How many of the pixels at these steps from each have its label."""
    padded, (height, width) = np.pad(labels, _LINE, constant_values=-1), labels.shape
    count = np.zeros(labels.shape, np.uint8)
    for y, x in steps.astype(int) + _LINE:
        count += padded[y : y + height, x : x + width] == labels
    return count


@dataclass(frozen=True)
class Specks:
    """The pixels whose class none of their eight neighbours has."""

    by_class: np.ndarray
    rate: float  # the share of labels in specks; about 0 for a finished map

    @classmethod
    def of(cls, labels: np.ndarray, count: int) -> Specks:
        inner = ndimage.binary_erosion(labels >= 0, np.ones((3, 3)))
        others = _alike(labels, np.argwhere(np.ones((3, 3))) - 1)[inner] - 1
        # A finished map has tips and line ends, with one neighbour, and a few lone pixels for each.
        # A raw one has about three more pixels in small clumps for every lone one.
        excess = np.count_nonzero(others == 0) - 0.15 * np.count_nonzero(others == 1)
        rate = float(np.clip(4 * excess / max(len(others), 1), 0, 0.5))
        return cls(np.bincount(labels[inner][others == 0], minlength=count), rate)
