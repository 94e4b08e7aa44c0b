"""The guides have holes and haze of their own. This completes each of them from the others.

In each band the dates of a pixel are jointly Gaussian. A sample is seen through noise that grows
as trust in it falls: towards the rim of its date's holes, so that no seam shows where a date ends,
and where it disagrees with the other dates, as haze and shadow do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....kernels.conditioning import condition, trust_changes
from ....kernels.passes import centre_and_pool, fade
from ....kernels.simd import round_up

Pooled = tuple[np.ndarray, np.ndarray]  # departures in squares of 4 x 4, and which hold any
_NO_NOISE = np.empty((0, 0), np.float32)
_FEATHER = 3  # pixels over which trust falls towards a hole
_EXAMPLES, _PASSES = 2048, 3
_LEAST_TRUST = 0.1  # so that a lone sample is still used where no other date has any
_FLOOR = 2e-3  # the least share of a date's variance that is its own
_SUSPECT = 4.0  # times the error of the other dates at that place
_CALM = 1.5  # that error counts as at least this many usual ones, which is a standard deviation
_FEW = 20  # dates that share about this many pixels are taken to be half like the others
_MIDDLING_CORRELATION = 0.7


@dataclass(frozen=True)
class Completion:
    """Arrays of pixels are (band, date, y, x) of float32, with sides that are multiples of 16."""

    means: np.ndarray  # (band, date)
    covariances: np.ndarray  # (band, date, date)
    usual_errors: np.ndarray  # the median size of `_errors`, as (band, date)

    @classmethod
    def learn(
        cls, values: np.ndarray, valid: np.ndarray, random: np.random.Generator
    ) -> Completion:
        """It is fitted again without the samples that the first fit finds suspect."""
        first, coarse, seen = cls._fitted(values, valid, random)
        trusted = _spread_out(first._screened(coarse, seen), valid.max(0)) > 0.5
        return cls._fitted(values, valid & trusted, random)[0]

    @classmethod
    def _fitted(
        cls, values: np.ndarray, valid: np.ndarray, random: np.random.Generator
    ) -> tuple[Completion, np.ndarray, np.ndarray]:
        fits = [_gaussian(*band, random) for band in zip(values, valid, strict=True)]
        means, covariances = map(np.array, zip(*fits, strict=True))
        model = cls(means.astype(np.float32), covariances, np.ones(means.shape, np.float32))
        coarse, seen = model.centred(values.copy(), valid)
        errors = np.abs(model._errors(coarse, seen))
        for band, date in np.ndindex(means.shape):
            found = np.sort(errors[band, date][seen[band, date] > 0])
            model.usual_errors[band, date] = found[len(found) // 2] + 1e-3 if len(found) else 1
        return model, coarse, seen

    def complete(
        self,
        values: np.ndarray,
        valid: np.ndarray,
        pooled: Pooled,
        spared: np.ndarray | None = None,
    ) -> np.ndarray:
        """Fill the holes of departures from each date's mean, in place. `pooled` is from `centred`.

        The `spared` dates are not suspected of haze. Gives the trust in the last band's samples.
        """
        screened = self._screened(*pooled)
        if spared is not None:
            screened[spared] = 1
        for band, precision in enumerate(self._precisions()):
            if band == 0 or not np.array_equal(valid[band], valid[band - 1]):
                trust = _feathered(_spread_out(screened, valid[band]), valid[band])
                changes = trust_changes(_flat(trust))
            condition(_flat(values[band]), _flat(trust), changes, precision, _NO_NOISE)
        return trust

    def own_variances(self) -> np.ndarray:
        """For each band, how much of a typical date the others cannot foretell."""
        return np.median(1 / np.einsum("bii->bi", self._precisions()), 1)

    def centred(
        self, values: np.ndarray, valid: np.ndarray, make: Callable[[int, int], None] | None = None
    ) -> Pooled:
        """Take the means out in place. A plane is still in cache if `make` has just made it."""
        shape = (*self.means.shape, values.shape[2] // 4, values.shape[3] // 4)
        coarse, seen = np.empty(shape, np.float32), np.empty(shape, np.float32)
        for at in np.ndindex(self.means.shape):
            if make:
                make(*at)
            centre_and_pool(values[at], valid[at], self.means[at], coarse[at], seen[at])
        return coarse, seen

    def _precisions(self) -> np.ndarray:
        return np.linalg.inv(self.covariances).astype(np.float32)

    def _errors(self, departures: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """How far each sample lies from what the other dates foretell, in standard deviations."""
        errors = np.empty_like(departures)
        for band, precision in enumerate(self._precisions()):
            settled = _flat(departures[band]).copy()
            own = _flat(trust[band])
            condition(settled, own, trust_changes(own), precision, _NO_NOISE)
            scaled = precision / np.sqrt(np.diag(precision))[:, None]
            errors[band] = (scaled @ settled).reshape(errors.shape[1:])
        return errors

    def _screened(self, coarse: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The trust that each date keeps, for squares of 4 x 4 pixels.

        One bad date makes the others look wrong too. So the worst is set aside, and doubted
        if the rest then agree far better. Ground that is restless on all dates raises the bar.
        """
        trust = np.ones(coarse.shape[1:], np.float32)
        others, dates = seen.max(0).sum(0) - 1, np.arange(len(trust))[:, None, None]
        if len(trust) > 2:
            sizes = self._error_sizes(coarse, seen)
            largest, worst = sizes.max(0), sizes.argmax(0) == dates
            rest = self._error_sizes(coarse, seen * ~worst).sum(0) / others.clip(1)
            doubt = (2 * largest / (_SUSPECT * rest.clip(_CALM)) - 2).clip(0, 1)
            trust *= 1 - worst * (doubt * (others >= 2))  # of two dates, either may be the bad one
        return trust

    def _error_sizes(self, coarse: np.ndarray, trust: np.ndarray) -> np.ndarray:
        errors = self._errors(coarse, trust)
        errors /= self.usual_errors[:, :, None, None]
        return np.sqrt(np.einsum("b...,b...->...", errors, errors) / len(errors))


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(len(planes), -1)


