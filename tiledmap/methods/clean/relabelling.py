"""Class maps: telling one from a picture, and giving each pixel its likeliest label."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels.contexts import REACH
from ..shared.classes import MOST_CLASSES, ClassModel
from ..shared.sheets import Sheet


def looks_like_classes(values: np.ndarray, valid: np.ndarray) -> bool:
    """Few values, in patches, with no sign that near values mean near things."""
    classes, ranks, counts = np.unique(values[valid], return_inverse=True, return_counts=True)
    if not 2 <= len(classes) <= MOST_CLASSES or (classes != np.rint(classes)).any():
        return False
    ranked = np.zeros(values.shape, int)
    ranked[valid] = ranks
    steps = np.abs(np.diff(ranked))[valid[:, 1:] & valid[:, :-1]]
    if len(steps) < 8 or len(ranks) < 8 * len(classes):
        return False
    chance = ((counts / counts.sum()) ** 2).sum()
    patchiness = ((steps == 0).mean() - chance) / (1 - chance)
    if len(classes) == 2:
        return bool(patchiness > 0.1)
    graded = (steps == 1).sum() / max((steps > 0).sum(), 1)
    evenly_spaced = (np.diff(classes) == np.diff(classes).min()).mean() > 0.8
    if len(classes) > 48:  # only a very patchy map, or it may be a picture with flat areas
        return bool(patchiness > 0.6 and not evenly_spaced)
    return bool(patchiness > 0.15 and (graded < 0.6 or not evenly_spaced or len(classes) <= 5))


@dataclass(frozen=True)
class Relabel:
    models: list[ClassModel]
    reach: int = REACH

    def __call__(self, sheet: Sheet) -> Sheet:
        bands = zip(self.models, sheet.values, sheet.valid, strict=True)
        return Sheet(np.array([model(band, valid) for model, band, valid in bands]), sheet.valid)
