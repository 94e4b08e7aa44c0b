"""Minimum cuts on the 4-neighbour pixel grid, in integers.

Each pixel's cell holds its excess and the room left on its four arcs: 12 bytes, with no pointers.
A negative excess is a deficit, and pulls the pixel towards 1. Once no excess can reach a deficit,
the pixels that still can are the ones of the minimum cut with the fewest ones.

Most of the flow is found by over-relaxed diffusion, 32 arcs an instruction: left to converge it
gives the total-variation smoothing of the field, whose sign is the cut. Any flow is a valid start,
so it runs in coarse 16-bit units, and exact push-relabel finishes the little that is left.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inline, kernel
from .simd import WIDE_LANES, aligned, load_wide, prefetch, round_up, store

EDGE = 10_000  # the cost of an unequal pair, so that α counts to four decimals
RIGHT, DOWN = 1, 2  # bits of a pixel's links
UNREACHED = 2**30
_COARSE = 5  # keeps any difference of two excesses within 16 bits
_FIRST_DEMAND = 200
_AHEAD = 8
_WAVEFRONT = 8  # passes that follow one another down the rows while these are in cache


class GridFlow:
    """A flow problem with a blank border of one cell. One instance serves many planes."""

    def __init__(self, height: int, width: int) -> None:
        self.shape = rows, columns = height + 2, width + 2
        self.excess = np.zeros(self.shape, np.int32)
        self.room = np.zeros((4, *self.shape), np.int16)  # east, south, west, north
        self._is_solved = False
        self._half = round_up(columns // 2 + 1, WIDE_LANES)
        # Diffusion and push-relabel take turns with this memory.
        self._scratch = aligned((max(3 * (rows * columns + 1), 5 * rows * self._half),), np.int32)

    def load(self, field: np.ndarray, links: np.ndarray) -> None:
        """`field` is what each pixel gains by being 1; `links` say which pairs are coupled."""
        _load(field, links, self.excess, self.room)
        self._is_solved = False

    def diffuse(self, alpha: float) -> None:
        """Weaker fields settle over longer distances, which takes more and bolder passes."""
        passes = int(np.clip(220 / max(alpha, 0.1) ** 3, 6, min(640, 8 * max(self.shape))))
        boldest = int(np.log2(passes) / 2 + 0.9)
        counts = [max(passes >> 2 * calmer, 1) for calmer in range(boldest)]
        cells = self._scratch.view(np.int16)[: self.shape[0] * 10 * self._half]
        cells = cells.reshape(self.shape[0], 10, self._half)
        _split_columns(self.excess, self.room, cells)
        _diffuse(cells, np.repeat(np.arange(boldest, 0, -1), counts))
        _add_flow(cells, self.excess, self.room)

    def solve(self) -> np.ndarray:
        """Find the cut's ones. After `excess` is lowered, another call searches only the zeros."""
        size = self.excess.size
        distance, queue, active = self._scratch[: 3 * (size + 1)].reshape(3, -1)
        if not self._is_solved:
            distance[:], self._is_solved = UNREACHED, True
        flat = self.excess.reshape(-1), self.room.reshape(4, -1)
        _push_relabel(*flat, self.shape[1], distance, queue.view(np.uint32), active.view(np.uint32))
        return distance[:size].reshape(self.shape)[1:-1, 1:-1] < UNREACHED


@kernel
def _load(field: np.ndarray, links: np.ndarray, excess: np.ndarray, room: np.ndarray) -> None:
    for y in range(field.shape[0]):
        gain, link, cell = field[y], links[y], excess[y + 1, 1:]
        east, west = room[0, y + 1, 1:], room[2, y + 1, 2:]
        south, north = room[1, y + 1, 1:], room[3, y + 2, 1:]
        for x in range(len(gain)):
            cell[x] = -gain[x]
        for x in range(len(gain)):
            east[x] = west[x] = EDGE if link[x] & RIGHT else 0
        for x in range(len(gain)):
            south[x] = north[x] = EDGE if link[x] & DOWN else 0


