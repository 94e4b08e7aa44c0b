"""Most of a maximum flow on the pixel grid, by over-relaxed diffusion, 32 arcs an instruction.

Left to converge, diffusion gives the total-variation smoothing of the field, whose sign is the cut.
Any flow within the capacities is a valid start for an exact solver, so it runs in coarse 16-bit
units, and neither rounding nor overflow can change the cut.

A row of *cells* holds three runs: the flow to the south, the flow to the east, and the excess.
There is a blank row on top, and each run ends in at least one blank column.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .jit import borrowing, kernel
from .simd import WIDE_LANES, load_wide, round_up, store, where

EDGE = 10_000  # the cost of an unequal pair, so that α counts to four decimals
RIGHT, DOWN = 1, 2  # bits of a pixel's links
COARSE = 5  # keeps any difference of two excesses within 16 bits
NO_ARC = -(2**15)  # in place of a flow, which saves reading capacities
_GROUP = 2 * WIDE_LANES
_WAVEFRONT = 32  # passes that follow one another down the rows while these are in cache
_TRIAL_PASSES = 24
_PASSES_IF_ALL_UNDECIDED = 1500


def cells_shape(height: int, width: int) -> tuple[int, int, int]:
    return height + 1, 3, round_up(width + 1, _GROUP)


def diffuse(cells: np.ndarray, alpha: float) -> None:
    """Weaker fields settle over longer distances, which takes more and bolder passes."""
    passes = int(np.clip(220 / max(alpha, 0.1) ** 3.5, 5, min(720, 8 * max(cells.shape))))
    _regroup(cells, True)
    if passes > 2 * _TRIAL_PASSES:
        _run_passes(cells, _schedule(_TRIAL_PASSES))
        passes = min(passes, int(_PASSES_IF_ALL_UNDECIDED * _undecided_share(cells)))
        passes -= _TRIAL_PASSES
    if passes > 1:
        _run_passes(cells, _schedule(passes))
    _regroup(cells, False)


def _undecided_share(cells: np.ndarray) -> float:
    """Linked pixels near zero make the exact solver's work; a clear picture has few."""
    _, east, level = cells[1::8].swapaxes(0, 1)
    return np.count_nonzero((np.abs(level) < 16) & (east != NO_ARC)) / level.size


def _schedule(passes: int) -> np.ndarray:
    """Each pass's boldness. The calm ones at the end damp the waves of the bold ones."""
    boldest = int(np.log2(passes) / 2 + 0.9)
    counts = [max(passes >> 2 * calmer, 1) for calmer in range(boldest)]
    return np.repeat(np.arange(boldest, 0, -1), counts)


@kernel
def fill_cells(field: np.ndarray, links: np.ndarray, cells: np.ndarray) -> None:
    """Start with no flow."""
    height, width = field.shape
    limit = np.float32(4 * EDGE)
    for y in range(height + 1):
        south, east, level = cells[y, 0], cells[y, 1], cells[y, 2]
        for x in range(width if y else 0, len(level)):
            south[x], east[x], level[x] = NO_ARC, NO_ARC, 0
        gain, link = field[y - 1], links[y - 1]
        for x in range(width if y else 0):
            south[x] = 0 if link[x] & DOWN else NO_ARC
            east[x] = 0 if link[x] & RIGHT else NO_ARC
        for x in range(width if y else 0):
            level[x] = min(max(np.float32(gain[x]), -limit), limit) * np.float32(-1 / COARSE)


def _shuffler(order: Iterable[int]) -> Any:
    """Picks lanes from two wide vectors laid end to end."""
    lanes = ir.VectorType(ir.IntType(32), WIDE_LANES)(list(order))

    @intrinsic
    def shuffle(typing: Any, first: Any, second: Any) -> Any:
        return first(first, second), lambda _, builder, __, x: builder.shuffle_vector(*x, lanes)

    return shuffle


_ZIPPED = [lane + half for lane in range(WIDE_LANES) for half in (0, WIDE_LANES)]
_zip_low, _zip_high = _shuffler(_ZIPPED[:WIDE_LANES]), _shuffler(_ZIPPED[WIDE_LANES:])
_evens, _odds = _shuffler(range(0, _GROUP, 2)), _shuffler(range(1, _GROUP, 2))
_drop_first = _shuffler(range(1, WIDE_LANES + 1))
_drop_last = _shuffler(range(WIDE_LANES - 1, _GROUP - 1))


@kernel
def _regroup(cells: np.ndarray, apart: bool) -> None:
    """Part a group's even and odd columns, so that a vector's arcs share no pixel; or undo that."""
    for at in range(0, cells.size, _GROUP):
        first, second = load_wide(cells, at), load_wide(cells, at + WIDE_LANES)
        store(cells, at, _evens(first, second) if apart else _zip_low(first, second))
        store(cells, at + WIDE_LANES, _odds(first, second) if apart else _zip_high(first, second))


@borrowing
def _level_out(cells: np.ndarray, tail: Any, head: Any, arc: int, shift: int) -> Any:
    """Move all but 2**-shift of the difference: a half levels the two, and more overshoots."""
    old, gap, capacity = load_wide(cells, arc), tail - head, EDGE // COARSE
    wanted = old + gap - ((gap + (1 << (shift - 1))) >> shift)
    new = where(old == NO_ARC, old, max(min(wanted, capacity), -capacity))
    store(cells, arc, new)
    return tail - (new - old), head + (new - old)


@borrowing
def _level_pairs(cells: np.ndarray, at: int, shift: int) -> Any:
    even, odd = load_wide(cells, at), load_wide(cells, at + WIDE_LANES)
    return _level_out(cells, even, odd, at - cells.shape[2], shift)


@borrowing
def _level_with_above(cells: np.ndarray, lower: Any, at: int, shift: int) -> None:
    above, run = at - 3 * cells.shape[2], cells.shape[2]
    upper, lower = _level_out(cells, load_wide(cells, above), lower, above - 2 * run, shift)
    store(cells, above, upper)
    store(cells, at, lower)


@kernel
def _run_passes(cells: np.ndarray, shifts: np.ndarray) -> None:
    """A row's excess stays in registers from its arcs to the east until those from the north."""
    rows, _, run = cells.shape
    for first in range(0, len(shifts), _WAVEFRONT):
        for front in range(1, rows + _WAVEFRONT):
            for lag in range(max(front - rows + 1, 0), min(_WAVEFRONT, len(shifts) - first, front)):
                shift, start = shifts[first + lag], (3 * (front - lag) + 2) * run
                even, odd = _level_pairs(cells, start, shift)
                behind = _drop_first(even, even)
                for at in range(start, start + run, _GROUP):
                    coming = even, odd
                    if at + _GROUP < start + run:
                        coming = _level_pairs(cells, at + _GROUP, shift)
                    ahead = _drop_first(even, coming[0])
                    odd, ahead = _level_out(cells, odd, ahead, at + WIDE_LANES - run, shift)
                    _level_with_above(cells, _drop_last(behind, ahead), at, shift)
                    _level_with_above(cells, odd, at + WIDE_LANES, shift)
                    (even, odd), behind = coming, ahead
