"""The expected ground over a period, from the dates in it and around it.

    period(p) = level + Σ weight(date) · date(p)

The weights and the level are those of the prior over time, averaged over the period. The dates are
completed first, so no seam shows where one ends. Dates are never quite aligned, and a blend of them
is soft, so fine detail comes from the period's own dates alone wherever they show it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....kernels.guides import FULL_TRUST
from ....priors.images import Bands, Cells, column
from ...across_dates import MOST_DATES_READ, SeriesSample, SeriesStep
from ...speckle.power import Power
from .completion import Completion
from .errors import DateErrors
from .guides import Windows, by_promise, covering
from .over_time import over_time
from .regression import PATCH
from .stacks import GuideStack
from .step import CloudFill, band_groups, guides_wanted
from .units import Units

_MOST_INSIDE, _LEAST_OUTSIDE = 24, 4
_RINGING = 4.0  # times the usual size of the detail that is added
_REACH, _DETAIL = 16, 5  # the latter is the side of the square within which detail lies


@dataclass(frozen=True)
class Span:
    """A period, in the days of the series. Its `date` is the place for its result."""

    date: int
    start: float
    stop: float
    max_days: float | None
    turn: int = 0  # later ones fill what is left, from the dates that earlier ones passed over

    def holds(self, days: np.ndarray) -> np.ndarray:
        return np.asarray((days >= self.start) & (days < self.stop))

    def lags(self, days: np.ndarray) -> np.ndarray:
        return np.asarray(days - (self.start + self.stop) / 2)

    def candidates(self, sample: SeriesSample) -> tuple[np.ndarray, int]:
        """The dates for this turn, the best first, and how many of them are to be used in any case.

        Of a long period the first turn takes the clearest date of each stretch.
        """
        days, shares, holds = sample.days, sample.valid_shares, self.holds(sample.days)
        distances = np.maximum(self.start - days, days - (self.stop - 1)).clip(0) * ~holds
        usable = (shares > 0) & (distances <= (np.inf if self.max_days is None else self.max_days))
        inside, outside = np.flatnonzero(usable & holds), np.flatnonzero(usable & ~holds)
        runs = np.array_split(inside, min(len(inside), _MOST_INSIDE)) if len(inside) else []
        first = [int(run[shares[run].argmax()]) for run in runs]
        if len(outside):
            outside = outside[by_promise(distances[outside], shares[outside])]
        near, far = np.split(outside, [_LEAST_OUTSIDE])
        ranked = np.array([*first, *near, *np.setdiff1d(inside, first), *far], int)
        count = max(guides_wanted(len(sample.encoding.bands)), len(first) + _LEAST_OUTSIDE)
        if not self.turn:
            return ranked, count
        return ranked[count + (self.turn - 1) * (MOST_DATES_READ - 1) :], MOST_DATES_READ - 1


def learn_period(
    sample: SeriesSample,
    span: Span,
    powers: list[Power | None],
    with_variance: bool,
) -> SeriesStep | None:
    """`powers` are those of the bands that are radar."""
    if not (guides := _guides(sample, span)):
        return None
    like, random = next(iter(guides.values())), np.random.default_rng((sample.seed, span.date))
    blank = Cells(np.zeros_like(like.pixels), np.zeros_like(like.valid), like.corners)
    shown = np.logical_or.reduce([cells.valid.any(0) for cells in guides.values()])
    windows = Windows.choose(blank, shown, random)
    dates, days = [windows.cut(x) for x in (blank, *guides.values())], sample.days[list(guides)]
    fills = [
        PeriodFill.learn(
            dates, bands, span, days, [powers[x] for x in bands], random, with_variance
        )
        for bands in band_groups(dates)
    ]
    return CloudFill([span.date, *guides], fills)


def learn_labels(sample: SeriesSample, span: Span, votes: bool) -> SeriesStep | None:
    """The commonest label in the period if it `votes`, and otherwise the nearest to its middle."""
    guides = np.array(list(_guides(sample, span)), int)
    if not len(guides):
        return None
    guides = guides[np.argsort(np.abs(span.lags(sample.days[guides])), kind="stable")]
    voters = int(span.holds(sample.days[guides]).sum()) * votes
    return CloudFill([span.date, *guides.tolist()], [], categorical=True, voters=voters)


def _guides(sample: SeriesSample, span: Span) -> dict[int, Cells]:
    ranked, count = span.candidates(sample)
    return covering(sample, sample.cells(ranked[0]), ranked, count) if len(ranked) else {}


@dataclass(frozen=True)
class PeriodFill:
    """As `BandsFill`, for a period."""

    bands: list[int]
    units: list[Units]
    completion: Completion
    lags: np.ndarray  # of the guides from the period's middle; its ends are at ±`half`
    half: float
    inside: np.ndarray
    weights: np.ndarray
    levels: np.ndarray
    powers: list[Power | None]
    errors: DateErrors | None

    reach = _REACH

    @classmethod
    def learn(
        cls,
        dates: list[Bands],
        bands: list[int],
        span: Span,
        days: np.ndarray,
        powers: list[Power | None],
        random: np.random.Generator,
        with_variance: bool,
    ) -> PeriodFill:
        units = [Units.learn([(x.values[band], x.valid[band]) for x in dates]) for band in bands]
        stack, lags = GuideStack.of(dates, bands, units), span.lags(days)
        completion, half = Completion.learn(stack, random), (span.stop - span.start) / 2
        weights, levels = over_time(lags, stack.guides.shares(), completion, half)
        errors = None
        if with_variance:
            completion.complete(stack := GuideStack.of(dates, bands, units, 0, completion.means))
            errors = DateErrors.over_time(completion, lags, half)
            unrest = errors.restlessness(stack.guides.values)
            errors = errors.with_floors(unrest, stack.guides.valid.max(1))
        return cls(
            bands, units, completion, lags, half, span.holds(days), weights, levels, powers, errors
        )

    def __call__(
        self, dates: list[Bands], wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        inside = self.inside
        # What the one date of a period shows is no outlier, and nor is a ship in a mean of radar.
        spared = inside & (inside.sum() == 1) | any(self.powers)
        stack = GuideStack.of(dates, self.bands, self.units, PATCH, self.completion.means)
        guides, trust = stack.guides.values, self.completion.complete(stack, spared)
        result = np.array([np.tensordot(self.weights.astype(np.float32), x, 1) for x in guides])
        if inside.any():
            self._sharpen(result, guides, trust)
        result += column(list(self.levels), np.float32)
        for band, power in enumerate(self.powers):
            if power:
                self._in_power(result, stack, band, power)
        core, deviations = np.s_[:, stack.inside[0], stack.inside[1]], None
        if self.errors:
            seen = stack.guides.flags != 0
            deviations = self.errors.of_period(guides, seen, self.lags, self.half)[core]
        return result[core], deviations

    def _sharpen(self, result: np.ndarray, guides: np.ndarray, trust: np.ndarray) -> None:
        dates = np.flatnonzero(self.inside)
        trust = trust[dates] * np.float32(1 / FULL_TRUST)
        shares = trust * (self.weights[dates] + 0.01).astype(np.float32)[:, None, None]
        shares /= shares.sum(axis=0) + np.float32(1e-20)
        seen = np.minimum(trust.sum(axis=0), 1)
        means = self.completion.means[:, dates] - self.levels[:, None]
        for blend, own, offsets in zip(result, guides, means, strict=True):
            lost = (np.einsum("dyx,dyx->yx", shares, own[dates]) - blend) * seen
            detail = lost - ndimage.uniform_filter(lost, _DETAIL)
            # At a strong edge, such as that of snow, it would ring beyond both the blend and them.
            apart = lost + np.tensordot(offsets, shares, 1) * seen
            usual = np.abs(detail[::4, ::4][seen[::4, ::4] > 0])
            leeway = _RINGING * np.median(usual) if len(usual) else 0
            blend += detail.clip(np.minimum(apart, 0) - leeway, np.maximum(apart, 0) + leeway)

    def _in_power(self, result: np.ndarray, stack: GuideStack, band: int, power: Power) -> None:
        """Its own dates count alike, as in any mean of radar."""
        weights = self.inside / self.inside.sum() if self.inside.any() else self.weights
        units, total = self.units[band], np.zeros(result.shape[1:])
        for date in np.flatnonzero(weights):
            scaled = stack.guides.values[band, date] + self.completion.means[band, date]
            total += weights[date] * power.of(units.unscaled(scaled))
        result[band] = units.scaled(power.stored(total))
