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
from .prediction import forecasts
from .scenery import Scenery
from .states import DateField, Sky

_TURNS = 4
_BARE_INDEX = 1.0  # added to the odds of cloud: with no mask, an index has little to show it by
_CELLS_FITTED = 20_000


def find_clouds(dates: list[Looks], days: np.ndarray, scenery: Scenery) -> list[Sky]:
    features = [features_of(looks, scenery) for looks in dates]
    dark = [
        x & looks.is_free
        for x, looks in zip(guesses.no_brighter(features, dates, scenery), dates, strict=True)
    ]
    trust = [x.astype(np.float32) for x in dark]
    predicted = (x.both.means for x in forecasts(features, trust, days, scenery.is_index))
    changed = guesses.changed_twice(features, dates, predicted)
    repeated = guesses.repeated(features)
    trust = [np.maximum(x, y & z.is_free) for x, y, z in zip(trust, repeated, dates, strict=True)]
    odds = _BARE_INDEX * (scenery.is_index and not any(looks.masked.any() for looks in dates))
    covers = [0.0] * len(dates)
    for _ in range(_TURNS):
        likelihood = Likelihood(scenery, _fit_ground(features, trust, days, scenery))
        skies = [
            DateField(
                scenery,
                dates[at],
                x,
                likelihood(features[at], x),
                repeated[at],
                changed[at],
                odds,
                covers[at],
            ).solve()
            for at, x in enumerate(forecasts(features, trust, days, scenery.is_index))
        ]
        covers = [sky.cover for sky in skies]
        before, trust = trust, [sky.trust for sky in skies]
        if all(np.array_equal(x > 0.5, y > 0.5) for x, y in zip(before, trust, strict=True)):
            break
    return skies


def _fit_ground(
    features: list[np.ndarray], trust: list[np.ndarray], days: np.ndarray, scenery: Scenery
) -> Ground:
    step = int(np.sqrt(len(trust) * trust[0].size / _CELLS_FITTED)) + 1
    features, trust = ([x[..., ::step, ::step] for x in planes] for planes in (features, trust))
    predictions = (x.both for x in forecasts(features, trust, days, scenery.is_index))
    colours, errors = [], []
    for own, weight, both in zip(features, trust, predictions, strict=True):
        clear = (weight > 0.5) & both.is_known
        colours.append(own[:-1, clear])
        errors.append(((own - both.means) / np.sqrt(both.spread))[:-1, clear])
    return Ground.fit(scenery, *(np.concatenate(x, axis=1, dtype=float) for x in (colours, errors)))
