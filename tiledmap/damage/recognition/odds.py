"""The odds of each kind of damage in each band, on one scale:

    log P(kind | band) / P(none | band) = f(statistics of the pixels) + what the file says

f is the mean of a few small neural networks, fitted to thousands of simulated cases by
`scripts/fit_recognition.py`. It holds nothing of any image: it only weighs the statistics.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...priors.images import Cells
from ...priors.neighbourhoods import all_around, flat_areas
from .metadata import SAR_SCALES, BandMetadata
from .statistics import BandSample, floors, statistics_of
from .texture import Named

HYPOTHESES = ("none", "gaussian", "poisson", "bitflip", "impulse", "labels", *SAR_SCALES)
LEVELS = ("values", "logs", "correlation", "labels")
LEAST_RATE = 0.003  # added to the share of wrong labels before its logarithm is taken
WEIGHTS = Path(__file__).with_name("weights.npz")
FORMAT_VERSION = 2
UNSEEN = -20.0  # the log odds of damage in a band that is too small or too flat to judge


@dataclass(frozen=True)
class Opinion:
    """What the statistics say of each band.

    Fine texture can fool a direct measurement of noise many times over. The levels here are rougher
    than that, but are seldom far out, so they serve as a check on it. They are NaN where unknown.
    """

    log_odds: dict[str, np.ndarray]  # of each hypothesis, against no damage
    sigmas: np.ndarray  # of additive noise, in stored units
    log_sigmas: np.ndarray  # of noise in the logarithm of the values
    correlations: np.ndarray  # of either, between neighbours
    label_rates: np.ndarray

    @classmethod
    def of(cls, cells: Cells, metadata: Sequence[BandMetadata]) -> Opinion:
        metadata = metadata or [BandMetadata()] * len(cells.pixels)
        # The cells come in an order that spreads any run of them, and bands bear each other out.
        count = int(np.clip(400 // len(metadata), 4, 48))
        given = zip(cells.pixels[:, :count], cells.valid[:, :count], metadata, strict=True)
        bands = [BandSample(*_judged(x, ok), said.scale, said.offset) for x, ok, said in given]
        odds, levels = (
            np.full((len(bands), len(HYPOTHESES)), UNSEEN),
            np.full((len(bands), 4), np.nan),
        )
        for at, statistics in enumerate(statistics_of(bands)):
            if statistics is not None:
                said, levels[at] = metadata[at].log_odds(), _levels(statistics, bands[at].spread)
                said.update(_by_custom(bands[at], log_sigma=levels[at, 1]))
                scores = _scores("kinds", statistics) + [said[name] for name in HYPOTHESES]
                odds[at] = scores - scores[0]
        odds[:, 0] = 0
        return cls(dict(zip(HYPOTHESES, odds.T, strict=True)), *levels.T)


def _by_custom(band: BandSample, log_sigma: float) -> dict[str, int]:
    """What is known of real SAR products, which the simulated cases do not favour."""
    low, middle, high = (band.quantile(x) * band.unit + band.offset for x in (0.05, 0.5, 0.95))
    # Calibrated backscatter lies in this range of decibels, where few other products do.
    in_decibels = -45 < low < -5 and -35 < middle < -2 and 3 < high - low < 35
    in_decibels &= band.step * band.spread * abs(band.unit) < 0.5
    # Intensities of more than 14 looks are rarer than amplitudes of more than 3, which look alike.
    # Amplitudes of more than 7 are rare too, and the canopy of a forest looks like them.
    amplitude, intensity = 2 * (0.19 < log_sigma < 0.27), -2 * (log_sigma <= 0.19)
    return {"db": 6 * in_decibels, "amplitude": amplitude, "intensity": intensity}


def _levels(statistics: Named, spread: float) -> tuple[float, ...]:
    found = dict(zip(LEVELS, _scores("levels", statistics), strict=True))
    sigma, log_sigma = (
        np.exp((found[name] + floor) / 2) for name, floor in floors(statistics).items()
    )
    return (
        sigma * spread,
        log_sigma,
        found["correlation"] / 4,
        max(np.exp(found["labels"]) - LEAST_RATE, 0),
    )


def _judged(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A band without any border of fill values, and with pinholes closed if it is riddled."""
    present = values[valid]
    if len(np.unique(present[:: len(present) // 2000 + 1])) > 40:  # in a class map 0 is a class
        is_fill = valid & ((values == 0) | (values == present.min()))
        if is_fill.mean() > 0.002:
            flat = flat_areas(values.reshape(-1, values.shape[-1])).reshape(values.shape)
            valid = valid & ~(is_fill & flat)
    if 20 * np.count_nonzero(all_around(valid, 4)) < np.count_nonzero(valid):
        distance, nearest = ndimage.distance_transform_edt(~valid, (9, 1, 1), return_indices=True)
        return values[tuple(nearest)], distance < 2
    return values, valid


def _scores(head: str, statistics: Named) -> np.ndarray:
    """The mean over a few models that were fitted apart, which is surer than any one of them."""
    weights = _weights()
    inputs = np.array([statistics.get(name, 0.0) for name in weights["statistics"].tolist()])
    units = ((inputs - weights["centre"]) / weights["spread"])[None, None]
    for layer in range(3):
        units = (
            units @ weights[f"{head}_slopes{layer}"] + weights[f"{head}_offsets{layer}"][:, None]
        )
        units = np.maximum(units, 0) if layer < 2 else units
    return units[:, 0].mean(axis=0)


@cache
def _weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS) as stored:
        assert stored["format_version"] == FORMAT_VERSION
        return {name: x.astype(float) if x.dtype.kind == "f" else x for name, x in stored.items()}
