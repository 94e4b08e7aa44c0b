"""How wrong a filled sample is likely to be.

    deviation = factor(depth in the hole) · roughness of the ground around the hole

The factors are measured: clear samples of the scene are hidden, filled, and compared with what was
there. For labels the product is the chance of being wrong.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...priors.images import Bands, Cells, column, squared
from ...priors.neighbourhoods import local_mean, square_sum
from .fills import Fill, FillLabels
from .levels import moments_of, solve_level

_LEVELS = 7  # data counts from as far away as about 2 to this power
_DEPTHS = np.arange(0, _LEVELS + 2.1, 0.25)  # in octaves; each has a factor
_LEAST_TRIALS = 40  # at one depth
_ROUGHNESS_SIDE = 7
_LOCAL = 0.85  # the power of the roughness; the ground inside a hole is not quite that around it
_LEAST_ROUGHNESS = 0.05  # of the typical one
_GROWTH = (0.15, 1.5)  # the powers of the depth between which errors grow past the deepest trial
_CELLS, _TRIED_PART = (4, 32), 6  # the fewest and most cells tried, and one in how many
_MARGIN = 8  # of each cell, in which nothing is hidden
_MOST_CHANCE = 0.9
_NINE_IN_TEN = 1.645  # deviations


@dataclass(frozen=True)
class FillErrors:
    in_classes: bool
    spreads: np.ndarray
    typical: np.ndarray  # each band's mean roughness, in its spread
    # As (band, depth), for a pixel that lacks every band, and for one that has some.
    factors: tuple[np.ndarray, ...] = ()

    @classmethod
    def learn(cls, fill: Fill | FillLabels, cells: Cells, *, broad: bool) -> FillErrors:
        """Unless some holes are `broad`, only narrow ones are tried."""
        rows, side = (len(cells.pixels), -1, cells.pixels.shape[-1]), cells.pixels.shape[2:]
        valid = cells.valid.copy()
        valid[:, :, 0] = False  # or the step from one cell to the next would pass for rough ground
        data = Bands.of(cells.pixels.reshape(rows), valid.reshape(rows))
        spreads, in_classes = column(data.spreads()), fill.surface is None
        bends, seen = _bends(data, spreads, in_classes)
        typical = column(
            [x[ok].mean() if ok.any() else 0 for x, ok in zip(bends, seen, strict=True)]
        )
        model, count = cls(in_classes, spreads, typical + 1e-9), cells.pixels.shape[1]
        narrow = np.concatenate([_narrow_holes(side, at) for at in range(count)])
        # If some pixels lack only some bands, half of the cells try that, at no further cost.
        is_ragged = (data.valid.any(axis=0) & ~data.valid).any()
        split = count // 2 * side[0] * is_ragged
        trials = [model._trial(fill, data.cropped(np.s_[:, split:]).compact(), narrow[split:])]
        if broad:
            trials.append(model._trial(fill, data, np.tile(_disc(side), (count, 1)), guided=True))
        alone = beside = model._tabulated(np.concatenate(trials, axis=2))
        if split:
            shifted = np.array([np.roll(narrow, at * side[0], 0) for at in range(len(spreads))])
            half = data.cropped(np.s_[:, :split]).compact()
            beside = model._tabulated(
                model._trial(fill, half, shifted[:, :split], beside_others=True)
            )
        return replace(model, factors=(alone, np.minimum(beside, alone)))

    def __call__(self, data: Bands) -> np.ndarray:
        """The variance that each missing sample has once it is filled."""
        depths, roughness = self._surroundings(data)
        places, beside = depths / _DEPTHS[1], data.valid.any(axis=0)
        factors = np.empty_like(roughness)
        for band, place in enumerate(places):
            lower = np.minimum(place.astype(np.intp), len(_DEPTHS) - 2)
            table, at = np.append(*(x[band] for x in self.factors)), lower + beside * len(_DEPTHS)
            factors[band] = table[at] + (place - lower) * (table[at + 1] - table[at])
        if self.in_classes:
            return np.minimum(factors * roughness, _MOST_CHANCE)
        variance = squared(factors * roughness * self.spreads)
        if data.variance is not None and data.variance.any():  # it rests on samples that are unsure
            variance += _weighted_mean(data.variance, data.valid)
        return variance

    def _surroundings(self, data: Bands) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's depth in octaves, and the roughness of the nearest ground."""
        bends, seen = _bends(data, self.spreads, self.in_classes)
        side = 3 if self.in_classes else _ROUGHNESS_SIDE  # a border between classes is no texture
        near = _weighted_mean(local_mean(bends, seen, side), seen, self.typical)
        typical = self.typical.astype(np.float32)
        roughness = typical * (near / typical + _LEAST_ROUGHNESS) ** _LOCAL
        support = _gathered(data.valid.astype(np.float32)) + np.float32(4.0 ** -_DEPTHS[-1])
        return np.clip(-np.log2(0.75 * support) / 2, 0, _DEPTHS[-1]), roughness

    def _trial(
        self,
        fill: Fill | FillLabels,
        data: Bands,
        holes: np.ndarray,
        *,
        guided: bool = False,
        beside_others: bool = False,
    ) -> np.ndarray:
        """Planes of the error, roughness and depth. Only the samples hidden have a depth."""
        valid, guide = data.valid & ~holes, None
        given = Bands(np.where(valid, data.values, 0), valid)
        if guided:
            guide = solve_level(fill.surface, moments_of(given), None, np.zeros_like(holes))
        filled = fill(given, guide).values
        errors = filled != data.values if self.in_classes else (filled - data.values) / self.spreads
        depths, roughness = self._surroundings(given)
        tried = data.valid & holes & (valid.any(axis=0) | (not beside_others))
        return np.array([np.abs(errors), roughness, np.where(tried, depths, np.nan)], np.float32)

    def _tabulated(self, trials: np.ndarray) -> np.ndarray:
        return np.array([self._factors(*x[:, np.isfinite(x[2])]) for x in trials.swapaxes(0, 1)])

    def _factors(self, errors: np.ndarray, roughness: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """One band's, at each of `_DEPTHS`."""
        places, logs, bins = [], [], np.rint(depths / _DEPTHS[1]).astype(int)
        for here in (bins == x for x in np.flatnonzero(np.bincount(bins) >= _LEAST_TRIALS)):
            if self.in_classes:
                factor = (errors[here].sum() + 0.5) / roughness[here].sum()
            else:
                factor = np.quantile(errors[here] / roughness[here], 0.9) / _NINE_IN_TEN
            places.append(depths[here].mean())
            logs.append(np.log2(factor + 1e-6))
        if len(places) < 2:  # with too little ground to try, it is taken for a random walk
            return np.asarray(2 ** (_DEPTHS / 2 - 1))
        deep = slice(min(len(places) // 2, len(places) - 2), None)
        growth = np.clip(np.polyfit(places[deep], logs[deep], 1)[0], *_GROWTH)
        known = np.interp(_DEPTHS, places, np.maximum.accumulate(logs))
        return np.asarray(2 ** (known + growth * np.maximum(_DEPTHS - places[-1], 0)))


def trial_cells(cells: Cells, area: int) -> Cells:
    """Those half full first, and so few that trials cost little beside filling this `area`."""
    count = np.clip(area // (_TRIED_PART * cells.valid[0, 0].size), *_CELLS)
    shares = np.minimum(cells.valid.mean(axis=(0, 2, 3)), 0.5)
    chosen = np.argsort(-shares, kind="stable")[:count]
    return Cells(cells.pixels[:, chosen], cells.valid[:, chosen])


def _bends(data: Bands, spreads: np.ndarray, in_classes: bool) -> tuple[np.ndarray, np.ndarray]:
    """How far each sample is from the mean of two neighbours, and where that can be told."""
    total, count = np.zeros((2, *data.values.shape), np.float32)
    image = data.values if in_classes else (data.values / spreads).clip(-1e9, 1e9)
    for axis in (1, 2):
        values, valid, sums, counts = (
            x.swapaxes(1, axis) for x in (image, data.valid, total, count)
        )
        whole = valid[:, :-2] & valid[:, 1:-1] & valid[:, 2:]
        if in_classes:
            sums[:, 1:-1] += whole * (values[:, :-2] != values[:, 2:])
        else:
            sums[:, 1:-1] += whole * np.abs(np.diff(values, 2, axis=1))
        counts[:, 1:-1] += whole
    return total / np.maximum(count, 1), count > 0


def _gathered(planes: np.ndarray, levels: int = _LEVELS) -> np.ndarray:
    """Sums in which a pixel weighs about its distance to the power of -4, made on a pyramid.

    So the nearest data outweigh all the rest, however deep the hole, and the weight of all the data
    is about the depth to the power of -2.
    """
    near, (rows, columns) = square_sum(planes, 3) / 9, planes.shape[1:]
    if not levels:
        return near
    even = np.pad(near, ((0, 0), (0, rows % 2), (0, columns % 2)))
    halved = sum(even[:, row::2, column::2] for row, column in np.ndindex(2, 2)) / 4
    far = _gathered(np.asarray(halved), levels - 1).repeat(2, axis=1).repeat(2, axis=2)
    return near + square_sum(far[:, :rows, :columns], 3) / 36


def _weighted_mean(
    values: np.ndarray, known: np.ndarray, otherwise: np.ndarray | float = 0.0
) -> np.ndarray:
    least = np.float32(4.0**-_LEVELS)
    sums = _gathered(np.where(known, values, 0)) + least * np.asarray(otherwise, values.dtype)
    return sums / (_gathered(known.astype(np.float32)) + least)


def _narrow_holes(shape: tuple[int, ...], turn: int) -> np.ndarray:
    """Bars of 1 to 12 pixels across a cell, and lone pixels between them."""
    widths = [(1, 6), (2, 12), (1, 3, 4)][turn % 3]
    holes = np.random.default_rng(turn).random(shape) < 0.02
    bars = holes.T if turn % 2 else holes
    step = max(len(bars) - 2 * _MARGIN, 0) // len(widths)
    for at, width in enumerate(widths):
        top = _MARGIN + at * step + 5 * turn % max(step - width - _MARGIN // 2, 1)
        bars[top : top + width] = True
    holes[:_MARGIN] = holes[-_MARGIN:] = holes[:, :_MARGIN] = holes[:, -_MARGIN:] = False
    return holes


def _disc(shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in shape)
    return np.asarray(np.hypot(rows[:, None], columns) < min(shape) / 2 - _MARGIN)
