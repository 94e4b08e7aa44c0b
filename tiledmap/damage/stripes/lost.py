"""Parts of lines that never arrived, and hold a fill value that the file does not declare.

A downlink loses whole packets, so such a part may be short, and several lines thick. It is known by
its value, which lies far from all the data beside it.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..gaps.holes import NARROW

_FAR = 8  # in the usual steps along the lines beside it
_LEAST_LENGTH, _LEAST_SEEN = 4, 48


def fill_value(values: np.ndarray, valid: np.ndarray) -> tuple[float, float] | None:
    """Of a swath as (along, line): the value, and how far from it all data must lie."""
    if len(values) < _LEAST_SEEN:
        return None
    is_whole = np.asarray(valid.all(axis=0))
    is_blank = is_whole & (values == values[0]).all(axis=0)
    found: dict[float, float] = {}
    for (run,) in ndimage.find_objects(ndimage.label(is_blank)[0]):
        sides, value = [run.start - 1, run.stop], float(values[0, run.start])
        if run.stop - run.start > NARROW or not 0 < run.start <= run.stop < len(is_blank):
            continue
        if not is_whole[sides].all() or (values[0, run] != value).any():
            continue
        beside = values[:, sides].astype(float)
        gap = max((beside - value).min(), (value - beside).min())
        if gap > _FAR * np.abs(np.diff(beside, axis=0)).mean() > 0:
            found.setdefault(value, float(gap) / 2)
    return found.popitem() if len(found) == 1 else None  # black and white bars are a pattern


def lost_samples(values: np.ndarray, valid: np.ndarray, value: float, gap: float) -> np.ndarray:
    """Of (along, line): those that have the value, in parts that are thin enough to be filled."""
    blank = valid & (values == value)
    if not blank.any():
        return blank
    thin = blank & ~ndimage.grey_opening(blank, (1, NARROW + 1), mode="constant")
    # Among data that come near it, as in a shadow, the value may be true.
    is_near = valid & ~blank & (np.abs(values - value) < gap)
    thin &= ~ndimage.maximum_filter(is_near, (3, 2 * NARROW + 1))
    return np.asarray(thin & ndimage.grey_opening(blank, (_LEAST_LENGTH, 1), mode="constant"))
