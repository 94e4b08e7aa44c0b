"""The guides have holes and haze of their own. This completes each of them from the others.

In each band the dates of a pixel are jointly Gaussian. A sample is seen through noise that grows
as trust in it falls: towards the rim of its date's holes, so that no seam shows where a date ends,
and where it disagrees with the other dates, as haze and shadow do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....kernels.conditioning import condition
from ....kernels.guides import FULL_TRUST, POOL, trust_samples
from ....kernels.simd import LANES, TALL_LANES, round_up
from .stacks import GuideStack, Planes

_NO_NOISE = np.empty((0, 0, 0, 0), np.float32)
_EXAMPLES, _PASSES = 2048, 3
_LEAST_TRUST = 0.1  # so that a lone sample is still used where no other date has any
_FLOOR = 2e-3  # the least share of a date's variance that is its own
_SUSPECT = 4.0  # times the error of the other dates at that place
_CALM = 1.5  # that error counts as at least this many usual ones, which is a standard deviation
_FEW = 20  # dates that share about this many pixels are taken to be half like the others
_MIDDLING_CORRELATION = 0.7


@dataclass(frozen=True)
class Completion:
    means: np.ndarray  # (band, date)
    covariances: np.ndarray  # (band, date, date)
    usual_errors: np.ndarray  # the median size of `_errors`, as (band, date)

    @classmethod
    def learn(cls, stack: GuideStack, random: np.random.Generator) -> Completion:
        """It is fitted again without the samples that the first fit finds suspect."""
        values, valid, pooled = stack.guides.values, stack.guides.valid, stack.pooled
        first, departures = cls._fitted(values, valid, pooled, random)
        is_trusted = first._doubt(departures) < 5
        valid = valid & is_trusted.repeat(POOL, 1)[..., : valid.shape[3] // POOL].repeat(POOL, 2)
        trusted = Planes(pooled.values, pooled.flags * is_trusted)
        return cls._fitted(values, valid, trusted, random)[0]

    @classmethod
    def _fitted(
        cls, values: np.ndarray, valid: np.ndarray, pooled: Planes, random: np.random.Generator
    ) -> tuple[Completion, Planes]:
        """Also gives the squares less their means."""
        fits = [_gaussian(*band, random) for band in zip(values, valid, strict=True)]
        means, covariances = map(np.array, zip(*fits, strict=True))
        model = cls(means.astype(np.float32), covariances, np.ones(means.shape, np.float32))
        seen = pooled.valid
        departures = Planes((pooled.values - model.means[..., None, None]) * seen, pooled.flags)
        errors = np.abs(model._errors(departures))
        for band, date in np.ndindex(means.shape):
            found = np.sort(errors[band, date][seen[band, date]])
            model.usual_errors[band, date] = found[len(found) // 2] + 1e-3 if len(found) else 1
        return model, departures

    def complete(self, stack: GuideStack, spared: np.ndarray | None = None) -> np.ndarray:
        """Fill the holes of guides that have lost these means, in place.

        The `spared` dates are not suspected of haze. Gives the trust in the last band's samples,
        of which `FULL_TRUST` is the most.
        """
        doubt, guides = self._doubt(stack.pooled), stack.guides
        if spared is not None:
            doubt[spared] = 0
        trust = np.empty_like(guides.flags)
        for bands in guides.alike():
            for flags, own, plane in zip(guides.flags, doubt, trust, strict=True):
                trust_samples(flags, guides.shown, 1 << bands.start, own, _LEAST_TRUST, plane)
            condition(guides.values[bands], trust, self._precisions[bands], _NO_NOISE)
        return trust

    def own_variances(self) -> np.ndarray:
        """For each band, how much of a typical date the others cannot foretell."""
        return np.median(1 / np.einsum("bii->bi", self._precisions), 1)

    @cached_property
    def _precisions(self) -> np.ndarray:
        return np.linalg.inv(self.covariances).astype(np.float32)

    def _errors(self, departures: Planes) -> np.ndarray:
        """How far each sample lies from what the other dates foretell, in `usual_errors`."""
        settled, precisions = departures.values.copy(), self._precisions
        for bands in departures.alike():
            trust = (departures.flags & 1 << bands.start != 0) * np.uint8(FULL_TRUST)
            condition(settled[bands], trust, precisions[bands], _NO_NOISE)
        sizes = np.sqrt(np.einsum("bii->bi", precisions)) * self.usual_errors
        errors = (precisions / sizes[..., None]) @ settled.reshape(*sizes.shape, -1)
        return np.asarray(errors).reshape(settled.shape)

    def _error_sizes(self, departures: Planes) -> np.ndarray:
        """As (date, square)."""
        errors = self._errors(departures).reshape(*self.means.shape, -1)
        return np.asarray(np.sqrt(np.einsum("bdx,bdx->dx", errors, errors) / len(errors)))

    def _doubt(self, departures: Planes) -> np.ndarray:
        """The tenths of trust that each date loses in each square.

        One bad date makes the others look wrong too. So the worst is set aside, and doubted
        if the rest then agree far better. Ground that is restless on all dates raises the bar.
        """
        doubt, flags = np.zeros_like(departures.flags), _flat(departures.flags)
        if len(doubt) <= 2:
            return doubt
        sizes, others = self._error_sizes(departures), (flags != 0).sum(0, np.int8) - 1
        # Of two dates, either may be the bad one.
        places = np.flatnonzero((sizes.max(0) > _SUSPECT * _CALM) & (others >= 2))
        if len(places):
            places = np.resize(places, round_up(len(places), TALL_LANES))
            sizes, flags = sizes.take(places, 1), flags.take(places, 1)
            worst, values = sizes.argmax(0), departures.values.reshape(*self.means.shape, -1)
            flags[worst, np.arange(len(places))] = 0
            rest = self._error_sizes(Planes(_in_rows(values.take(places, 2)), _in_rows(flags)))
            bar = _SUSPECT * (rest.sum(0) / others[places]).clip(_CALM)
            _flat(doubt)[worst, places] = np.rint(20 * sizes.max(0) / bar - 20).clip(0, 10)
        return doubt


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(len(planes), -1)


def _in_rows(pixels: np.ndarray) -> np.ndarray:
    return pixels.reshape(*pixels.shape[:-1], -1, LANES)


def _gaussian(
    values: np.ndarray, valid: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the dates, by stochastic expectation-maximisation."""
    shown = np.flatnonzero(valid.any(0))
    if not len(shown):
        return np.zeros(len(values)), np.eye(len(values)) + 1
    chosen = random.choice(shown, min(_EXAMPLES, len(shown)), replace=False)
    chosen = np.sort(np.resize(chosen, round_up(len(chosen), TALL_LANES)))
    values, seen = (_flat(x).take(chosen, 1).astype(np.float32) for x in (values, valid))
    counts = seen.sum(1)
    means = (values * seen).sum(1) / np.maximum(counts, 1)
    covariance = _pairwise((values - means[:, None]) * seen, seen)
    noise = random.standard_normal(values.shape, np.float32)
    trust = _in_rows((seen * FULL_TRUST).astype(np.uint8))
    for _ in range(_PASSES):
        drawn = (values - means[:, None]) * seen
        precision = np.linalg.inv(covariance).astype(np.float32)
        condition(_in_rows(drawn)[None], trust, precision[None], _in_rows(noise)[None])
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