def _spread_out(coarse: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Trust for each valid pixel. Doubt covers the whole of its square, and fades beyond it."""
    fine = valid.astype(np.float32)
    tenths = np.rint(10 * (1 - coarse)).astype(np.uint8)
    for date in np.flatnonzero(tenths.any((1, 2))):
        doubt = _box_sums(tenths[date].repeat(4, 1).repeat(4, 0), 2)
        fade(fine[date], doubt, 10 * 9.0, 0.0)  # the box at a corner holds 9 pixels of the square
    return fine


def _box_sums(plane: np.ndarray, reach: int) -> np.ndarray:
    """Sums of bytes over the square around each pixel."""
    rows = plane.copy()
    for shift in range(1, reach + 1):
        rows[shift:] += plane[:-shift]
        rows[:-shift] += plane[shift:]
    sums = rows.copy()
    for shift in range(1, reach + 1):
        sums[:, shift:] += rows[:, :-shift]
        sums[:, :-shift] += rows[:, shift:]
    return sums


def _feathered(trust: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Lower the trust towards the rim of a hole, unless no other date goes on beyond it."""
    half = (2 * _FEATHER + 1) ** 2 / 2
    for plane, holes in zip(trust, valid.any(0) & ~valid, strict=True):
        if holes.any():
            fade(plane, _box_sums(holes.view(np.uint8), _FEATHER), half, _LEAST_TRUST)
    return trust


def _gaussian(
    values: np.ndarray, valid: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the dates, by stochastic expectation-maximisation."""
    shown = np.flatnonzero(valid.any(0))
    if not len(shown):
        return np.zeros(len(values)), np.eye(len(values)) + 1
    chosen = np.resize(random.permutation(shown), min(_EXAMPLES, round_up(len(shown))))
    chosen.sort()
    values, seen = (_flat(x).take(chosen, 1).astype(np.float32) for x in (values, valid))
    counts = seen.sum(1)
    means = (values * seen).sum(1) / np.maximum(counts, 1)
    covariance = _pairwise((values - means[:, None]) * seen, seen)
    noise = random.standard_normal(values.shape, np.float32)
    for _ in range(_PASSES):
        drawn = (values - means[:, None]) * seen
        condition(
            drawn, seen, trust_changes(seen), np.linalg.inv(covariance).astype(np.float32), noise
        )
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
    correlations = (pairs * correlations + _FEW * _MIDDLING_CORRELATION) / (pairs + _FEW)
    np.fill_diagonal(correlations, 1)
    sizes, axes = np.linalg.eigh(correlations)
    correlations = axes * np.maximum(sizes, -sizes.min()) @ axes.T
    usual = np.trace(squares) / np.trace(pairs)
    spreads = np.sqrt((np.diag(squares) + _FEW * usual) / (np.diag(pairs) + _FEW))
    return _floored(correlations * np.outer(spreads, spreads))


def _floored(covariance: np.ndarray) -> np.ndarray:
    return covariance + np.diag(_FLOOR * np.diag(covariance) + 1e-6)
