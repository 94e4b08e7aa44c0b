"""The prior for a classifier's output, whose errors come in clumps: classes lie in wide patches.

A class's support at a pixel is its share of the posterior in a Gaussian window around it, with more
for a label that runs on in a straight line. A few passes of mean field then solve

    q(c) ∝ likelihood(c) · support(c) ^ pull

Neighbours cannot tell a clump of errors from a small patch, so the width and the pull are not
fitted to the map's likelihood. They are set so that it changes by nearly as much as it is wrong.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from ..geometry import TileGrid, Window

_PASSES, _WIDEST, _PULL = 7, 2.2, 2.0
_OWN_VOTE = 0.1  # of a pixel's weight in its own window; its likelihood has spoken for it already
_LINE, _DIRECTIONS = 7, 16  # a line runs this far each way
_STRAIGHT = 6  # a power that leaves little support to a line with breaks in it
_CHANGED = 0.95  # of the errors; the rest are taken to lie in clumps too wide to find
_MENDED = 0.65  # the errors that each change removes, net of those that it makes
_CONFUSION = 3.0  # errors gather where classes meet, so there they are commoner than on average
_MOST_FALSE_ALARMS = 0.3  # so that the label of even a common class counts for something
_MOST_BOOST = 4.0
_BLOCK = 384
_STUDIED = 1_000_000  # pixels times classes, on which the strength is chosen
_LEAST_ROWS = 264


@dataclass(frozen=True)
class PatchModel:
    """It takes `shares` as (class, y, x). They sum to 1, or to 0 where there is no data."""

    frequencies: np.ndarray
    false_alarms: np.ndarray  # the odds that each class wins where another is true
    strength: float = 1.0  # from 0 to 1: mostly the pull grows at first, and then the window
    sharpness: float = 1.0  # a power that takes the overconfidence out of mean field
    error: float = 0.0  # the share of labels that are expected to stay wrong

    @property
    def width(self) -> float:
        return 1 + (_WIDEST - 1) * max(1.5 * self.strength - 0.5, 0)

    @property
    def pull(self) -> float:
        return _PULL * min(3 * self.strength, 0.8 + 0.6 * self.strength)

    @property
    def radius(self) -> int:
        return round(2.5 * self.width)

    @property
    def reach(self) -> int:
        return _PASSES * self.radius + _LINE

    @classmethod
    def learn(
        cls, shares: np.ndarray, frequencies: np.ndarray, specks: np.ndarray, rate: float
    ) -> PatchModel:
        """`specks` counts each class's lone pixels. A class that has few is seldom an error."""
        blame = (specks + 20 * frequencies + 0.01) / (specks.sum() + 20)
        odds = rate / (1 - rate) * blame / np.maximum(1 - frequencies, 0.05)
        false_alarms = np.minimum(_CONFUSION * odds, _MOST_FALSE_ALARMS)
        model = cls(frequencies.astype(np.float32), false_alarms.astype(np.float32))
        known, labels, step = shares.any(axis=0), shares.argmax(axis=0), 0.5
        for _ in range(6):
            model = replace(model, strength=model.strength - step)
            posterior = model(shares)[:, known]
            changed = float(np.mean(posterior.argmax(axis=0) != labels[known]))
            step = abs(step) / (2 if changed > _CHANGED * rate else -2)
        error = max(rate - _MENDED * changed, rate / 5)
        return replace(model, sharpness=_sharpness(posterior[:, ::5], error), error=error)

    def only(self, classes: np.ndarray) -> PatchModel:
        """Classes that a block lacks have no support, so leaving them out changes nothing."""
        return replace(
            self, frequencies=self.frequencies[classes], false_alarms=self.false_alarms[classes]
        )

    def blocks(self, bounds: Window) -> Iterator[tuple[Window, Window]]:
        """Parts of an image, and what each depends on. They bound the memory for many classes."""
        for block in TileGrid.square(bounds, _BLOCK).touching(bounds):
            yield block.window, block.window.grown(self.reach) & bounds

    def likelihood(self, shares: np.ndarray) -> np.ndarray:
        """A classifier's own prior holds rare classes down, and part of that is undone.

        However sure it is, it may be wrong as often as its winning class is a false alarm.
        """
        labels, roots = shares.argmax(axis=0), np.sqrt(self.frequencies + np.float32(1e-6))
        boost = np.clip(roots[labels] / roots[:, None, None], 1 / _MOST_BOOST, _MOST_BOOST)
        return np.asarray((shares * boost + self.false_alarms[labels]) * shares.any(axis=0))

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        """The posterior."""
        likelihood, pull = self.likelihood(shares), self.pull
        labels = np.where(shares.any(axis=0), shares.argmax(axis=0), -1)
        in_line = one_hot(labels, np.arange(len(shares))) * straightness(labels) ** _STRAIGHT
        weights = np.exp(-0.5 * (np.arange(-self.radius, self.radius + 1) / self.width) ** 2)
        posterior = shares
        for _ in range(_PASSES):
            votes = ndimage.correlate1d(posterior, weights, 1, mode="constant")
            votes = ndimage.correlate1d(votes, weights, 2, mode="constant")
            votes -= (1 - _OWN_VOTE) * posterior
            posterior = normalised(likelihood * (normalised(votes.clip(0)) + in_line) ** pull)
        return normalised(posterior**self.sharpness)


def normalised(weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=0)
    return np.asarray(weights / np.where(total > 0, total, 1))


def one_hot(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return np.asarray(labels == classes[:, None, None], np.float32)


def studied_rows(width: int, classes: int) -> slice:
    """The part of a sample's mosaic that is enough to choose a strength."""
    return slice(max(_STUDIED // (width * classes), _LEAST_ROWS))


def straightness(labels: np.ndarray) -> np.ndarray:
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
    """The lone pixels of a map whose classes are numbered from 0, with -1 for no data."""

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


def _sharpness(posterior: np.ndarray, error: float) -> float:
    """The power of the posterior under which it expects so many errors."""

    def surplus(power: float) -> float:
        return float(1 - normalised(posterior**power).max(axis=0).mean()) - error

    if surplus(1) >= 0:
        return 1.0
    return 0.1 if surplus(0.1) <= 0 else round(optimize.brentq(surplus, 0.1, 1, xtol=1e-3), 3)
