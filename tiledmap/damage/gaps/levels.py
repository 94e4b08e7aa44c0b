"""One level of the pyramid on which broad gaps are solved, from the coarsest down.

Each level solves for its cells near data, and takes those farther in from the level above.
A level holds four moments of each band's valid samples: the share of the cell that they cover,
and that share times their mean value, mean row and mean column, counted from the cell's middle.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...priors.images import Bands
from ...priors.surface import Surface

MOMENTS = 4
NEAR = 24  # cells this near to data are solved again at each level
_FRAME = 3  # the field's cliques reach this far, so a frame this thick shuts out what lies beyond
_OFF_CENTRE = 0.1  # of a cell; on a slope, the mean of samples to one side is not the cell's value


def moments_of(data: Bands) -> np.ndarray:
    """As (moment, band, y, x)."""
    moments = np.zeros((MOMENTS, *data.values.shape))
    moments[0], moments[1] = data.valid, data.values
    return moments


def halved(moments: np.ndarray, in_classes: np.ndarray) -> np.ndarray:
    """The level above. For the bands `in_classes`, a cell takes one of its labels as its own."""
    merged = np.zeros_like(moments[..., ::2, ::2])
    chosen = np.zeros_like(merged)
    for row, column in np.ndindex(2, 2):
        share, value, down, across = part = moments[..., row::2, column::2]
        merged[0] += share / 4
        merged[1] += value / 4
        merged[2] += (down + (row - 0.5) * share) / 8
        merged[3] += (across + (column - 0.5) * share) / 8
        np.copyto(chosen, part, where=share > 0)
    merged[:, in_classes] = chosen[:, in_classes]
    return merged


def doubled(coarse: np.ndarray, in_classes: bool) -> np.ndarray:
    if in_classes:
        return coarse.repeat(2, axis=1).repeat(2, axis=2)
    return np.array([ndimage.zoom(x, 2, order=3, mode="nearest", grid_mode=True) for x in coarse])


def far_from(known: np.ndarray, reach: int) -> np.ndarray:
    if not known.any():
        return ~known
    return np.asarray(ndimage.distance_transform_edt(~known) > reach)


def nearest(band: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each pixel takes the value of the nearest known one."""
    if known.all() or not known.any():
        return band
    at = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return band[tuple(at)]


def solve_level(
    surface: Surface | None, moments: np.ndarray, above: np.ndarray | None, cut: np.ndarray
) -> np.ndarray:
    """Every cell's value in a window. Without a `surface` the values are labels.

    `above` is the coarser solution on this level's cells, if there is one.
    `cut` marks the window's sides beyond which the raster goes on.
    """
    share, value, down, across = moments
    present = share > 0
    means = value / np.where(present, share, 1)
    known = present & (np.hypot(down, across) <= _OFF_CENTRE * share)
    if above is None:
        known = np.where(known.any(axis=(1, 2), keepdims=True), known, present)
    result = means if above is None else np.where(known, means, above)
    alike: dict[bytes, list[int]] = {}  # bands with the same holes share one factorisation
    for band, mask in enumerate(known):
        alike.setdefault(mask.tobytes(), []).append(band)
    for bands in alike.values():
        mask = known[bands[0]]
        free = ~mask if above is None else ~mask & ~far_from(mask, NEAR)
        if surface is None:
            result[bands] = [np.where(free, nearest(x, mask), x) for x in result[bands]]
        else:
            if above is not None:
                free &= ~ndimage.maximum_filter(cut, 2 * _FRAME - 1)
            result[bands] = surface.span(result[bands], free)
    return result
