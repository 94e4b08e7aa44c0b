"""The state of every cell of every date.

Which dates are clear decides the predictions, and those decide which dates are clear, so the two
are settled in turns. The first guess is that a cell is cloud if it is far brighter than the darker
of the dates around it.
"""

from __future__ import annotations

import numpy as np

from . import guesses
from .cells import Looks
from .likelihood import Ground, Likelihood, features_of
from .prediction import Forecast, forecasts
from .scenery import Scenery
from .states import DateField, Sky

_TURNS = 4
_BARE_INDEX = 1.0  # added to the odds of cloud: with no mask, an index has little to show it by
_MOVED, _FEW = 0.04, 0.02  # a change in a prediction that matters, and the share of cells with one
_CELLS_FITTED = 20_000


def find_clouds(dates: list[Looks], days: np.ndarray, scenery: Scenery) -> list[Sky]:
    features = [features_of(looks, scenery) for looks in dates]
    dark = [
        x & looks.is_free
        for x, looks in zip(guesses.no_brighter(features, dates, scenery), dates, strict=True)
    ]
    trust = [x.astype(np.float32) for x in dark]
    predicted = (x.both.means for x in forecasts(features, trust, days, scenery.is_index))
    patterns = list(map(guesses.pattern, features))
    changed = guesses.changed_twice(patterns, dates, predicted)
    repeated = guesses.repeated(features, patterns)
    trust = [np.maximum(x, y & z.is_free) for x, y, z in zip(trust, repeated, dates, strict=True)]
    odds = _BARE_INDEX * (scenery.is_index and not any(looks.masked.any() for looks in dates))
    skies: dict[int, Sky] = {}
    grounds: dict[int, tuple[np.ndarray, float]] = {}  # on which each date was last solved
    for _ in range(_TURNS):
        likelihood = None  # until a date needs it
        for at, x in enumerate(forecasts(features, trust, days, scenery.is_index)):
            company = skies[at].company if at in skies else 0.0
            ground = _gist(x), company
            if at in skies and _is_as_before(grounds[at], ground, dates[at]):
                continue
            grounds[at] = ground
            likelihood = likelihood or Likelihood(
                scenery, _fit_ground(features, trust, days, scenery)
            )
            evidence = likelihood(features[at], x)
            skies[at] = DateField(
                scenery,
                dates[at],
                features[at],
                x,
                evidence,
                repeated[at],
                changed[at],
                odds,
                company,
            ).solve()
        trust = [sky.trust for sky in skies.values()]
        if not likelihood:
            break
    return list(skies.values())


def _gist(forecast: Forecast) -> np.ndarray:
    """The darkest band, the brightest and the doubt, at a quarter of the cells."""
    means, doubt = forecast.both.means, 0.1 * np.log(forecast.both.spread)
    return np.array([x[::2, ::2] for x in (means[0], means[-2], doubt)])


def _is_as_before(
    old: tuple[np.ndarray, float], new: tuple[np.ndarray, float], looks: Looks
) -> bool:
    """Whether solving a date again would change next to nothing."""
    if (looks.masked[looks.seen] == 1).all():
        return True
    moved = np.mean(np.abs(new[0] - old[0]).max(axis=0) > _MOVED)
    return bool(abs(new[1] - old[1]) < 0.1 and moved < _FEW)


def _fit_ground(
    features: list[np.ndarray], trust: list[np.ndarray], days: np.ndarray, scenery: Scenery
) -> Ground:
    step = int(np.sqrt(len(trust) * trust[0].size / _CELLS_FITTED)) + 1
    features, trust = ([x[..., ::step, ::step].copy() for x in own] for own in (features, trust))
    predictions = (x.both for x in forecasts(features, trust, days, scenery.is_index))
    colours, errors = [], []
    for own, weight, both in zip(features, trust, predictions, strict=True):
        clear = (weight > 0.5) & both.is_known
        colours.append(own[:-1, clear])
        errors.append(((own - both.means) / np.sqrt(both.spread))[:-1, clear])
    return Ground.fit(scenery, *(np.concatenate(x, axis=1, dtype=float) for x in (colours, errors)))
