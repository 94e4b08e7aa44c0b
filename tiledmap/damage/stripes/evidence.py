"""What the pixels say of the step from each line to the next.

All of it works on lines that stand upright, as (band, along, line). The step between two
neighbouring pixels is the step between their lines' offsets and gains, plus a step in the scene:

    y[l + 1] - y[l] = Δoffset[l] + Δgain[l] · brightness + scene step

Scene steps have heavy tails, and are shared by the bands. How large they are nearby shows in the
steps along the lines, which stripes leave as they are. So flat ground counts far more than rough.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...priors.images import in_every_band

_ROUNDS = 3
_TAILS = 3.0  # degrees of freedom
_GAIN_DOUBT = 0.3  # keeps the gain of a line with one brightness all along it from running wild


def responses(gains: np.ndarray) -> np.ndarray:
    """The factor by which each line multiplies the scene, held where it is safe to divide by."""
    return np.asarray(1 + gains.clip(-0.7, 2))


@dataclass(frozen=True)
class Steps:
    """Normal equations for each pair of lines, in the bands' offsets and then their gains."""

    precisions: np.ndarray  # (pair, unknown, unknown)
    sums: np.ndarray  # (pair, unknown)

    def __add__(self, other: Steps) -> Steps:
        return Steps(self.precisions + other.precisions, self.sums + other.sums)

    @property
    def eased(self) -> np.ndarray:
        size = self.sums.shape[1]
        return self.precisions + np.diag(np.repeat([1e-3, _GAIN_DOUBT**-2], size // 2))

    def about(self, stripes: np.ndarray) -> Steps:
        """The brightness in these equations is that of the striped lines. Given their rough
        (line, unknown) stripes, this gives the equations for the brightness of the scene.
        """
        offsets, gains = np.split((stripes[1:] + stripes[:-1]) / 2, 2, axis=1)
        own, factors = np.arange(offsets.shape[1]), 1 / responses(gains)
        change = np.tile(np.eye(stripes.shape[1]), (len(offsets), 1, 1))
        change[:, own, own + len(own)] = -offsets * factors
        change[:, own + len(own), own + len(own)] = factors
        return Steps(
            change.mT @ self.precisions @ change, (change.mT @ self.sums[..., None])[..., 0]
        )

    def offsets_alone(self) -> np.ndarray:
        """The steps at each line's own typical brightness, as (pair, band)."""
        count = self.sums.shape[1] // 2
        precisions = self.precisions[:, :count, :count] + 1e-6 * np.eye(count)
        return np.linalg.solve(precisions, self.sums[:, :count, None])[..., 0]

    @property
    def seen(self) -> np.ndarray:
        return self.precisions[:, 0, 0] > 0

    def estimates(self) -> np.ndarray:
        return np.linalg.solve(self.eased, self.sums[..., None])[..., 0]


@dataclass(frozen=True)
class Ground:
    """How large the scene's own steps are, as the steps along the lines show."""

    inverse: np.ndarray  # of their covariance between the bands, but for a factor
    roughness: np.ndarray  # that factor, around each pair of neighbours across the lines

    @classmethod
    def of(cls, values: np.ndarray, whole: np.ndarray) -> Ground:
        count, usable = len(values), whole[1:] & whole[:-1]
        along = np.diff(values, axis=1) * usable
        some = along[:, ::2, ::3][:, usable[::2, ::3]].astype(float)
        sizes = (some * some).sum(axis=0)
        some /= np.sqrt(sizes + (np.median(sizes) if len(sizes) else 0) + 1e-12)  # edges count less
        covariance = some @ some.T
        covariance += (1e-3 * np.trace(covariance) + 1e-12) * np.eye(count) / count
        inverse = np.linalg.inv(covariance / np.trace(covariance) * count).astype(np.float32)
        sizes = (along * np.tensordot(inverse, along, 1)).sum(axis=0) / count
        sums, counts = (
            ndimage.uniform_filter(np.pad(x, ((0, 1), (0, 0))).astype(np.float32), (6, 4))[:, 1:]
            for x in (sizes, usable)
        )
        roughness = sums.clip(0) / np.maximum(counts, 1e-3)
        # Ground that is flat to the last digit, as saturation is, must not count without limit.
        is_varied = roughness > 1e-9
        floor = np.quantile(roughness[is_varied][::7], 0.05) / 2 if is_varied.any() else 1e-6
        return cls(inverse, np.where(is_varied, roughness + floor, 100 * floor).astype(np.float32))


def measure_steps(values: np.ndarray, valid: np.ndarray) -> tuple[Steps, Steps]:
    """Of the two halves of each line. They share its stripe and not its ground, so their
    difference shows how wrong each is. `values` are in spreads about their centre.
    """
    count, whole = len(values), in_every_band(valid)
    ground, usable = Ground.of(values, whole), whole[:, 1:] & whole[:, :-1]
    steps, brightness = np.diff(values) * usable, (values[..., 1:] + values[..., :-1]) / 2
    # As (pair, unknown, along), in which the sums over each line are matrix products.
    design = np.concatenate([np.ones_like(brightness[:1]), brightness]).transpose(2, 0, 1).copy()
    pulls = np.tensordot(ground.inverse, steps, 1).transpose(2, 1, 0).copy()
    offsets = _medians(steps[:, ::2], usable[::2])
    gains = np.zeros_like(offsets)
    for turn in range(_ROUNDS):
        errors = steps - offsets - gains * brightness
        sizes = (errors * np.tensordot(ground.inverse, errors, 1)).sum(axis=0)
        nearby = ndimage.uniform_filter(np.minimum(sizes / count, 9 * ground.roughness), (5, 3))
        weights = usable * (_TAILS + count) / (_TAILS * (ground.roughness + nearby) / 2 + sizes)
        if turn < _ROUNDS - 1:
            found = _normal(design, pulls, weights, ground.inverse).estimates()
            offsets, gains = np.split(found.T[:, None].astype(np.float32), 2)
    # The halves have equal weight, not equal length, or one might hold all the flat ground.
    is_first = np.cumsum(weights, axis=0) <= weights.sum(axis=0) / 2
    first, second = (
        _normal(design, pulls, weights * x, ground.inverse) for x in (is_first, ~is_first)
    )
    return first, second


def _medians(steps: np.ndarray, usable: np.ndarray) -> np.ndarray:
    ordered, middle = np.sort(np.where(usable, steps, np.inf), axis=1), usable.sum(axis=0) // 2
    return np.nan_to_num(np.take_along_axis(ordered, middle[None, None], 1), posinf=0)


def _normal(
    design: np.ndarray, pulls: np.ndarray, weights: np.ndarray, inverse: np.ndarray
) -> Steps:
    """The rows of `design` are ones, for every band's offset, and then each band's brightness."""
    weighted, bands = design * weights.T[:, None], np.arange(len(inverse))
    rows = np.r_[0 * bands, 1 + bands]
    moments = (weighted @ design.transpose(0, 2, 1)).astype(float)[:, rows[:, None], rows]
    sums = (weighted @ pulls).astype(float)[:, rows, np.r_[bands, bands]]
    return Steps(moments * np.tile(inverse, (2, 2)), sums)
