"""Clouds and scan gaps: the holes of one date, filled from other dates.

date(p) = level(p) + slopes(p) · guides(p) + rim(p)
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...priors.images import Bands
from ...priors.membrane import membrane
from ...priors.seasons import TimePrior
from .base import MOST_DATES_READ, SeriesSample, SeriesStep
from .completion import Completion
from .guides import Windows, by_promise, covering, within
from .regression import PATCH, Examples, Regression, terms_of
from .units import Units

_GUIDES, _GUIDES_OF_ONE_BAND = 16, 24
_BANDS_TOGETHER = 4
_BLOCK, _REACH = 512, 64
_SPACING, _AROUND = 128, 56  # local fits lie this far apart, and see this far to each side
_LOCAL_FIRMNESS, _LOCAL_PATCHES = 4.0, 48
_RIM_LENGTH = 24.0
_TIE = 2.0
_COUNT = 4


def learn_fill(
    sample: SeriesSample, date: int, max_days: float | None, categorical: bool
) -> SeriesStep | None:
    """The step that fills `date` from the dates within `max_days`; None if it has nothing to do."""
    others = within(sample, date, max_days)
    if sample.valid_shares[date] >= 1 or not len(others):
        return None
    if categorical:
        chosen = covering(sample, date, others, MOST_DATES_READ - 8)
        return NearestLabel([date, *others[np.isin(others, chosen)].tolist()])
    own = sample.cells(date)
    count = _GUIDES if len(own.pixels) > 1 else _GUIDES_OF_ONE_BAND
    guides = covering(sample, date, by_promise(sample, date, others), count)
    shown = np.logical_or.reduce([sample.cells(guide).valid.any(0) for guide in guides])
    random = np.random.default_rng((sample.seed, date))
    windows = Windows.choose(own.valid.any(0), shown, random)
    dates = [windows.cut(sample.cells(index)) for index in (date, *guides)]
    lags = np.asarray(sample.days, float)[guides] - sample.days[date]
    prior = TimePrior.at(lags, sample.valid_shares[guides] / sample.valid_shares.max())
    groups = _band_groups(dates[0].valid)
    fills = [BandsFill.learn(dates, bands, windows.inner, prior, random) for bands in groups]
    return CloudFill([date, *guides], fills)


def _band_groups(valid: np.ndarray) -> Iterator[list[int]]:
    """Bands are fitted together on the pixels that they share, so they must share most of them."""
    group: list[int] = []
    for band in range(len(valid)):
        joined = valid[[*group, band]]
        if len(group) == _BANDS_TOGETHER or 2 * joined.all(0).sum() < joined.any(0).sum():
            yield group
            group = []
        group.append(band)
    yield group


def _wanted(date: Bands) -> np.ndarray:
    return ~date.valid if date.gaps is None else date.gaps & ~date.valid


@dataclass(frozen=True)
class NearestLabel:
    reads: list[int]  # the date to fill, and then the others, the nearest first
    reach: int = 0
    block: int = 0

    @property
    def writes(self) -> list[int]:
        return self.reads[:1]

    def __call__(self, dates: list[Bands]) -> list[Bands]:
        values, valid, wanted = dates[0].values.copy(), dates[0].valid.copy(), _wanted(dates[0])
        for other in dates[1:]:
            found = wanted & other.valid & ~valid
            values[found] = other.values[found]
            valid |= found
        return [Bands(values, valid)]


@dataclass(frozen=True)
class CloudFill:
    reads: list[int]  # the date to fill, and then its guides
    fills: list[BandsFill]
    reach: int = _REACH
    block: int = _BLOCK

    @property
    def writes(self) -> list[int]:
        return self.reads[:1]

    def __call__(self, dates: list[Bands]) -> list[Bands]:
        own, wanted = dates[0], _wanted(dates[0])
        if wanted.any():
            wanted &= np.logical_or.reduce([guide.valid for guide in dates[1:]])
        values = own.values.copy()
        for fill in self.fills:
            if wanted[fill.bands].any():
                for band, units, plane in zip(fill.bands, fill.units, fill(dates), strict=True):
                    values[band][wanted[band]] = units.restored(plane[wanted[band]])
        return [Bands(values, own.valid | wanted)]


@dataclass(frozen=True)
class BandsFill:
    """The model of a few bands of the date."""

    bands: list[int]
    units: list[Units]
    completion: Completion
    regression: Regression

    @classmethod
    def learn(
        cls,
        dates: list[Bands],
        bands: list[int],
        inner: np.ndarray,
        prior: TimePrior,
        random: np.random.Generator,
    ) -> BandsFill:
        units = [
            Units.learn(
                np.array([x.values[band] for x in dates]), np.array([x.valid[band] for x in dates])
            )
            for band in bands
        ]
        values, valid, _ = _stacked(dates, bands, units)
        completion = Completion.learn(values[:, 1:], valid[:, 1:], random)
        terms = terms_of(completion(values[:, 1:], valid[:, 1:]))
        examples = Examples.of(terms, values[:, 0], _teaching(valid) & inner, 256)
        regression = _over_time(prior, completion, len(terms)).refitted(examples, 1.0, 3)
        return cls(bands, units, completion, regression)

    def __call__(self, dates: list[Bands]) -> np.ndarray:
        """The bands as the model has them, in its `units`."""
        values, valid, inside = _stacked(dates, self.bands, self.units)
        terms = terms_of(self.completion(values[:, 1:], valid[:, 1:]))
        corner = [at - part.start for at, part in zip(dates[0].corner, inside, strict=True)]
        result = self._fitted_locally(
            terms, values[:, 0], _teaching(valid), ~valid[:, 0].all(0), corner
        )
        known = valid[:, 0] & valid[:, 1:].any(1)
        for plane, own, where in zip(result, values[:, 0], known, strict=True):
            if where.any():
                plane += membrane(own - plane, where * np.float32(_TIE), _RIM_LENGTH)
        return result[:, inside[0], inside[1]]

    def _fitted_locally(
        self,
        terms: np.ndarray,
        own: np.ndarray,
        clear: np.ndarray,
        holes: np.ndarray,
        corner: list[int],
    ) -> np.ndarray:
        """A blend of fits around the nodes of a lattice that is fixed to the raster."""
        if not clear.any():
            return self.regression(terms)
        result = np.zeros(own.shape, np.float32)
        for down, across in product(*map(_nodes, corner, clear.shape)):
            seen, served = (
                np.s_[..., down.seen, across.seen],
                np.s_[..., down.served, across.served],
            )
            examples = (
                Examples.of(terms[seen], own[seen], clear[seen], _LOCAL_PATCHES)
                if clear[seen].any()
                else None
            )
            fit = (
                self.regression.refitted(examples, _LOCAL_FIRMNESS, 1)
                if examples
                else self.regression
            )
            result[served] += fit(terms[served]) * np.outer(down.shares, across.shares)
        return result


@dataclass(frozen=True)
class _Node:
    """Along one axis: the pixels that a local fit learns from, and its share in those it serves."""

    seen: slice
    served: slice
    shares: np.ndarray


def _nodes(start: int, length: int) -> Iterator[_Node]:
    for centre in range(-(start % _SPACING), length + _SPACING, _SPACING):
        shares = np.clip(1.5 - 2 * np.abs(np.arange(length) + 0.5 - centre) / _SPACING, 0, 1)
        served = np.flatnonzero(shares)
        if len(served):
            seen = slice(max(centre - _AROUND, 0), max(centre + _AROUND, 0))
            yield _Node(seen, slice(served[0], served[-1] + 1), shares[served].astype(np.float32))


def _stacked(
    dates: list[Bands], bands: list[int], units: list[Units]
) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
    """Values and validity as (band, date, y, x), padded to whole patches; and the unpadded part."""
    inside = tuple(
        slice(at % PATCH, at % PATCH + length)
        for at, length in zip(dates[0].corner, dates[0].valid.shape[1:], strict=True)
    )
    shape = (len(bands), len(dates), *(part.stop + -part.stop % PATCH for part in inside))
    values, valid = np.zeros(shape, np.float32), np.zeros(shape, bool)
    for (row, band), (column, date) in product(enumerate(bands), enumerate(dates)):
        units[row].scale(date.values[band], values[row, column][inside])
        valid[row, column][inside] = date.valid[band]
    return values, valid, inside


def _teaching(valid: np.ndarray) -> np.ndarray:
    """The pixels at which both the date and some guide have every band."""
    return (valid[:, 0] & valid[:, 1:].any(1)).all(0)


def _over_time(prior: TimePrior, completion: Completion, terms: int) -> Regression:
    """What the date should look like if nothing of it is seen."""
    bands, guides = completion.means.shape
    slopes, levels = np.zeros((bands, terms), np.float32), np.zeros(bands, np.float32)
    weights = prior.weights(completion.covariances.mean(0), _COUNT)
    for band, means in enumerate(completion.means.astype(float)):
        slopes[band, band * guides : (band + 1) * guides] = weights
        levels[band] = np.clip(
            prior.weights(np.outer(means, means), 1) @ means, means.min(), means.max()
        )
    return Regression(slopes, levels)
