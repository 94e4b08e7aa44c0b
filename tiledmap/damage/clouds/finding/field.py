"""The state of every cell of every date, under an Ising prior within each date.

Which dates are clear decides the predictions, and those decide which dates are clear, so the two
are settled in turns. The first guess is that a cell is cloud if it is far brighter than the darker
of the dates around it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np
from scipy import ndimage, special

from ....kernels.diffusion import EDGE
from ....kernels.graphcut import cut_graph
from .cells import Looks
from .likelihood import Ground, Likelihood, features_of
from .prediction import Prediction, from_both_sides
from .scenery import Scenery

_TURNS = 4
_NEARBY = 4  # dates on each side, for the first guess
_FAR_BRIGHTER, _FAR_LOWER = 0.25, 0.12  # in the logarithms of reflectances, and in an index
_SAME_PATTERN, _SAME_COLOUR = 0.8, 0.08
_COUPLING, _SUREST = 1.5, 8.0  # the cost of unequal neighbours; and the most that a cell counts
# Log odds against clear ground, and what is added to them.
_CLOUD, _SHADOW = -1.5, -2.0
_BARE_INDEX = 1.0  # with no mask, an index has little else to show a cloud by
_MASKED, _BESIDE_CLOUD, _UNSETTLED_ODDS = 2.0, 4.0, -1.5
_EXACT_MASK = -5.0  # outside a mask that ends where its clouds do
_SURE, _SURE_SHADOW = 0.5, 1.5  # the odds from which a cell vouches for those around it
_MARGIN = 0.1  # the share of sure cloud around a cell from which it is distrusted unseen
_MARGIN_TRUST = 0.3
_UNJUDGED = -0.2  # the odds of a cell that no other date shows, which follows those around it
_BRIGHT = 1.0  # the rise from which a masked cell is surely cloud, however small
_WIDE, _CROWDED = 3, 0.75  # in fringes; and the share of cloud within that reach
_SHARP = 0.15  # an edge's texture for each unit of its height, from which it is the ground's
_FAINTEST_EDGE = 0.01
_LEAST_DOUBT, _UNSETTLED = 0.1, 0.2  # chances that a state is wrong
_CELLS_FITTED = 20_000
_SQUARE = np.ones((2, 2), bool)


class State(IntEnum):
    CLEAR = 0
    CLOUD = 1  # or haze
    SHADOW = 2
    MARGIN = 3


@dataclass(frozen=True)
class Sky:
    """Of one date, by cells."""

    states: np.ndarray
    trust: np.ndarray  # how far the cell shows other dates what their ground looks like
    doubt: np.ndarray  # the deviation that a wrong state would bring, in the scenery's units


def find_clouds(dates: list[Looks], days: np.ndarray, scenery: Scenery) -> list[Sky]:
    features = [features_of(looks, scenery) for looks in dates]
    pairs = [_is_repeated(*pair) for pair in pairwise(features)]
    repeats = [np.logical_or.reduce(pairs[max(at - 1, 0) : at + 1]) for at in range(len(dates))]
    guesses = zip(dates, repeats, _no_brighter(features, dates, scenery), strict=True)
    trust = [((x | y) & own.is_free).astype(np.float32) for own, x, y in guesses]
    is_bare = scenery.is_index and not any(looks.masked.any() for looks in dates)
    skies: list[Sky] = []
    for _ in range(_TURNS):
        likelihood = Likelihood(scenery, _fit_ground(features, trust, days, scenery))
        each = zip(dates, features, repeats, from_both_sides(features, trust, days), strict=True)
        skies = [
            _decide(looks, own, repeated, *sides, likelihood, _CLOUD + _BARE_INDEX * is_bare)
            for looks, own, repeated, sides in each
        ]
        before, trust = trust, [sky.trust for sky in skies]
        if all(np.array_equal(x > 0.5, y > 0.5) for x, y in zip(before, trust, strict=True)):
            break
    return skies


def _no_brighter(
    features: list[np.ndarray], dates: list[Looks], scenery: Scenery
) -> Iterator[np.ndarray]:
    """Than the lower quartile of the dates around each."""
    sign, limit = (-1, _FAR_LOWER) if scenery.is_index else (1, _FAR_BRIGHTER)
    free = np.array([looks.is_free for looks in dates])
    whiteness = np.where(free, [sign * x[scenery.telling].mean(axis=0) for x in features], np.inf)
    for date in range(len(dates)):
        first = max(min(date - _NEARBY, len(dates) - 2 * _NEARBY - 1), 0)
        around = slice(first, first + 2 * _NEARBY + 1)
        rank = np.maximum(free[around].sum(axis=0, keepdims=True) - 1, 0) // 4
        quartile = np.take_along_axis(np.sort(whiteness[around], axis=0), rank, 0)[0]
        yield whiteness[date] < quartile + limit


def _is_repeated(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where two dates have the same colours in the same pattern. No cloud comes twice."""
    first, second = (
        x - ndimage.uniform_filter(x, 3) for x in (one[:-1].mean(0), other[:-1].mean(0))
    )
    shared, power = (ndimage.uniform_filter(x, 7) for x in (first * second, first**2 + second**2))
    is_alike = 2 * shared > _SAME_PATTERN * power + 1e-6
    return np.asarray(is_alike & (np.abs(one - other)[:-1].max(axis=0) < _SAME_COLOUR))


