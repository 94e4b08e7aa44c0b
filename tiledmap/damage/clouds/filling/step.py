"""Clouds and scan gaps: the holes of one date, filled from other dates, which are its guides.

    date(p) = level(p) + slopes(p) · guides(p) + rim(p)

The level and the slopes start from a prior over time (`priors/seasons.py`), which is all that a
wholly cloudy date has. Its clear pixels move them, first for the whole sample and then around each
place, and the more so the more there are (`regression.py`, `model.py`). The rim is a Markov field
that carries what is left of the error into the hole (`priors/membrane.py`). The guides' own holes
and haze are dealt with first (`completion.py`), and so is the date's haze (`rims.py`).

In go the date, with the gaps that may be filled, and its guides. Out comes the date, in which the
gaps that any guide shows are filled and valid. Its valid samples stay exactly as they were.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....kernels.blending import BANDS
from ....priors.images import Bands, squared
from ...across_dates import SeriesSample, SeriesStep
from .guides import Windows, by_promise, covering, within
from .model import BandsFill

_GUIDES, _GUIDES_OF_ONE_BAND = 10, 24  # the cost grows with these, and the gain hardly does
_GUIDES_OF_LABELS = 24
_WIDENING = 4
_LEAST_SAMPLES = 16  # of a band in the guides, for it to have a model
BLOCK = 512
_RARE_CHANGE = 0.05  # the chance that a label is wrong, if only one other date shows its pixel


def strides(dates: int) -> list[int]:
    """For each pass over a series, every how many dates a guide may be taken."""
    if dates <= _GUIDES + 1:
        return [1]
    return [1, *(_WIDENING**n for n in range(math.ceil(math.log(dates, _WIDENING))))]


def learn_fill(
    sample: SeriesSample,
    date: int,
    max_days: float | None,
    categorical: bool,
    with_variance: bool = False,
    stride: int = 1,
) -> SeriesStep | None:
    """The step that fills `date` from the dates within `max_days`; None if it has nothing to do."""
    others = within(sample, date, max_days)
    others = others[(others - date) % stride == 0]
    if sample.valid_shares[date] >= 1 or not len(others):
        return None
    own = sample.cells(date)
    if categorical:
        chosen = covering(sample, own, others, _GUIDES_OF_LABELS)
        return CloudFill([date, *(x for x in others.tolist() if x in chosen)], [], categorical)
    order = by_promise(np.abs(sample.days[others] - sample.days[date]), sample.valid_shares[others])
    guides = covering(sample, own, others[order], guides_wanted(len(own.pixels)))
    shown = np.logical_or.reduce([cells.valid.any(0) for cells in guides.values()])
    random = np.random.default_rng((sample.seed, date))
    windows = Windows.choose(own, shown, random)
    dates = [windows.cut(cells) for cells in (own, *guides.values())]
    lags = np.asarray(sample.days, float)[list(guides)] - sample.days[date]
    fills = [
        BandsFill.learn(dates, bands, windows, lags, random, with_variance)
        for bands in band_groups(dates)
    ]
    return CloudFill([date, *guides], fills)


def guides_wanted(bands: int) -> int:
    return _GUIDES if bands > 1 else _GUIDES_OF_ONE_BAND


def band_groups(dates: list[Bands]) -> list[list[int]]:
    """Bands are fitted together on the pixels that they share, so they must share most of them."""
    shown = np.logical_or.reduce([guide.valid for guide in dates[1:]])
    known = dates[0].valid & shown
    groups: list[list[int]] = [[]]
    for band in np.flatnonzero(shown.sum((1, 2)) >= _LEAST_SAMPLES).tolist():
        joined = known[[*groups[-1], band]]
        if len(groups[-1]) == BANDS or 2 * joined.all(0).sum() < joined.any(0).sum():
            groups.append([])
        groups[-1].append(band)
    return [group for group in groups if group]


@dataclass(frozen=True)
class CloudFill:
    """Labels, and bands of which the sample shows nothing, have no model among the `fills`.

    They are copied from the first guide that has them.
    """

    reads: list[int]  # the date to fill, and then its guides, the best first
    fills: Sequence[Any]  # each a `BandsFill` or a `PeriodFill`
    categorical: bool = False
    voters: int = 0  # so many of the first guides choose a label by majority

    @property
    def reach(self) -> int:
        return max((int(fill.reach) for fill in self.fills), default=0)

    @property
    def block(self) -> int:
        return BLOCK if self.fills else 0

    def __call__(self, dates: list[Bands]) -> list[Bands]:
        own, guides = dates[0], dates[1:]
        wanted = ~own.valid if own.gaps is None else own.gaps & ~own.valid
        if not wanted.any():
            return [Bands(own.values, own.valid, variance=own.variance)]
        shown = guides[0].valid.copy()
        for guide in guides[1:]:
            shown |= guide.valid
        wanted &= shown
        values = own.values.copy()
        variance = None if own.variance is None else own.variance.copy()
        for band in set(range(len(values))).difference(*(fill.bands for fill in self.fills)):
            for guide in reversed(guides):
                np.copyto(values[band], guide.values[band], where=wanted[band] & guide.valid[band])
            if self.voters > 2:
                _vote(guides[: self.voters], band, wanted[band], values[band])
            if variance is not None:
                seen = _seen(guides, band, holes := wanted[band])
                variance[band][holes] += self._discord(values[band][holes], np.array(list(seen)))
        for fill in (x for x in self.fills if wanted[x.bands].any()):
            planes, deviations = fill(dates, wanted[fill.bands].any(0))
            for at, (band, units) in enumerate(zip(fill.bands, fill.units, strict=True)):
                holes = wanted[band]
                others = ((guide.values[band], guide.valid[band]) for guide in guides)
                restored = units.restored(planes[at], holes, others, values.dtype)
                np.copyto(values[band], restored, where=holes)
                if variance is not None and deviations is not None:
                    variance[band][holes] += units.variance(
                        values[band][holes], deviations[at][holes]
                    )
        return [Bands(values, own.valid | wanted, variance=variance)]

    def _discord(self, copied: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The variance of copied samples, or their chance of being wrong, from the other guides."""
        known = np.isfinite(seen)
        steps, others = np.where(known, seen - copied, 0), known.sum(0) - 1
        if self.categorical:
            return np.asarray((np.count_nonzero(steps, axis=0) + _RARE_CHANGE) / (others + 1))
        return np.asarray(squared(steps).sum(0) / np.maximum(others, 1))


def _vote(guides: list[Bands], band: int, holes: np.ndarray, labels: np.ndarray) -> None:
    """In place. A tie goes to the earlier guide."""
    most = np.zeros(holes.shape, np.uint8)
    for own in guides:
        votes = np.zeros_like(most)
        for other in guides:
            votes += other.valid[band] & (other.values[band] == own.values[band])
        wins = holes & own.valid[band] & (votes > most)
        labels[wins], most[wins] = own.values[band][wins], votes[wins]


def _seen(guides: list[Bands], band: int, holes: np.ndarray) -> Iterator[np.ndarray]:
    for guide in guides:
        yield np.where(guide.valid[band], guide.values[band], np.inf)[holes]
