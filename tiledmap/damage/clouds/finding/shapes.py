"""Small filters over a date's cells. Those of SciPy are general, and several times slower."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ....kernels.cells import blur, settle, widen
from ....kernels.diffusion import EDGE
from ....kernels.graphcut import cut_graph

_PAIRS = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])
_SETTLINGS = 3


def widened(cells: np.ndarray, by: int = 1) -> np.ndarray:
    """The greatest value in the square around each."""
    for _ in range(by):
        cells = widen(cells.view(np.uint8) if cells.dtype == bool else cells).view(cells.dtype)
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
    return np.asarray(blur(shares, _gaussian(reach)))


@lru_cache(64)
def _gaussian(reach: float) -> np.ndarray:
    radius = int(2.5 * reach + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / reach) ** 2)
    return np.asarray(taps / taps.sum(), np.float32)


def likeliest(odds: np.ndarray, coupling: float) -> np.ndarray:
    """The mode of an Ising field. Cells that no neighbours could sway are settled first."""
    field = np.rint(odds * (EDGE / coupling)).astype(np.int32)
    if not (field > 0).any() or not (field < 0).any():
        return np.asarray(field > 0)
    signs, pulled = settle(field, EDGE, _SETTLINGS)
    is_open, width, links = signs == 0, odds.shape[1], []
    places = np.flatnonzero(is_open)
    for step, has_next in ((width, places + width < odds.size), (1, places % width < width - 1)):
        own = np.flatnonzero(has_next & is_open.take(places + step, mode="clip"))
        links.append((own, np.searchsorted(places, places[own] + step)))
    tails, heads = np.concatenate(links, axis=1)
    result = signs > 0
    result.put(places, cut_graph(pulled.take(places).astype(int), tails, heads))
    return result


def beside(cells: np.ndarray) -> np.ndarray:
    """The sum over the four neighbours."""
    sums = np.zeros(cells.shape, np.int32)
    for one, other in _PAIRS:
        sums[one] += cells[other]
        sums[other] += cells[one]
    return sums
