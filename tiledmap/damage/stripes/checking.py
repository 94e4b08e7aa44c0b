"""Whether the offsets that a model finds in some lines are stripes, or the ground's own lines.

Stripes run the length of their lines whatever ground they cross, and each band has its own.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from ...priors.images import Bands
from .fitting import LineModel
from .in_spectra import CubeLines

_LASTING = 0.35  # the least correlation between the two ends of the lines
_ALIKE = 0.9  # between bands
_FEW = 0.1  # the share of lines that, if they are streets, hold nearly all the power
_PAVED = 0.5  # a line that varies this much less than those around it shows none of their ground


def objection_to(model: LineModel | CubeLines, data: Bands, lines: range) -> str:
    """Empty if there is none. The lines come upright, as (band, along, line)."""
    if not model.striped.any():
        return ""
    seen, middle = data.valid.any(axis=(0, 1)), data.values.shape[1] // 2

    def offsets_in(part: Bands) -> np.ndarray:
        return model(part, lines)[seen, : len(part.values)][:, model.striped]

    offsets = offsets_in(data)
    ends = (data.cropped(np.s_[:, x]) for x in (np.s_[:middle], np.s_[middle:]))
    first, second = (np.diff(offsets_in(x), axis=0) for x in ends)
    powers = (first**2).sum(axis=0) * (second**2).sum(axis=0)
    lasting = ((first * second).sum(axis=0) / np.sqrt(powers + 1e-30))[powers > 0]
    if len(lasting) and np.median(lasting) < _LASTING:
        return "they do not run the length of the lines"
    are_alike = offsets.shape[1] > 1 and np.abs(np.corrcoef(offsets.T)).min() > _ALIKE
    if _is_one_wave(offsets, 0.5 if are_alike else 0.9).all():
        return "they are one smooth wave, as rows of crops are"
    strongest = np.argsort(-(offsets**2).sum(axis=1))[: max(int(_FEW * len(offsets)), 1)]
    power = (offsets[strongest] ** 2).sum(axis=1)
    variation = (
        np.ma.array(data.values, mask=~data.valid)[model.striped].std(axis=1).filled(0)[:, seen]
    )
    shares = variation / (ndimage.median_filter(variation, (1, 7)) + 1e-30)
    is_paved = np.average(shares.mean(axis=0)[strongest], weights=power + 1e-30) < _PAVED
    if power.sum() > 0.8 * (offsets**2).sum() and (are_alike or is_paved):
        return "a few lines stand out alike in every band, or hide the ground, as streets do"
    return ""


def _is_one_wave(offsets: np.ndarray, least_share: float) -> np.ndarray:
    power = np.abs(fft.rfft(offsets * np.hanning(len(offsets))[:, None], axis=0)) ** 2
    peak = power.argmax(axis=0)
    near = np.abs(np.arange(len(power))[:, None] - peak) <= 2
    share = (power * near).sum(axis=0) / (power.sum(axis=0) + 1e-30)
    return np.asarray((4.5 * peak < len(offsets)) & (share > least_share))
