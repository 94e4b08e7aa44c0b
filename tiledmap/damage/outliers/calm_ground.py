"""Counting wild samples, where that can be done fairly.

Damage strikes calm ground as often as rough, so it is counted where a sample's neighbours agree.
Real things stand out there too, but they are rare, bright rather than dark, of every size, and in
all bands at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels.medians import median
from ...priors.images import Bands
from ...priors.neighbourhoods import box_sum
from ..sample import Encoding
from .repair import Units

_LEVELS = 4096  # into which the range of floats and wide integers is divided
_WILD = 6  # a sample is wild if it lies this many scales from what its neighbours predict
_AREA = 21  # the side of the square in which other odd samples count as a crowd
_MOST_SAMPLES = 80_000  # over all bands


@dataclass(frozen=True)
class CalmSamples:
    """One band's samples on calm ground, in the kernels' units."""

    units: Units
    span: tuple[float, float, float, float]
    observed: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    company: np.ndarray  # whether most other bands stand out at the same pixel


def band_units(
    values: np.ndarray, encoding: Encoding
) -> tuple[Units, tuple[float, float, float, float]]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    units = (
        Units(encoding.limits[0], 1.0)
        if encoding.has_bits
        else Units(low, (high / _LEVELS - low / _LEVELS) or 1.0)
    )
    ends = units.into(np.array([low, high]))
    # A sample's extreme is salt or pepper only if it recurs; other tiles may go beyond it.
    recurs = [np.count_nonzero(values == end) >= 8 for end in (low, high)]
    limits = units.into(
        np.array(encoding.limits, float) if encoding.has_bits else np.array([-np.inf, np.inf])
    )
    pepper, salt = np.where(recurs, ends, limits)
    return units, (float(ends[0]), float(max(ends[1], ends[0] + 1)), float(pepper), float(salt))


def find_calm_samples(sample: Bands, encoding: Encoding) -> list[CalmSamples]:
    described = [band_units(band[ok], encoding) for band, ok in sample]
    observed = np.array(
        [units.into(band) for (units, _), band in zip(described, sample.values, strict=True)]
    )
    usable = box_sum(sample.valid.astype(np.float32), 5, 5) == 25
    mean = median(observed, 5, centre=False)
    scale = 1.5 * median(np.abs(observed - mean), 5, centre=False) + 0.5
    stands_out = np.abs(observed - mean) > _WILD / 2 * scale
    # Real things come in crowds. A sample's own damage has no say in how crowded its area is.
    odd = (stands_out & usable).sum(axis=0, dtype=np.float32)
    crowding, room = (
        box_sum(x, _AREA, _AREA) - box_sum(x, 3, 3)
        for x in (odd, usable.sum(axis=0, dtype=np.float32))
    )
    crowding = (crowding + 1) / (room + 1)
    found = []
    for band, ok in enumerate(usable):
        # Saturation makes rough ground look calm.
        unsaturated = ok & ~np.isin(mean[band], described[band][1][2:])
        ok = unsaturated if 3 * unsaturated.sum() > ok.sum() else ok
        limit = np.quantile(scale[band][ok], 0.5) if ok.any() else 0.0
        calm = ok & (scale[band] <= limit)
        places = np.flatnonzero(
            calm & (crowding <= np.quantile(crowding[calm], 0.4)) if ok.any() else ok
        )
        places = places[:: max(len(places) * len(usable) // _MOST_SAMPLES, 1)]
        company = 2 * (stands_out.sum(axis=0) - stands_out[band]) > len(usable) - 1
        # Scales picked for being small are too small by chance.
        arrays = observed[band], mean[band], np.maximum(scale[band], 0.8 * limit), company
        found.append(CalmSamples(*described[band], *(array.ravel()[places] for array in arrays)))
    return found


@dataclass(frozen=True)
class Count:
    """What was found of one kind."""

    rate: float
    shares: tuple[float, float, float] = (1.0, 0.0, 0.0)  # of the rate: random, pepper and salt
    together: bool = False  # in all bands of a pixel

    def split(self, rate: float) -> tuple[float, float, float]:
        random, pepper, salt = (rate * share for share in self.shares)
        return random, pepper, salt


def count_impulses(bands: list[CalmSamples]) -> Count:
    # For dark random values, bright ones, pepper and salt: those seen, those of them in company,
    # and how many samples could have shown one.
    seen, accompanied, chances = np.zeros((3, 4))
    for band in bands:
        low, high, pepper, salt = band.span
        far = np.maximum(_WILD * band.scale, (high - low) / 8)
        plain = (band.observed != pepper) & (band.observed != salt)
        room = [
            np.clip(distance / (high - low), 0, 1)
            for distance in (band.mean - far - low, high - band.mean - far)
        ]
        room += [band.mean - pepper > _WILD * band.scale, salt - band.mean > _WILD * band.scale]
        hits = [
            plain & (band.observed < band.mean - far),
            plain & (band.observed > band.mean + far),
        ]
        hits += [(band.observed == pepper) & room[2], (band.observed == salt) & room[3]]
        seen += [hit.sum() for hit in hits]
        accompanied += [(hit & band.company).sum() for hit in hits]
        chances += [x.sum() for x in room]
    rates = seen / np.maximum(chances, 1)
    random = seen[:2].sum() / max(chances[:2].sum(), 1)
    pepper, salt = (rates[end] if chances[end] > 200 else rates[5 - end] for end in (2, 3))
    alone = seen - accompanied
    random_holds = seen[:2].sum() >= 12 and (
        random > 0.02 or _are_even(alone[:2], chances[:2], len(bands))
    )
    extremes_hold = seen[2:].sum() >= 8 and (random_holds or seen[2:].sum() > 2 * seen[:2].sum())
    extremes_hold = extremes_hold and (
        pepper + salt > 0.004
        or _are_even(alone[2:], chances[2:], len(bands))
        or (len(bands) > 1 and alone[2:].sum() > 0.7 * seen[2:].sum())
    )
    counted = np.repeat([random_holds, extremes_hold], 2)
    together = bool(accompanied[counted].sum() > 0.6 * seen[counted].sum())
    parts = np.array([random, pepper, salt])
    held = parts * [random_holds, extremes_hold, extremes_hold]
    # Random values clipped to the range, or real saturation, put a few on the extremes too.
    parts = held if held.any() else parts + 1e-6
    shares = parts / parts.sum()
    return Count(min(float(parts.sum()), 0.9), (shares[0], shares[1], shares[2]), together)


def _are_even(seen: np.ndarray, chances: np.ndarray, bands: int) -> bool:
    """Whether lone samples are too dark as often as too bright."""
    expected = chances * seen.sum() / max(chances.sum(), 1)
    if expected.min() < 4:  # the scene is too dark, or too bright, to show one of the two
        in_step = seen[expected.argmin()] <= 3 * expected.min() + 3
        return bool(seen.sum() >= 30 and in_step and (bands > 1 or seen[0] > seen[1]))
    rates = seen / chances
    return bool(rates.min() > rates.max() / 2.5 or (bands > 1 and rates.min() > 0.002))