def _fit_ground(
    features: list[np.ndarray], trust: list[np.ndarray], days: np.ndarray, scenery: Scenery
) -> Ground:
    step = int(np.sqrt(len(trust) * trust[0].size / _CELLS_FITTED)) + 1
    features, trust = ([x[..., ::step, ::step] for x in planes] for planes in (features, trust))
    colours, errors = [], []
    for own, weight, (before, after) in zip(
        features, trust, from_both_sides(features, trust, days), strict=True
    ):
        both = before.joined(after)
        clear = (weight > 0.5) & both.is_known
        colours.append(own[:-1, clear])
        errors.append(((own - both.means) / np.sqrt(both.spread))[:-1, clear])
    return Ground.fit(scenery, *(np.concatenate(x, axis=1, dtype=float) for x in (colours, errors)))


def _decide(
    looks: Looks,
    features: np.ndarray,
    repeated: np.ndarray,
    before: Prediction,
    after: Prediction,
    likelihood: Likelihood,
    cloud_odds: float,
) -> Sky:
    scenery, both = likelihood.scenery, before.joined(after)
    evidence, judged = likelihood(features, before, after), looks.seen & both.is_known
    one_sided = ~(before.is_known & after.is_known)
    ground = both.means[:-1] if scenery.is_index else np.exp(both.means[:-1])
    rise = np.abs(looks.colour - ground)[scenery.telling].mean(axis=0) * judged
    # The ground may have gone on changing since the last date that shows it, and look like haze.
    unsettled = one_sided & ~evidence.opaque
    told = np.where(
        looks.masked == 1, _MASKED, _EXACT_MASK if looks.is_exact else _MASKED * looks.masked
    )
    prior = told + cloud_odds
    cloud, thick = (
        x + prior + _UNSETTLED_ODDS * unsettled for x in (evidence.cloud, evidence.thick)
    )
    shadow = evidence.shadow + told + _SHADOW
    # Without a later date, only a cloud nearby tells a shadow from a burn or a flood.
    alone = np.where(one_sided, np.minimum(shadow, 2 * _SHADOW), shadow)
    named = (looks.masked > 0) & (rise > _BRIGHT) & ~repeated & (not looks.is_exact)
    is_blot = evidence.opaque & ~one_sided & ~repeated | named
    edges = _Edges(looks.texture - np.exp(both.means[-1]), rise, is_blot, scenery.roughness)

    white = evidence.white & judged  # a smooth field in the snow has no outline of its own
    sure = _cut(np.logaddexp(thick - _SURE, alone - _SURE_SHADOW), judged)
    sure &= ~edges.on_the_ground(sure | white)
    sure = (sure | named) & (looks.is_free | (not looks.is_exact))
    cloud = cloud + _BESIDE_CLOUD * np.minimum(8 * _around(sure, 1.4 * scenery.fringe), 1)
    within_reach = np.minimum(8 * _around(sure, 2 * scenery.fringe + 2), 1)
    shadow = alone + within_reach * (shadow - alone + _BESIDE_CLOUD)
    found = _cut(odds := np.logaddexp(cloud, shadow), judged)
    spared = edges.on_the_ground(found | white) & ~sure
    found &= ~spared
    if not (looks.is_exact or scenery.is_index):
        found |= (veil := _veil_of_the_mask(looks, ~judged, scenery))
        sure |= veil
    # What is sure gets a margin, which is the wider the larger it is.
    bodies = ndimage.binary_propagation(
        sure, np.ones((3, 3)), ndimage.binary_opening(found, _SQUARE)
    )
    margin = _around(bodies, scenery.fringe) > _MARGIN
    # Gaps in a crowded sky are lit by the clouds around them.
    margin |= _around(margin, _WIDE * scenery.fringe) > _CROWDED

    kinds = np.where(cloud > shadow, State.CLOUD, State.SHADOW)
    states = np.where(found, kinds, margin * State.MARGIN).astype(np.uint8)
    odds = np.where(judged, odds.clip(-_SUREST, _SUREST), -_SUREST)
    chance = special.expit(ndimage.gaussian_filter(odds, 1))
    trust = np.where(spared, 1, np.minimum(2 * (1 - chance), 1)) * np.where(
        margin, _MARGIN_TRUST, 1
    )
    wrong = np.where(found, np.maximum(1 - chance, _UNSETTLED * unsettled), np.minimum(chance, 0.5))
    doubt = np.sqrt(wrong * (wrong > _LEAST_DOUBT)) * rise
    return Sky(
        states, (trust * (looks.is_free & ~found)).astype(np.float32), doubt.astype(np.float32)
    )


