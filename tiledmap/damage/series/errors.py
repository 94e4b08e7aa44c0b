"""How wrong a sample that is filled from other dates is likely to be.

A pixel at which the guides foretell one another badly is restless, and the date is hard to foretell
there too. The date's clear pixels show by what factor. A date that has none is taken to be like the
guides nearest to it, each of which is foretold from the others by time alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...priors.neighbourhoods import square_sum
from ...priors.seasons import TimePrior
from .completion import Completion

_PROBES = 4  # the guides that are foretold from the others
_SIDE = 5  # of the square over which their errors are averaged
_SHARED = 0.3  # of the typical restlessness, which even calm pixels are given
_NINE_IN_TEN = 1.645  # deviations
_RIM_SIDE = 15


@dataclass(frozen=True)
class DateErrors:
    """Guides are (band, date, y, x), completed, and less each date's mean."""

    probes: np.ndarray  # (band, probe, date): the weights that give a guide's error
    levels: np.ndarray  # (band, probe): the part of that error that the dates' means make
    floors: np.ndarray  # (band,), and so are the rest
    factors: np.ndarray

    @classmethod
    def among_guides(cls, completion: Completion) -> DateErrors:
        precisions = np.linalg.inv(completion.covariances)
        probes = (precisions / np.einsum("bii->bi", precisions)[..., None])[:, :_PROBES]
        ones = np.ones(len(probes))
        return cls(probes, np.zeros(probes.shape[:2]), 0 * ones, ones)

    @classmethod
    def over_time(cls, completion: Completion, lags: np.ndarray) -> DateErrors:
        if len(lags) == 1:
            return cls.among_guides(completion)
        moments, rows = completion.covariances.mean(0), []
        for guide in np.argsort(np.abs(lags), kind="stable")[:_PROBES]:
            others = np.delete(np.arange(len(lags)), guide)
            prior = TimePrior.at(lags[others] - lags[guide], np.ones(len(others)))
            rows.append(np.insert(-prior.weights(moments[np.ix_(others, others)], 1), guide, 1))
        probes, ones = np.array([rows] * len(completion.means)), np.ones(len(completion.means))
        return cls(probes, completion.means @ probes[0].T, 0 * ones, ones)

    def with_floors(self, guides: np.ndarray, shown: np.ndarray) -> DateErrors:
        bands = zip(self._restlessness(guides), shown, strict=True)
        typical = np.array([np.median(band[seen]) if seen.any() else 1 for band, seen in bands])
        return replace(self, floors=_SHARED * typical + 1e-12)

    def fitted(self, guides: np.ndarray, errors: np.ndarray, places: np.ndarray) -> DateErrors:
        """To the (band, pixel) `errors` of the date's clear pixels, at `places` in a flat plane."""
        expected = np.sqrt(self._restlessness(guides).reshape(len(errors), -1)[:, places])
        factors = np.quantile(np.abs(errors) / expected, 0.9, axis=1) / _NINE_IN_TEN
        return replace(self, factors=factors)

    def _restlessness(self, guides: np.ndarray) -> np.ndarray:
        errors = self.probes.astype(np.float32) @ guides.reshape(*guides.shape[:2], -1)
        errors += self.levels[..., None].astype(np.float32)
        squares = np.einsum("bpx,bpx->bx", errors, errors).reshape(-1, *guides.shape[2:])
        means = square_sum(squares, _SIDE) / (_SIDE**2 * errors.shape[1])
        return means + self.floors[:, None, None].astype(np.float32)

    def __call__(self, guides: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The deviations. They are less beside the date's `known` pixels, which guide the rim."""
        near = square_sum(known.astype(np.float32), _RIM_SIDE) / _RIM_SIDE**2
        factors = self.factors[:, None, None].astype(np.float32)
        return np.asarray(factors * np.sqrt(self._restlessness(guides) / (1 + 4 * near)))
