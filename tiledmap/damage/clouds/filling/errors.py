"""How wrong a sample that is filled from other dates is likely to be.

A pixel at which the guides foretell one another badly is restless, and the date is hard to foretell
there too. The date's clear pixels show by what factor. A date that has none is taken to be like the
guides nearest to it, each of which is foretold from the others by time alone. The more cloud a date
has, the likelier it is that what sets its clear pixels apart from the other dates is haze.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....priors.neighbourhoods import square_sum
from ....priors.seasons import TimePrior
from .completion import Completion
from .regression import PATCH, Examples

_PROBES = 4  # the guides that are foretold from the others
_SIDE = 5  # of the square over which their errors are averaged
_SHARED = 0.3  # of the typical restlessness, which even calm pixels are given
_NINE_IN_TEN = 1.645  # deviations
_RIM_SIDE, _RIM_GAIN = 15, 8.0  # how far and how much clear pixels help, if errors are smooth


@dataclass(frozen=True)
class DateErrors:
    """Guides are (band, date, y, x), completed, and less each date's mean."""

    probes: np.ndarray  # (band, probe, date): the weights that give a guide's error
    floors: np.ndarray  # of each band: the variance that is the same all over the date
    factors: np.ndarray
    smoothness: float = 0.0  # how alike the date's errors are a few pixels apart
    veils: np.ndarray | float = 0.0  # the variance from haze on those pixels, as (band, 1, 1)

    @classmethod
    def among_guides(cls, completion: Completion) -> DateErrors:
        precisions = np.linalg.inv(completion.covariances)
        probes = (precisions / np.einsum("bii->bi", precisions)[..., None])[:, :_PROBES]
        return cls(probes, np.zeros(len(probes)), np.ones(len(probes)))

    @classmethod
    def over_time(
        cls, completion: Completion, lags: np.ndarray, half: float | None = None
    ) -> DateErrors:
        """Of a date, or of a period that reaches `half` to each side."""
        remoteness = _remoteness(lags) + (0 if half is None else _within(half))
        if len(lags) == 1:
            return cls.among_guides(completion)
        moments, rows = completion.covariances.mean(0), []
        for guide in np.argsort(np.abs(lags), kind="stable")[:_PROBES]:
            others = np.delete(np.arange(len(lags)), guide)
            prior = TimePrior.at(lags[others] - lags[guide], np.ones(len(others)))
            row = np.insert(-prior.weights(moments[np.ix_(others, others)], 1), guide, 1)
            # Drift grows as the root of the remoteness and noise not at all. This lies between.
            rows.append(row * (remoteness / _remoteness(lags[others] - lags[guide])) ** 0.25)
        probes, ones = np.array([rows] * len(completion.means)), np.ones(len(completion.means))
        return cls(probes, ((completion.means @ probes[0].T) ** 2).mean(axis=1), ones)

    def with_floors(self, unrest: np.ndarray, shown: np.ndarray) -> DateErrors:
        """From the sample's `restlessness`, where any guide is `shown`."""
        bands = (band[seen][::7] for band, seen in zip(unrest, shown, strict=True))
        typical = np.array([np.median(x) if len(x) else 1 for x in bands])
        return replace(self, floors=self.floors + _SHARED * typical + 1e-12)

    def fitted(self, unrest: np.ndarray, errors: np.ndarray, examples: Examples) -> DateErrors:
        """To the regression's `errors` at the `examples` of the date's clear pixels."""
        expected = unrest.reshape(len(errors), -1)[:, examples.places] + self.floors[:, None, None]
        scaled, clear, apart = errors / np.sqrt(expected), examples.clear, PATCH**2 // 2
        factors = np.quantile(np.abs(scaled[:, clear]), 0.9, axis=1) / _NINE_IN_TEN
        both = clear[:, apart:] & clear[:, :apart]  # the upper and the lower half of each patch
        upper, lower = scaled[..., :apart][:, both], scaled[..., apart:][:, both]
        smoothness = 2 * (upper * lower).sum() / ((upper**2 + lower**2).sum() + 1e-30)
        return replace(self, factors=factors, smoothness=max(float(smoothness), 0))

    def restlessness(self, guides: np.ndarray) -> np.ndarray:
        """The mean square of the probes' errors around each pixel."""
        errors = self.probes.astype(np.float32) @ guides.reshape(*guides.shape[:2], -1)
        squares = np.einsum("bpx,bpx->bx", errors, errors).reshape(-1, *guides.shape[2:])
        return square_sum(squares, _SIDE) / (_SIDE**2 * errors.shape[1])

    def __call__(self, guides: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The deviations. They are less beside the date's `known` pixels, which guide the rim."""
        near = square_sum(known.astype(np.float32), _RIM_SIDE) / _RIM_SIDE**2
        near *= _RIM_GAIN * self.smoothness
        factors, floors = (x[:, None, None].astype(np.float32) for x in (self.factors, self.floors))
        variances = factors**2 * (self.restlessness(guides) + floors) / (1 + near)
        return np.asarray(np.sqrt(variances + self.veils))

    def of_period(
        self, guides: np.ndarray, valid: np.ndarray, lags: np.ndarray, half: float
    ) -> np.ndarray:
        """The deviations. They follow how near and how many the dates are that show each pixel."""
        sides = np.zeros((2, *valid.shape[1:]), np.float32)
        for lag, seen in zip(lags.tolist(), valid, strict=True):
            np.maximum(
                side := sides[int(lag >= 0)], seen * np.float32(1 / max(abs(lag), 1e-3)), out=side
            )
        own = 1 / np.maximum(sides.sum(axis=0), 1e-4) + _within(half)
        growth = (own / (_remoteness(lags) + _within(half))) ** 0.25
        counts = np.maximum(valid[np.abs(lags) <= half].sum(axis=0, dtype=np.float32), 1)
        return np.asarray(self(guides, np.zeros_like(valid[:1])) * (growth / np.sqrt(counts)))


def _within(half: float) -> float:
    """The variance of a random walk's mean over a period, given its middle."""
    return half / 6


def usual_changes(completion: Completion, lags: np.ndarray) -> np.ndarray:
    """For each band, the variance of a date's mean about what the others foretell."""
    means = completion.means[:, np.argsort(lags)]
    # The median, as some of the guides may be hazy too.
    return np.median(np.diff(means) ** 2, axis=1) / 0.45 if len(lags) > 2 else np.ones(len(means))


def _remoteness(lags: np.ndarray) -> float:
    """The variance of a random walk, in days, given the nearest date on each side."""
    sides = (np.abs(side).min(initial=np.inf) for side in (lags[lags < 0], lags[lags >= 0]))
    return float(1 / sum(1 / max(days, 1e-3) for days in sides))