def _veil_of_the_mask(looks: Looks, unjudged: np.ndarray, scenery: Scenery) -> np.ndarray:
    """Where no other date shows the ground, a masked cloud goes on as far as it is bright."""
    rise = (looks.colour - scenery.ground[:, None, None])[scenery.telling].mean(axis=0)
    cores = ndimage.binary_opening(unjudged & (looks.masked == 1) & (rise > _BRIGHT), _SQUARE)
    return np.asarray(ndimage.binary_propagation(cores, mask=unjudged & (rise > _BRIGHT / 5)))


def _cut(odds: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """The likeliest cells to have the state that `odds` speak for."""
    odds = np.where(judged, odds.clip(-_SUREST, _SUREST), _UNJUDGED)
    if not (odds > 0).any() or not (odds < 0).any():
        return np.asarray(odds > 0)
    nodes = np.arange(odds.size).reshape(odds.shape)
    tails, heads = (np.append(nodes[:, x], nodes[x]) for x in (np.s_[1:], np.s_[:-1]))
    field = np.rint(odds.ravel() * (EDGE / _COUPLING)).astype(int)
    return np.asarray(cut_graph(field, tails, heads).reshape(odds.shape))


def _around(cells: np.ndarray, reach: float) -> np.ndarray:
    """The share of them around each cell."""
    shares = cells.astype(np.float32)
    return (
        ndimage.gaussian_filter(shares, reach, mode="reflect", truncate=2.5)
        if cells.any()
        else shares
    )


@dataclass(frozen=True)
class _Edges:
    """A field, a lake or a roof ends within a pixel, and a cloud thins out."""

    new_texture: np.ndarray
    rise: np.ndarray
    is_blot: np.ndarray  # white on this date alone, which is cloud whatever its edge
    roughness: float

    def on_the_ground(self, found: np.ndarray) -> np.ndarray:
        """The patches that have a sharp outline."""
        if found.all() or not found.any():
            return np.zeros_like(found)
        patches, count = ndimage.label(found, np.ones((3, 3)))

        def share(cells: np.ndarray, of: np.ndarray) -> np.ndarray:
            sums, sizes = (np.bincount(of.ravel(), x, count + 1) for x in (cells.ravel(), None))
            return np.asarray(sums / np.maximum(sizes, 1))

        texture, height = (ndimage.maximum_filter(x, 3) for x in (self.new_texture, self.rise))
        usual = max(float(np.median(texture[~found])), 0)
        is_sharp = texture - usual > max(_SHARP, 4 * self.roughness) * height + _FAINTEST_EDGE
        outlines = patches * ndimage.maximum_filter(~found, 3)
        is_ground = (share(is_sharp, outlines) > 0.6) & (share(self.is_blot, patches) < 0.3)
        return np.asarray(is_ground[patches] & found)
