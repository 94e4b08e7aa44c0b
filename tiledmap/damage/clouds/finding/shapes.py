"""Small filters over a date's cells. Those of SciPy are general, and several times slower."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import ndimage

from ....kernels.diffusion import EDGE
from ....kernels.graphcut import cut_graph

_PAIRS = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])
_SETTLINGS = 3


def widened(cells: np.ndarray, by: int = 1) -> np.ndarray:
    """The greatest value in the square around each."""
    for one, other in _PAIRS * by:
        result = cells.copy()
        np.maximum(result[one], cells[other], out=result[one])
        np.maximum(result[other], cells[one], out=result[other])
        cells = result
    return cells


def solid(cells: np.ndarray) -> np.ndarray:
    """Those that are part of a full square of 2 x 2."""
    rows = cells[1:] & cells[:-1]
    squares, result = rows[:, 1:] & rows[:, :-1], np.zeros_like(cells)
    for down in (np.s_[1:], np.s_[:-1]):
        for across in (np.s_[1:], np.s_[:-1]):
            result[down, across] |= squares
    return result


def around(cells: np.ndarray, reach: float) -> np.ndarray:
    """The mean around each cell, under a Gaussian."""
    shares = cells.astype(np.float32)
    if not shares.any():
        return shares
    return np.asarray(_gaussian(len(cells), reach) @ shares @ _gaussian(cells.shape[1], reach).T)


@lru_cache(64)
def _gaussian(length: int, reach: float) -> np.ndarray:
    return np.asarray(ndimage.gaussian_filter1d(np.eye(length, dtype="f4"), reach, 0, truncate=2.5))


def likeliest(odds: np.ndarray, coupling: float) -> np.ndarray:
    """The mode of an Ising field. Cells that no neighbours could sway are settled first."""
    field = np.rint(odds * (EDGE / coupling)).astype(np.int32)
    if not (field > 0).any() or not (field < 0).any():
        return np.asarray(field > 0)
    signs = np.zeros(odds.shape, np.int32)
    for turn in range(_SETTLINGS + 1):
        is_open = signs == 0
        pulled, sway = field + EDGE * beside(signs), EDGE * beside(is_open)
        if turn < _SETTLINGS:
            signs += is_open * ((pulled > sway).astype(np.int32) - (pulled <= -sway))
    nodes = np.cumsum(is_open).reshape(odds.shape) - 1
    links = [is_open[one] & is_open[other] for one, other in _PAIRS]
    tails, heads = (
        np.concatenate([nodes[pair[end]][x] for pair, x in zip(_PAIRS, links, strict=True)])
        for end in range(2)
    )
    result = signs > 0
    result[is_open] = cut_graph(pulled[is_open].astype(int), tails, heads)
    return result


def beside(cells: np.ndarray) -> np.ndarray:
    """The sum over the four neighbours."""
    sums = np.zeros(cells.shape, np.int32)
    for one, other in _PAIRS:
        sums[one] += cells[other]
        sums[other] += cells[one]
    return sums
