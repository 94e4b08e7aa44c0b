"""The odds of each kind of damage in each band, on one scale:

    log P(kind | band) / P(none | band) = f(statistics of the pixels) + what the file says

f is a logistic model with two small hidden layers, fitted to thousands of simulated cases by
`scripts/fit_recognition.py`. It holds nothing of any image: it only weighs the statistics.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...priors.images import Cells
from ...priors.neighbourhoods import all_around, flat_areas
from .metadata import SAR_SCALES, BandMetadata
from .statistics import BandSample, statistics_of

HYPOTHESES = ("none", "gaussian", "poisson", "bitflip", "impulse", "labels", *SAR_SCALES)
WEIGHTS = Path(__file__).with_name("weights.npz")
_FORMAT_VERSION = 1
UNSEEN = -20.0  # the log odds of damage in a band that is too small or too flat to judge


def log_odds(cells: Cells, metadata: Sequence[BandMetadata]) -> dict[str, np.ndarray]:
    """For each hypothesis, its natural log odds against no damage in each band."""
    found = np.full((len(metadata), len(HYPOTHESES)), UNSEEN)
    for band, statistics in enumerate(band_statistics(cells, metadata)):
        if statistics is not None:
            said = metadata[band].log_odds()
            scores = _scores(statistics) + [said[name] for name in HYPOTHESES]
            found[band] = scores - scores[0]
    found[:, 0] = 0
    return dict(zip(HYPOTHESES, found.T, strict=True))


def band_statistics(cells: Cells, metadata: Sequence[BandMetadata]) -> list[np.ndarray | None]:
    # The cells come in an order that spreads any run of them, and many bands bear each other out.
    count = int(np.clip(400 // len(metadata), 4, 48))
    bands = zip(cells.pixels[:, :count], cells.valid[:, :count], metadata, strict=True)
    return statistics_of([BandSample(*_judged(x, ok), m.scale, m.offset) for x, ok, m in bands])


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


def _scores(statistics: np.ndarray) -> np.ndarray:
    """The mean over a few models that were fitted apart, which is surer than any one of them."""
    weights = _weights()
    units = ((statistics - weights["centre"]) / weights["spread"])[None, None]
    for layer in range(3):
        units = units @ weights[f"slopes{layer}"] + weights[f"offsets{layer}"][:, None]
        units = np.maximum(units, 0) if layer < 2 else units
    return units[:, 0].mean(axis=0)


@cache
def _weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS) as stored:
        assert stored["format_version"] == _FORMAT_VERSION
        return {name: values.astype(float) for name, values in stored.items()}