@kernel
def _split_columns(excess: np.ndarray, room: np.ndarray, cells: np.ndarray) -> None:
    """Even and odd columns apart, so that arcs that share no pixel lie side by side.

    A row of `cells` holds, each as even then odd: excess, flow east, flow south, and the capacity
    east and south.
    """
    limit = np.int32(4 * EDGE)
    for y in range(excess.shape[0]):
        cells[y] = 0
        for odd in range(2):
            row, east, south = excess[y, odd:], room[0, y, odd:], room[1, y, odd:]
            level, across, down = cells[y, odd], cells[y, 6 + odd], cells[y, 8 + odd]
            for x in range((len(row) + 1) // 2):
                level[x] = np.float32(min(max(row[2 * x], -limit), limit)) / np.float32(_COARSE)
                across[x] = EDGE // _COARSE if east[2 * x] else 0
                down[x] = EDGE // _COARSE if south[2 * x] else 0


@inline
def _level_out(cells: np.ndarray, tail: Any, head: Any, arc: int, width: int, shift: int) -> Any:
    """Move all but 2**-shift of the difference: a half levels the two, and more overshoots."""
    old, capacity, gap = load_wide(cells, arc), load_wide(cells, arc + 4 * width), tail - head
    new = max(min(old + gap - ((gap + (1 << (shift - 1))) >> shift), capacity), 0 - capacity)
    store(cells, arc, new)
    return tail - (new - old), head + (new - old)


@kernel
def _diffuse(cells: np.ndarray, shifts: np.ndarray) -> None:
    rows, _, width = cells.shape
    for first in range(0, len(shifts), _WAVEFRONT):
        for front in range(1, rows + _WAVEFRONT):
            for lag in range(max(front - rows + 1, 0), min(_WAVEFRONT, len(shifts) - first, front)):
                shift, start = shifts[first + lag], (front - lag) * 10 * width
                for at in range(start, start + width, WIDE_LANES):
                    above = at - 10 * width
                    even, odd = load_wide(cells, at), load_wide(cells, at + width)
                    even, odd = _level_out(cells, even, odd, at + 2 * width, width, shift)
                    upper = load_wide(cells, above)
                    upper, even = _level_out(cells, upper, even, above + 4 * width, width, shift)
                    store(cells, above, upper)
                    upper = load_wide(cells, above + width)
                    upper, odd = _level_out(cells, upper, odd, above + 5 * width, width, shift)
                    store(cells, above + width, upper)
                    store(cells, at, even)
                    store(cells, at + width, odd)
                for at in range(start, start + width, WIDE_LANES):
                    odd, even = load_wide(cells, at + width), load_wide(cells, at + 1)
                    odd, even = _level_out(cells, odd, even, at + 3 * width, width, shift)
                    store(cells, at + 1, even)
                    store(cells, at + width, odd)


@kernel
def _add_flow(cells: np.ndarray, excess: np.ndarray, room: np.ndarray) -> None:
    columns = excess.shape[1]
    flow = np.empty(2 * cells.shape[2], np.int16)
    for y in range(1, excess.shape[0] - 1):
        for south in range(2):
            even, odd = cells[y, 2 + 2 * south], cells[y, 3 + 2 * south]
            for x in range(len(even)):
                flow[2 * x], flow[2 * x + 1] = even[x] * _COARSE, odd[x] * _COARSE
            tail, head = excess[y], excess[y + south, 1 - south :]
            forward, backward = room[south, y], room[2 + south, y + south, 1 - south :]
            for x in range(columns - 1):
                tail[x] -= flow[x]
                forward[x] -= flow[x]
            for x in range(columns - 1):
                head[x] += flow[x]
                backward[x] += flow[x]


@inline
def _touches_deficit(excess: np.ndarray, room: np.ndarray, at: Any, row: Any) -> Any:
    one = np.uint64(1)
    return (
        ((room[0, at] > 0) & (excess[at + one] < 0))
        | ((room[1, at] > 0) & (excess[at + row] < 0))
        | ((room[2, at] > 0) & (excess[at - one] < 0))
        | ((room[3, at] > 0) & (excess[at - row] < 0))
    )


@kernel
def _push_relabel(
    excess: np.ndarray,
    room: np.ndarray,
    width: int,
    distance: np.ndarray,
    queue: np.ndarray,
    active: np.ndarray,
) -> None:
    """First in, first out, with a fresh breadth-first labelling after each pass's worth of work.

    Queues are written to always and advanced by a condition, as such branches cannot be predicted.
    """
    size, row = len(excess), np.uint64(width)
    steps = np.array([1, width, -1, -width]).astype(np.uint64)
    for at in range(size):
        distance[at] = 0 if excess[at] < 0 else distance[at]
    found = _scan_for_seeds(excess, room, width, distance, queue, active)
    demand = _FIRST_DEMAND
    while True:
        found = _label(excess, room, steps, distance, queue, found, active.view(np.int32), demand)
        demand = min(2 * demand, UNREACHED)  # in the end labels are exact, so that this must stop
        waiting = 0
        for place in range(found - 1, -1, -1):
            active[waiting] = queue[place]
            waiting += excess[queue[place]] > 0
        if not waiting:
            return
        listed = _discharge(excess, room, steps, distance, queue, found, active, waiting)
        for place in range(listed):
            distance[queue[place]] = UNREACHED
        if listed > size // 64:
            found = _scan_for_seeds(excess, room, width, distance, queue, active)
            continue
        # A pixel that has no path to a deficit never gains one, so only these can be seeds.
        found = 0
        for place in range(listed):
            cell = np.uint64(queue[place])
            queue[found] = cell
            found += _touches_deficit(excess, room, cell, row)


@inline
def _scan_for_seeds(
    excess: np.ndarray,
    room: np.ndarray,
    width: int,
    distance: np.ndarray,
    queue: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Queue the unlabelled pixels that touch a deficit."""
    size, row = len(excess), np.uint64(width)
    seeds = scratch.view(np.uint8)[: size + 8]
    seeds[:] = 0
    for offset in range(size - 2 * width):
        cell = np.uint64(offset) + row
        seeds[cell] = (distance[cell] == UNREACHED) & _touches_deficit(excess, room, cell, row)
    found = 0
    for word, eight in enumerate(seeds[: len(seeds) // 8 * 8].view(np.uint64)):
        for at in range(8 * word, 8 * word + 8 if eight else 0):
            queue[found] = at
            found += seeds[at]
    return found


@inline
def _prefetch_around(
    excess: np.ndarray, room: np.ndarray, distance: np.ndarray, cell: Any, row: int
) -> None:
    """Searches hop about the grid, but their queues tell where they go next."""
    at, size = np.int64(cell), len(excess)
    for place in (at - row, at, at + row):
        prefetch(distance, place)
    prefetch(excess, at)
    for place in (at, size + at - row, 2 * size + at, 3 * size + at + row):
        prefetch(room, place)


@inline
def _label(
    excess: np.ndarray,
    room: np.ndarray,
    steps: np.ndarray,
    distance: np.ndarray,
    queue: np.ndarray,
    found: int,
    unmet: np.ndarray,
    demand: int,
) -> int:
    """Search outwards from the deficits, along each path until its excess meets `demand`.

    Going further would stir far more excess than the deficits can take. A search that meets no
    excess is complete.
    """
    for place in range(found):
        distance[queue[place]], unmet[place] = 1, demand
    place = 0
    while place < found:
        cell = np.uint64(queue[np.uint64(place)])
        ahead = queue[np.uint64(min(place + _AHEAD, found - 1))]
        _prefetch_around(excess, room, distance, ahead, np.int64(steps[1]))
        rest = unmet[np.uint64(place)] - excess[cell]
        place += 1
        if rest <= 0:
            continue
        further = distance[cell] + 1
        for way in range(4):
            other = cell + steps[way]
            known = distance[other]
            fresh = (known == UNREACHED) & (room[way ^ 2, other] > 0)
            queue[np.uint64(found)], unmet[np.uint64(found)] = other, rest
            found += fresh
            distance[other] = further if fresh else known
    return found


@inline
def _discharge(
    excess: np.ndarray,
    room: np.ndarray,
    steps: np.ndarray,
    distance: np.ndarray,
    queue: np.ndarray,
    listed: int,
    active: np.ndarray,
    tail: int,
) -> int:
    """Push downhill from the ring of active pixels; deficits that fill up join `queue`."""
    head, ring = 0, len(active)
    for _ in range(listed):
        if head == tail:
            break
        cell = np.uint64(active[np.uint64(head)])
        head = head + 1 if head + 1 < ring else 0
        ahead = np.int64(active[np.uint64(min(head + _AHEAD, ring - 1))])
        _prefetch_around(excess, room, distance, ahead, np.int64(steps[1]))
        prefetch(excess, ahead - np.int64(steps[1]))
        prefetch(excess, ahead + np.int64(steps[1]))
        prefetch(room, len(excess) + ahead)
        prefetch(room, 3 * len(excess) + ahead)
        left, height, lowest = excess[cell], distance[cell], UNREACHED
        for way in range(4):
            other = cell + steps[way]
            space, there, held = room[way, cell], distance[other], excess[other]
            amount = min(left, space) if there < height else 0
            room[way, cell] = space - amount
            room[way ^ 2, other] += amount
            excess[other] = held + amount
            left -= amount
            active[np.uint64(tail)] = other
            tail += (held <= 0) & (held + amount > 0)
            tail = tail if tail < ring else 0
            queue[np.uint64(listed)] = other
            listed += (held < 0) & (held + amount >= 0)
            lowest = min(lowest, there if space > amount else UNREACHED)
        excess[cell] = left
        if left > 0 and lowest < UNREACHED:
            distance[cell] = lowest + 1
            active[np.uint64(tail)] = cell
            tail = tail + 1 if tail + 1 < ring else 0
    return listed
