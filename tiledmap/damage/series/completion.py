"""The guides have holes and haze of their own. This completes each of them from the others.

In each band the dates of a pixel are jointly Gaussian. A sample is seen through noise that grows
as trust in it falls: towards the rim of its date's holes, so that no seam shows where a date ends,
and where it disagrees with the other dates, as haze and shadow do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels.conditioning import condition
from ...priors.membrane import pooled

_NO_NOISE = np.empty((0, 0), np.float32)
_FEATHER = 3
_EXAMPLES, _PASSES = 3000, 4
_FLOOR = 2e-3  # the least share of a date's variance that is its own
_SCREENINGS = 3
_SUSPECT = 4.0  # in usual errors


@dataclass(frozen=True)
class Completion:
    """Arrays of pixels are (band, date, y, x) of float32, with sides that are multiples of 4."""

    means: np.ndarray  # (band, date)
    covariances: np.ndarray  # (band, date, date)
    usual_errors: np.ndarray  # the median size of `_errors`, as (band, date)

    @classmethod
    def learn(
        cls, values: np.ndarray, valid: np.ndarray, random: np.random.Generator
    ) -> Completion:
        """It is fitted again without the samples that the first fit finds suspect."""
        first = cls._fitted(values, valid, random)
        trust = first._screened(first.departures(values, valid), valid)
        return cls._fitted(values, valid & (_enlarged(trust) > 0.5), random)

    @classmethod
    def _fitted(
        cls, values: np.ndarray, valid: np.ndarray, random: np.random.Generator
    ) -> Completion:
        fits = [_gaussian(*band, random) for band in zip(values, valid, strict=True)]
        means, covariances = map(np.array, zip(*fits, strict=True))
        model = cls(means.astype(np.float32), covariances, np.ones(means.shape, np.float32))
        coarse, seen = _coarse(model.departures(values, valid), valid)
        errors = np.abs(model._errors(coarse, seen))
        for band, date in np.ndindex(means.shape):
            found = errors[band, date][seen[band, date] > 0]
            model.usual_errors[band, date] = np.median(found) + 1e-3 if len(found) else 1
        return model

    def departures(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        result = values - self.means[:, :, None, None]
        result *= valid
        return result

    def __call__(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Each date's departure from its mean, with no holes."""
        result = self.departures(values, valid)
        screened = _enlarged(self._screened(result, valid))
        for band, precision in enumerate(self._precisions()):
            if band == 0 or not np.array_equal(valid[band], valid[band - 1]):
                trust = _feathered(valid[band]) * screened
            condition(_flat(result[band]), _flat(trust), precision, _NO_NOISE)
        return result

    def _precisions(self) -> np.ndarray:
        return np.linalg.inv(self.covariances).astype(np.float32)

    def _errors(self, departures: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """How far each sample lies from what the other dates foretell, in standard deviations."""
        errors = np.empty_like(departures)
        for band, precision in enumerate(self._precisions()):
            settled = _flat(departures[band]).copy()
            condition(settled, _flat(trust[band]), precision, _NO_NOISE)
            scaled = precision / np.sqrt(np.diag(precision))[:, None]
            errors[band] = (scaled @ settled).reshape(errors.shape[1:])
        return errors

    def _screened(self, departures: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The trust that each date keeps, for squares of 4 x 4 pixels.

        One bad date makes the others look wrong too, so each round doubts mostly the worst. Ground
        that is restless on all dates raises the bar.
        """
        coarse, seen = _coarse(departures, valid)
        trust = np.ones(coarse.shape[1:], np.float32)
        others = np.maximum(seen.max(0).sum(0) - 1, 1)
        for _ in range(_SCREENINGS if len(trust) > 2 else 0):
            errors = self._errors(coarse, seen * trust) / self.usual_errors[:, :, None, None]
            sizes = np.sqrt((errors**2).mean(0))
            bar = _SUSPECT * np.maximum((sizes.sum(0) - sizes) / others, 1.5)
            blame = np.square(np.square(sizes / (sizes.max(0) + 1e-6)))
            trust *= 1 - np.clip(2 * (sizes / bar - 1), 0, 1) * blame**2
        return trust


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(len(planes), -1)


def _coarse(departures: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of squares of 4 x 4 pixels, and 1 for those that hold any data."""
    counts = pooled(pooled(valid.view(np.uint8)))
    return pooled(pooled(departures)) / np.maximum(counts, 1), (counts > 0).astype(np.float32)


def _enlarged(coarse: np.ndarray) -> np.ndarray:
    fine = np.ones((len(coarse), 4 * coarse.shape[1], 4 * coarse.shape[2]), np.float32)
    for date in np.flatnonzero(coarse.min((1, 2)) < 1):
        doubt = np.rint(10 * (1 - coarse[date])).astype(np.uint8).repeat(4, 1).repeat(4, 0)
        fine[date] -= _box_sums(doubt, 2) / np.float32(250)
    return fine


def _box_sums(plane: np.ndarray, reach: int) -> np.ndarray:
    padded, (height, width) = np.pad(plane, reach, "edge"), plane.shape
    rows = np.add.reduce([padded[at : at + height] for at in range(2 * reach + 1)], dtype=np.uint8)
    return np.add.reduce([rows[:, at : at + width] for at in range(2 * reach + 1)], dtype=np.uint8)


def _feathered(valid: np.ndarray) -> np.ndarray:
    """Trust that falls to 0 at the rim of a hole, unless no other date goes on beyond it."""
    trust, shown = valid.astype(np.float32), valid.any(0)
    half = np.float32((2 * _FEATHER + 1) ** 2 / 2)
    for plane, holes in zip(trust, shown & ~valid, strict=True):
        if holes.any():
            plane *= np.maximum(1 - _box_sums(holes.view(np.uint8), _FEATHER) / half, 0.1)
    return trust


def _gaussian(
    values: np.ndarray, valid: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the dates, by stochastic expectation-maximisation."""
    shown = np.flatnonzero(valid.any(0))
    if len(shown) < 2:
        return np.zeros(len(values)), np.eye(len(values)) + 1
    chosen = shown[:: -(-len(shown) // _EXAMPLES) | 1]
    values, seen = (_flat(x).take(chosen, 1).astype(np.float32) for x in (values, valid))
    counts = seen.sum(1)
    means = (values * seen).sum(1) / np.maximum(counts, 1)
    covariance = _pairwise((values - means[:, None]) * seen, seen)
    noise = random.standard_normal(values.shape, np.float32)
    for _ in range(_PASSES):
        drawn = (values - means[:, None]) * seen
        condition(drawn, seen, np.linalg.inv(covariance).astype(np.float32), noise)
        shift = drawn.mean(1)
        moments = drawn @ drawn.T - len(chosen) * np.outer(shift, shift)
        means = means + shift
        covariance = _floored((moments + len(means) * covariance) / (len(chosen) + len(means)))
        noise = np.roll(noise, 1, 1)
    return means, covariance


def _pairwise(departures: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A first covariance. Dates that are seldom seen together get a middling correlation."""
    squares, pairs = (departures**2 @ seen.T).astype(float), (seen @ seen.T).astype(float)
    correlations = departures @ departures.T / np.sqrt(squares * squares.T + 1e-12)
    correlations = (pairs * correlations + 20 * 0.7) / (pairs + 20)
    np.fill_diagonal(correlations, 1)
    sizes, axes = np.linalg.eigh(correlations)
    correlations = axes * np.maximum(sizes, -sizes.min()) @ axes.T
    usual = np.trace(squares) / np.trace(pairs)
    spreads = np.sqrt((np.diag(squares) + 20 * usual) / (np.diag(pairs) + 20))
    return _floored(correlations * np.outer(spreads, spreads))


def _floored(covariance: np.ndarray) -> np.ndarray:
    return covariance + np.diag(_FLOOR * np.diag(covariance) + 1e-6)
