"""Statistics that tell noise which touches every sample from the scene's own texture.

Texture comes and goes across a scene, falls with frequency, and is shared by the bands. Noise is as
strong on flat ground as on rough, has its own spectrum, and is each band's own. So a band is cut
into blocks of 8 x 8, and the energy of each block is summed in four rings of frequency. Speckle is
the noise that behaves like this in the logarithm of the values.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

from ..measuring.correlation import cut_blocks

Named = dict[str, Any]  # statistics, each a number
RINGS = "low", "middle", "upper", "high"
_SIDE = 8
_MOST_BLOCKS = 1200
LEAST_BLOCKS = 6
_COSINES = fft.dct(np.eye(_SIDE), axis=0, norm="ortho")
_TRANSFORM = np.kron(_COSINES, _COSINES).astype(np.float32)
_ORDER = np.add.outer(np.arange(_SIDE), np.arange(_SIDE)).ravel()
_RING_OF = np.digitize(_ORDER, [1, 3, 6, 9]) - 1  # -1 for the mean
_RINGS = np.array([(ring == _RING_OF) / np.sum(ring == _RING_OF) for ring in range(4)], np.float32)
_FINE = _ORDER >= 3
_TINY = 1e-10


@dataclass(frozen=True)
class BlockSpectra:
    """The cosine transform of each usable block of a band."""

    terms: np.ndarray  # (block, frequency)
    places: np.ndarray  # which of all the blocks these are

    @classmethod
    def of(cls, values: np.ndarray, valid: np.ndarray) -> BlockSpectra:
        """From (cell, y, x). Blocks of one value are fill or saturation, and are left out."""
        step = _step(values)
        places = np.flatnonzero(cut_blocks(valid, _SIDE, step).all(axis=(1, 2)))
        places = places[:: len(places) // _MOST_BLOCKS + 1]
        blocks = cut_blocks(values, _SIDE, step)[places].reshape(-1, _SIDE * _SIDE)
        varied = (blocks == blocks[:, [27]]).mean(axis=1) < 0.9
        return cls(blocks[varied] @ _TRANSFORM.T, places[varied])

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def means(self) -> np.ndarray:
        return self.terms[:, 0] / _SIDE

    @cached_property
    def rings(self) -> np.ndarray:
        """The logarithm of the energy at low, middle, upper and high frequencies: (ring, block)."""
        return np.log(_RINGS @ (self.terms * self.terms).T + _TINY)

    @cached_property
    def fine(self) -> np.ndarray:
        """The logarithm of each block's energy, its slopes apart."""
        return np.log((self.terms[:, _FINE] ** 2).mean(axis=1) + _TINY)

    @cached_property
    def flattest_first(self) -> np.ndarray:
        return np.argsort(self.rings[0] + self.rings[1], kind="stable")

    @property
    def floor(self) -> float:
        """The logarithm of the variance on flat ground."""
        return float(_quantiles(self.fine, 0.2))

    def stationarity(self) -> Named:
        """The spectrum's shape, and how much the energy differs from block to block."""
        flat = self.flattest_first[: len(self) // 4 + 1]
        half, (low, _, upper, high) = self.flattest_first[: len(self) // 2 + 2], self.rings
        return {
            **steps("flat_fall", RINGS, self.rings[:, flat].mean(axis=1)),
            **steps("fall", RINGS, self.rings.mean(axis=1)),
            **_ranges("fine", self.fine, [0.03, 0.15, 0.5, 0.85, 0.97]),
            **_ranges("high", high, [0.1, 0.5, 0.9]),
            "fine_follows_coarse": _slope(low, upper + high),
            "flat_fine_follows_coarse": _slope(low[half], (upper + high)[half]),
        }

    def growth(self) -> Named:
        """How the noise on flat ground changes from the dark blocks to the bright ones."""
        parts = np.array_split(np.argsort(self.means, kind="stable"), 5)
        upper = np.logaddexp(self.rings[2], self.rings[3])
        found: Named = {}
        for name, energy in (("fine_growth", self.fine), ("upper_growth", upper)):
            found |= steps(name, range(1, 6), [_quantiles(energy[part], 0.3) for part in parts])
        return found

    def tails(self) -> Named:
        """The skew and the weight of the tails of what is left about each block's plane."""
        residuals = (self.terms * (_ORDER > 1)) @ _TRANSFORM
        residuals /= np.sqrt((residuals * residuals).mean(axis=1, keepdims=True) + _TINY)
        squares = residuals * residuals
        skews, weights = (squares * residuals).mean(axis=1), (squares * squares).mean(axis=1)
        flat = self.flattest_first[: len(self) // 2 + 1]
        bright = np.argsort(self.means, kind="stable")[-len(self) // 4 :]
        return {
            "flat_skew": 3 * skews[flat].mean(),
            "bright_skew": 3 * skews[bright].mean(),
            "skew": 3 * skews.mean(),
            "skew_spread": 3 * skews.std(),
            "flat_kurtosis": 3 * np.log(weights[flat].mean() / 3 + _TINY),
            "kurtosis": 3 * np.log(weights.mean() / 3 + _TINY),
        }

    def unshared(self, others: list[np.ndarray]) -> BlockSpectra:
        """What is left once the same blocks of other bands have predicted these."""
        if not others:
            return self
        predictors = np.array(
            [cut_blocks(x, _SIDE, _step(x))[self.places].reshape(len(self), -1) for x in others]
        )
        predictors = predictors @ _TRANSFORM.T
        # Rough blocks count no more than flat ones, or a few edges would decide the regression.
        weights = np.exp(-self.fine / 2)[:, None] * (_ORDER > 0)
        design = (predictors * weights).reshape(len(others), -1).astype(float)
        normal = design @ design.T
        normal += np.diag(1e-6 * np.diag(normal) + _TINY)
        slopes = np.linalg.solve(normal, design @ (self.terms * weights).ravel())
        left = self.terms - np.tensordot(slopes.astype(np.float32), predictors, 1) * (_ORDER > 0)
        return BlockSpectra(left, self.places)


def steps(name: str, places: Iterable[object], values: Any) -> Named:
    """The change from each place to the next."""
    pairs = zip(pairwise(places), np.diff(values), strict=True)
    return {f"{name}_{first}_to_{second}": x for (first, second), x in pairs}


def _ranges(name: str, energy: np.ndarray, shares: list[float]) -> Named:
    return steps(f"{name}_range", (round(100 * x) for x in shares), _quantiles(energy, shares))


def _step(values: np.ndarray) -> int:
    return _SIDE if values.size > 50_000 else _SIDE // 2


def _quantiles(values: np.ndarray, shares: float | list[float]) -> np.ndarray:
    return np.sort(values)[(np.asarray(shares) * len(values)).astype(int)]


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    centred = x - x.mean()
    return float(centred @ y / (centred @ centred + 1e-3))
