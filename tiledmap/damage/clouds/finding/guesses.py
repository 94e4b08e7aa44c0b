"""What the dates say of one another before any is known to be clear."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from scipy import ndimage

from ....priors.neighbourhoods import square_sum
from . import shapes
from .cells import Looks, mean_plane
from .scenery import Scenery

_NEARBY = 4  # dates on each side
_FAR_BRIGHTER, _FAR_LOWER = 0.25, 0.12  # in the logarithms of reflectances, and in an index
_SAME_PATTERN, _SAME_COLOUR = 0.8, 0.08
_PATTERN_SIDE = 7  # in cells
_WITNESSES = 2  # dates on each side that may show the same new pattern
_SAME_NEWS, _NEWS_POWER = 0.7, 1.0


def no_brighter(
    features: list[np.ndarray], dates: list[Looks], scenery: Scenery
) -> Iterator[np.ndarray]:
    """Than the lower quartile of the dates around each."""
    sign, limit = (-1, _FAR_LOWER) if scenery.is_index else (1, _FAR_BRIGHTER)
    free = np.array([looks.is_free for looks in dates])
    whiteness = np.where(free, [sign * mean_plane(x[scenery.telling]) for x in features], np.inf)
    for date in range(len(dates)):
        first = max(min(date - _NEARBY, len(dates) - 2 * _NEARBY - 1), 0)
        around = slice(first, first + 2 * _NEARBY + 1)
        lowest = np.full_like(whiteness[0], np.inf, shape=(_NEARBY // 2 + 1, *free.shape[1:]))
        for own in whiteness[around]:  # an insertion sort, as NumPy's is slow across planes
            np.minimum(lowest[1:], np.maximum(lowest[:-1], own), out=lowest[1:])
            np.minimum(lowest[0], own, out=lowest[0])
        quartile, counts = lowest[0], free[around].sum(axis=0, dtype=np.uint8)
        for rank in range(1, len(lowest)):
            quartile = np.where(counts > 4 * rank, lowest[rank], quartile)
        yield whiteness[date] < quartile + limit


def repeated(features: list[np.ndarray], patterns: list[np.ndarray]) -> list[np.ndarray]:
    """Where each date has the colours and the pattern of the next or the last. No cloud has."""
    pairs = [
        _is_repeated(*x, *y) for x, y in zip(pairwise(features), pairwise(patterns), strict=True)
    ]
    return [np.logical_or.reduce(pairs[max(at - 1, 0) : at + 1]) for at in range(len(features))]


def _is_repeated(
    one: np.ndarray, other: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    is_alike = 2 * _local(first * second) > _SAME_PATTERN * _local(first**2 + second**2) + 1e-6
    return np.asarray(is_alike & (np.abs(one - other)[:-1].max(axis=0) < _SAME_COLOUR))


def changed_twice(
    patterns: list[np.ndarray], dates: list[Looks], predicted: Iterable[np.ndarray]
) -> list[np.ndarray]:
    """Where two dates depart from the `predicted` pattern in the same way, whatever their light.

    Haze only dims a pattern, and no cloud comes twice, so this is new ground, such as snow.
    """
    news, powers, bars = [], [], []
    for own, looks, usual in zip(patterns, dates, predicted, strict=True):
        is_whole = ~shapes.widened(~looks.seen)
        seen, known = own * is_whole, pattern(usual) * is_whole
        power = _local(known**2) + 1e-6
        news.append(seen - (_local(seen * known) / power).clip(0, 1) * known)
        powers.append(_local(news[-1] ** 2).clip(0))
        bars.append(_NEWS_POWER * power)
    found = [np.zeros(x.shape, bool) for x in news]
    for one in range(len(dates)):
        for other in range(one + 1, min(one + 1 + _WITNESSES, len(dates))):
            shared = _local(news[one] * news[other])
            is_same = shared > _SAME_NEWS * np.sqrt(powers[one] * powers[other])
            for date in (one, other):
                found[date] |= is_same & (powers[date] > bars[date])
    # A patch that one window could hold may match by chance.
    return [
        ndimage.grey_opening(x, _PATTERN_SIDE, mode="constant") if x.any() else x for x in found
    ]


def pattern(features: np.ndarray) -> np.ndarray:
    level = mean_plane(features[:-1])
    return np.asarray(level - ndimage.uniform_filter(level, 3))


def _local(values: np.ndarray) -> np.ndarray:
    return np.asarray(square_sum(values[None], _PATTERN_SIDE)[0] / _PATTERN_SIDE**2)
