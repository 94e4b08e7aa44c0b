"""Guides: the other dates from which a date is filled. This chooses them and cuts their sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....priors.images import Bands, Cells
from ....priors.seasons import YEAR
from ...across_dates import MOST_DATES_READ, SeriesSample
from .rims import nearness

_SIDE, _MOST_WINDOWS = 16, 96
_ANOTHER_YEAR = 30  # the same day of another year is as good a guide as one this many days off
_MOST_SEARCHED = 32  # further dates, for places that the best guides do not show


def within(sample: SeriesSample, date: int, max_days: float | None) -> np.ndarray:
    """The other dates that hold any data and are near enough, the nearest first."""
    apart = np.abs(np.asarray(sample.days, float) - sample.days[date])
    usable = (sample.valid_shares > 0) & (apart <= (np.inf if max_days is None else max_days))
    usable &= sample.alike(date)
    usable[date] = False
    order = np.argsort(apart, kind="stable")
    return order[usable[order]]


def by_promise(apart: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The order of dates so many days off. Those that are clear, and near in time or in season,
    come first.
    """
    years = np.rint(apart / YEAR)
    distance = np.abs(apart - years * YEAR) + years * _ANOTHER_YEAR
    return np.argsort((distance + distance.min() + 1) / shares)


def covering(sample: SeriesSample, own: Cells, ranked: np.ndarray, count: int) -> dict[int, Cells]:
    """The first `count` dates, and a few more if they show holes that those do not."""
    chosen = {date: sample.cells(date) for date in ranked[:count].tolist()}
    unseen = ~np.logical_or.reduce([cells.valid for cells in (own, *chosen.values())])
    rest = ranked[count:]
    clearest = rest[np.argsort(-sample.valid_shares[rest], kind="stable")]
    by_turns = dict.fromkeys(np.column_stack([rest, clearest]).ravel().tolist())
    for date in list(by_turns)[:_MOST_SEARCHED]:
        if len(chosen) + 1 == MOST_DATES_READ or not unseen.any():
            break
        cells = sample.cells(date)
        if (unseen & cells.valid).any():
            chosen[date] = cells
            unseen &= ~cells.valid
    return chosen


@dataclass(frozen=True)
class Windows:
    """Small squares of the sample, which overlap by their rims. They are cut as one tall image."""

    places: np.ndarray  # flat indices into a band's cells, as (y, x)
    cells: np.ndarray  # the number of the cell in which each pixel lies
    inner: np.ndarray  # the pixels whose neighbours in that image are their true ones
    nearness: np.ndarray  # of each pixel to the date's holes
    centres: np.ndarray  # of the cells in the raster, as (cell, 2)
    hidden: float  # the share of what the guides show that the date does not

    @classmethod
    def choose(cls, own: Cells, shown: np.ndarray, random: np.random.Generator) -> Windows:
        """All are `shown` by some guide, and at least half, if it can be, clear in the date."""
        clear = own.valid.max(0)
        lines = [
            np.arange(-1, n - 1, _SIDE - 2)[:, None] + np.arange(_SIDE) for n in clear.shape[1:]
        ]
        cells = np.arange(len(clear)).reshape(-1, 1, 1, 1, 1)
        rows, columns = lines[0][:, None, :, None], lines[1][:, None, :]
        places: np.ndarray = np.ravel_multi_index((cells, rows, columns), clear.shape, "clip")
        inner: np.ndarray = np.zeros(places.shape, bool)
        inner[..., 1:-1, 1:-1] = True
        inner &= (rows < clear.shape[1]) & (columns < clear.shape[2])
        places, inner = (x.reshape(-1, _SIDE, _SIDE) for x in (places, inner))
        order = random.permutation(np.flatnonzero((shown.take(places) & inner).any((1, 2))))
        taught = order[((clear & shown).take(places) & inner).any((1, 2))[order]]
        first = taught[: _MOST_WINDOWS // 2]
        chosen = np.sort(np.append(first, order[~np.isin(order, first)])[:_MOST_WINDOWS])
        places, inner = (x[chosen].reshape(-1, _SIDE) for x in (places, inner))
        centres = np.reshape(own.corners, (-1, 2)) + np.divide(clear.shape[1:], 2)
        near, hidden = nearness(clear).take(places), (shown & ~clear).sum() / max(shown.sum(), 1)
        return cls(places, places // clear[0].size, inner, near, centres, float(hidden))

    def cut(self, cells: Cells) -> Bands:
        parts = (x.reshape(len(x), -1).take(self.places, 1) for x in (cells.pixels, cells.valid))
        return Bands.of(*parts)
