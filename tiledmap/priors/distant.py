"""What lies beyond a clique: a last pass over the estimate, in units of the noise.

Cliques are too small to see two things, and leave an error of each kind.

- Faint variation survives on even ground, mostly in the colours, which vary less than the
  brightness does. Pixels up to REACH apart therefore pull on each other if they differ by much less
  than the noise. This is one step down Tukey's pairwise potential, on the bands' principal axes.
- Every clique shrinks towards its component's mean, so wide areas drift. The mean of the change
  over a wide square is mostly that drift, as the noise averages out, and part of it is given back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels import smoothing as kernels
from ..kernels.simd import LANES
from .neighbourhoods import square_sum

REACH = 8
_DIRECTIONS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
# Rings of eight, by their distance along the axes and along the diagonals.
_TAPS = np.concatenate(
    [
        _DIRECTIONS * np.where(_DIRECTIONS.all(axis=1), diagonal, straight)[:, None]
        for straight, diagonal in ((1, 1), (4, 3), (REACH, 6))
    ]
)
_PULL = 0.045
_OWN_LIMIT, _JOINT_LIMIT = 0.8, 3.0  # no pull across a larger difference: on one axis, or on all
_SIDE, _DRIFT_SHARE = 15, 0.55


@dataclass(frozen=True)
class DistantPairs:
    axes: np.ndarray  # (axis, band)
    drift_share: float

    reach = REACH

    @classmethod
    def of(cls, between_bands: np.ndarray, noise: np.ndarray) -> DistantPairs:
        """From the covariance of a pixel's bands, and that of the noise in a clique."""
        # Noise that is smooth itself does not average out.
        smoothness = max(float(noise.sum() / np.trace(noise)), 1.0)
        axes = np.linalg.eigh(between_bands)[1].T
        return cls(np.ascontiguousarray(axes, np.float32), _DRIFT_SHARE / smoothness)

    def improve(self, image: np.ndarray, change: np.ndarray, valid: np.ndarray) -> None:
        """Improve the change to an image, in place."""
        bands, height, width = image.shape
        shape = bands, height + 2 * REACH, width + 2 * REACH + LANES
        turned = np.full(shape, kernels.ABSENT, np.float32)
        kernels.turn(image, change, np.require(valid, requirements=("C", "W")), self.axes, turned)
        taps, limits = _TAPS @ (shape[2], 1), (_JOINT_LIMIT**-2, _OWN_LIMIT**-2)
        back, drift = np.ascontiguousarray(_PULL * self.axes.T), square_sum(change, _SIDE)
        kernels.pull(turned, taps, *limits, back, change, drift, self.drift_share / _SIDE**2)
