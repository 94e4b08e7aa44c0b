"""The prior for a classifier's output, whose errors come in clumps: classes lie in wide patches.

A class's support at a pixel is its share of the posterior in a Gaussian window around it, with more
for a label that runs on in a line. A few passes of mean field then solve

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
from . import shapes

_PASSES, _WIDEST, _PULL = 7, 2.2, 2.0
_OWN_VOTE = 0.1  # of a pixel's weight in its own window; its likelihood has spoken for it already
_CHANGED = 0.95  # of the errors; the rest are taken to lie in clumps too wide to find
_WORTHWHILE = 0.97  # of all that the prior can change; the last few changes cost much detail
_MENDED = 0.65  # the errors that each change removes, net of those that it makes
_UNSEEN = 0.3  # of the errors that stay, the share in clumps so wide that nothing hints at them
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
    unseen: float = 0.0  # the chance that a label is wrong although all around it agree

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
        return (_PASSES - 1) * self.radius + max(self.radius, shapes.REACH)

    @classmethod
    def learn(
        cls, shares: np.ndarray, frequencies: np.ndarray, specks: np.ndarray, rate: float
    ) -> PatchModel:
        """`specks` counts each class's lone pixels. A class that has few is seldom an error."""
        blame = (specks + 20 * frequencies + 0.01) / (specks.sum() + 20)
        odds = rate / (1 - rate) * blame / np.maximum(1 - frequencies, 0.05)
        false_alarms = np.minimum(_CONFUSION * odds, _MOST_FALSE_ALARMS)
        model = cls(frequencies.astype(np.float32), false_alarms.astype(np.float32))
        return model._tuned(shares, rate)

    def _tuned(self, shares: np.ndarray, rate: float) -> PatchModel:
        known, labels = shares.any(axis=0), shares.argmax(axis=0)

        def trial(strength: float) -> tuple[np.ndarray, float]:
            posterior = replace(self, strength=strength)(shares)[:, known]
            return posterior, float(np.mean(posterior.argmax(axis=0) != labels[known]))

        wanted, strength, step = min(_CHANGED * rate, _WORTHWHILE * trial(1)[1]), 1.0, 0.5
        for _ in range(6):
            strength -= step
            posterior, changed = trial(strength)
            step = abs(step) / (2 if changed > wanted else -2)
        error = max(rate - _MENDED * changed, rate / 5)
        sharpness = _sharpness(posterior[:, ::5], (1 - _UNSEEN) * error)
        return replace(self, strength=strength, sharpness=sharpness, unseen=_UNSEEN * error)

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
        in_line = one_hot(labels, np.arange(len(shares))) * shapes.line_support(labels)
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


def _sharpness(posterior: np.ndarray, error: float) -> float:
    """The power of the posterior under which it expects so many errors."""

    def surplus(power: float) -> float:
        return float(1 - normalised(posterior**power).max(axis=0).mean()) - error

    if surplus(1) >= 0:
        return 1.0
    return 0.1 if surplus(0.1) <= 0 else round(optimize.brentq(surplus, 0.1, 1, xtol=1e-3), 3)
