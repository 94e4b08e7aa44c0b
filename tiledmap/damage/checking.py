"""Trying a remedy on the sample, and looking at what it took away.

Recognition makes a claim about the damage. If that holds, what the remedy removes is such damage:
noise has no structure and the claimed strength, and wild samples or wrong labels fall anywhere.
If it does not, what was removed is the ground. A step takes part by having a method `objection`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ..priors.images import Bands, Cells
from .measuring.correlation import cut_blocks

_CELLS = 8
_BLOCK, _LEAST_BLOCKS = 8, 12
_STRONGEST = 1.35  # in claimed deviations; a filter removes less than the noise that there is
_MOST_UNEVEN = 1.9  # between calm blocks; chance gives 1.2 to 1.6
_LAG, _MOST_ALIKE = 4, 0.2  # noise is not correlated so far
_MOST_SKEW, _CHANCE_SKEW, _LOCAL = 0.05, 5.0, 9  # the second is for one pixel; the last is a side
_NEAR, _AROUND = 3, 15  # the sides of the squares in which pairs of errors are counted


def objection_to(steps: Sequence[Any], cells: Cells) -> str:
    """Why the first of these steps does not suit the cells; empty if it does."""
    if not (steps and cells.pixels.size):
        return ""
    if inner := getattr(steps[0], "steps", None):  # they work on a coarser grid
        return objection_to(inner, steps[0].grid.shrink_cells(cells))
    if not hasattr(steps[0], "objection"):
        return ""
    count = max(4 * _CELLS // max(len(cells.pixels), 4), 2)
    before = Bands.mosaic(Cells(cells.pixels[:, :count], cells.valid[:, :count]), slice(None))
    return str(steps[0].objection(before, steps[0](before))) if before.valid.any() else ""


def of_most_bands(objections: Sequence[str | None]) -> str:
    """None stands for a band that shows too little to tell."""
    told = [x for x in objections if x is not None]
    raised = list(filter(None, told))
    return max(raised, key=raised.count) if 2 * len(raised) > len(told) else ""


def unlike_noise(before: np.ndarray, after: np.ndarray, valid: np.ndarray) -> str:
    """Of (band, y, x), in units in which the claimed noise has a deviation of 1."""
    return of_most_bands(list(map(_unlike_noise, before - after, after, valid)))


def _unlike_noise(removed: np.ndarray, left: np.ndarray, valid: np.ndarray) -> str | None:
    treated = _blocks(valid).all(axis=1) & (_blocks(removed != 0).mean(axis=1) > 0.5)
    if treated.sum() < _LEAST_BLOCKS:
        return None
    removed = np.where(valid, removed, 0).clip(-1e3, 1e3)
    sizes = np.sqrt((_blocks(removed)[treated] ** 2).mean(axis=1))
    roughness = np.abs(_blocks(ndimage.laplace(left))[treated]).mean(axis=1)
    # On rough ground a filter rightly leaves much of the noise.
    low, high = np.quantile(sizes[roughness <= np.median(roughness)], [0.1, 0.9])
    tamed = removed.clip(-3, 3)
    shared = (tamed[_LAG:] * tamed[:-_LAG]).sum() + (tamed[:, _LAG:] * tamed[:, :-_LAG]).sum()
    alike = shared / (2 * (tamed * tamed).sum())
    if np.quantile(sizes, 0.75) > _STRONGEST:
        return "it takes away more than that noise"
    if alike > _MOST_ALIKE:
        return "what it takes away has the ground's patterns"
    if _is_lit(removed, valid):
        return "what it takes away is lit from one side, as a forest's canopy is"
    return "what it takes away varies with the ground" * bool(high > _MOST_UNEVEN * low)


def _is_lit(removed: np.ndarray, valid: np.ndarray) -> bool:
    """Noise looks the same turned half round. Sunlit relief rises steeply one way and falls gently,
    so the steps between its neighbours are skewed.
    """
    inner, skew = ndimage.minimum_filter(valid, 3, mode="constant"), np.zeros(2)
    shares = ndimage.uniform_filter(inner.astype(float), _LOCAL) + 1e-6
    for way in ((0, 1), (1, 0), (1, 1), (1, -1)):
        steps = (removed - np.roll(removed, way, (0, 1))) * inner.astype(float)
        sizes = np.sqrt(ndimage.uniform_filter(steps**2, _LOCAL).clip(0) / shares) + 1e-9
        calm = (steps / sizes)[inner & (sizes <= np.quantile(sizes[inner], 0.75))].clip(-2.5, 2.5)
        skew += np.mean((calm - calm.mean()) ** 3) * np.divide(way, 2 * np.hypot(*way))
    return bool(np.hypot(*skew) > max(_MOST_SKEW, _CHANCE_SKEW / np.sqrt(inner.sum())))


def _blocks(plane: np.ndarray) -> np.ndarray:
    return cut_blocks(plane[None], _BLOCK, _BLOCK).reshape(-1, _BLOCK**2)


def are_clustered(errors: np.ndarray, counted: np.ndarray, excess: float) -> bool:
    """Whether errors lie near one another over `excess` times as often as chance would have it.

    Only the `counted` pixels of the (y, x) plane are looked at.
    """
    places, counted = (errors & counted).astype(np.float32), counted.astype(np.float32)
    rate = places.sum() / max(counted.sum(), 1)
    for side in (_NEAR, _AROUND):
        seen, possible = (
            float((x * (ndimage.uniform_filter(x, side, mode="constant") * side**2 - x)).sum()) / 2
            for x in (places, counted)
        )
        expected = possible * rate**2
        if seen > excess * expected + 3 * np.sqrt(expected) + 2:
            return True
    return False
