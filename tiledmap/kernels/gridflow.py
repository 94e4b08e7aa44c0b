"""Minimum cuts on the 4-neighbour pixel grid, in integers.

Each pixel's node holds its excess, its distance from a deficit and the room left on its four arcs:
16 bytes side by side, with no pointers, as searches hop about the grid and pay for each cache line.
A negative excess is a deficit, and pulls the pixel towards 1. Once no excess can reach a deficit,
the pixels that still can are the ones of the minimum cut with the fewest ones.

Diffusion finds most of the flow, and exact push-relabel finishes the little that is left. Queues
are written to always and advanced by a condition, as such branches cannot be predicted.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .diffusion import COARSE, EDGE, NO_ARC, cells_shape, diffuse, fill_cells
from .jit import borrowing, kernel
from .simd import aligned, prefetch

UNREACHED = 2**30
_NODE = np.dtype([("excess", np.int32), ("distance", np.int32), ("room", np.int16, 4)])
_FIRST_DEMAND = 200
_AHEAD = 8
_DEFICIT, _UNLABELLED, _MISLABELLED = 16, 32, 64  # a node's traits, above a bit for each open arc


class GridFlow:
    """A flow problem with a blank border of one node. One instance serves many planes."""

    def __init__(self, height: int, width: int) -> None:
        self.shape = height + 2, width + 2
        self._nodes = nodes = aligned(self.shape, _NODE)
        self.excess = nodes["excess"]
        self.room = np.moveaxis(nodes["room"], 2, 0)  # east, south, west, north
        nodes["distance"][[0, -1]] = nodes["distance"][:, [0, -1]] = UNREACHED
        # Diffusion and push-relabel take turns with this memory.
        shape, places = cells_shape(height, width), nodes.size + 1
        scratch = aligned((max(4 * places, int(np.prod(shape))),), np.int16)
        self._cells = scratch[: np.prod(shape)].reshape(shape)
        self._queues = scratch[: 4 * places].view(np.uint32).reshape(2, -1)

    def load(self, field: np.ndarray, links: np.ndarray, alpha: float | None = None) -> None:
        """`field` is what each pixel gains by being 1; `links` say which pairs are coupled.

        Given `alpha`, the field's usual strength in edges, it starts from a diffused flow.
        """
        fill_cells(field, links, self._cells)
        if alpha is not None:
            diffuse(self._cells, alpha)
        _fill_nodes(field, self._cells, self._nodes.view(np.int32))

    def solve(self) -> np.ndarray:
        """Find the cut's ones. After `excess` is lowered, another call searches only the zeros."""
        nodes, (queue, active) = self._nodes.reshape(-1), self._queues
        ones, traits = np.empty(self.shape, bool), active.view(np.uint8)[: nodes.size]
        _survey(nodes.view(np.int32), traits, ones.reshape(-1))
        seeds = _find_seeds(nodes, self.shape[1], traits, queue)
        _push_relabel(nodes, self.shape[1], queue, seeds, active, ones.reshape(-1))
        return ones[1:-1, 1:-1]


@borrowing
def _flow_and_rooms(coarse: Any) -> Any:
    """An arc's flow, and the room that it leaves forwards and backwards."""
    flow = np.int32(0 if coarse == NO_ARC else coarse * COARSE)
    capacity = np.int32(0 if coarse == NO_ARC else EDGE)
    return flow, np.int32(capacity - flow), np.int32(capacity + flow)


@kernel
def _fill_nodes(field: np.ndarray, cells: np.ndarray, words: np.ndarray) -> None:
    """Whole words of the nodes are written, which lets the loop be vectorised."""
    for y in range(len(field)):
        gain, row, runs = field[y], words[y + 1, 4:], cells[y + 1].reshape(-1)
        south, east, west = cells[y + 1, 0], cells[y + 1, 1], runs[cells.shape[2] - 1 :]
        north = cells[y, 0]
        for x in range(len(gain)):
            to_east, east_room, _ = _flow_and_rooms(east[x])
            to_south, south_room, _ = _flow_and_rooms(south[x])
            from_west, _, west_room = _flow_and_rooms(west[x])
            from_north, _, north_room = _flow_and_rooms(north[x])
            excess = np.int32(from_west + from_north - to_east - to_south - gain[x])
            row[4 * x] = excess
            row[4 * x + 1] = 0 if excess < 0 else UNREACHED
            row[4 * x + 2] = east_room | south_room << 16
            row[4 * x + 3] = west_room | north_room << 16


@kernel
def _survey(words: np.ndarray, traits: np.ndarray, ones: np.ndarray) -> None:
    """Note each node's traits, and whether it is known to reach a deficit."""
    for at in range(len(traits)):
        excess, distance = words[4 * at], words[4 * at + 1]
        onward, back = words[4 * at + 2], words[4 * at + 3]
        arcs = (onward & 0xFFFF != 0) | (onward > 0xFFFF) << 1
        arcs |= (back & 0xFFFF != 0) << 2 | (back > 0xFFFF) << 3
        unlabelled = (excess >= 0) & ((distance == 0) | (distance == UNREACHED))
        mislabelled = (excess < 0) != (distance == 0)  # the caller has changed the excess
        state = (excess < 0) * _DEFICIT | unlabelled * _UNLABELLED | mislabelled * _MISLABELLED
        traits[at], ones[at] = arcs | state, not unlabelled


@kernel
def _find_seeds(nodes: np.ndarray, width: int, traits: np.ndarray, queue: np.ndarray) -> int:
    """Queue the unlabelled pixels that touch a deficit, and give deficits alone the distance 0."""
    found, marks = 0, np.zeros(width + 7, np.uint8)
    eights = marks[: len(marks) // 8 * 8].view(np.uint64)
    for start in range(width, len(nodes) - width, width):
        own, east, west = traits[start:], traits[start + 1 :], traits[start - 1 :]
        south, north = traits[start + width :], traits[start - width :]
        for x in range(width):
            lacking = (east[x] & _DEFICIT) >> 4 | (south[x] & _DEFICIT) >> 3
            lacking |= (west[x] & _DEFICIT) >> 2 | (north[x] & _DEFICIT) >> 1
            is_seed = (own[x] & lacking != 0) & (own[x] & _UNLABELLED != 0)
            marks[x] = is_seed | own[x] & _MISLABELLED
        for word in range(len(eights)):
            for x in range(8 * word, 8 * word + 8 if eights[word] else 0):
                if marks[x] & _MISLABELLED:
                    nodes[start + x].distance = 0 if own[x] & _DEFICIT else UNREACHED
                queue[found] = start + x
                found += marks[x] & 1
    return found


@kernel
def _push_relabel(
    nodes: np.ndarray,
    width: int,
    queue: np.ndarray,
    seeds: int,
    active: np.ndarray,
    ones: np.ndarray,
) -> None:
    """Rounds of a breadth-first labelling, a wave down the labels, and local pushes."""
    row, demand, unmet = np.uint64(width), _FIRST_DEMAND, active.view(np.int32)
    while True:
        found, met_excess = _label(nodes, row, queue, seeds, unmet, demand)
        if not met_excess:
            break
        demand = min(demand * 7 // 5, UNREACHED)  # in the end labels are exact, so this must stop
        listed, waiting = _send_wave(nodes, row, queue, found, active)
        listed = _discharge(nodes, row, queue, listed, active, waiting, 2 * found)
        # An arc into a deficit never gains room, so new seeds are old ones or filled deficits.
        old_seeds, seeds = seeds, 0
        for place in range(listed):
            at = np.uint64(queue[place])
            nodes[at].distance = UNREACHED
            if not old_seeds <= place < found:
                ones[at], queue[seeds] = False, at
                seeds += _touches_deficit(nodes, at, row)
    for place in range(found):
        ones[queue[place]] = True


@borrowing
def _beside(at: Any, way: Any, row: Any) -> Any:
    step = row if way & 1 else np.uint64(1)
    return at - step if way & 2 else at + step


@borrowing
def _touches_deficit(nodes: np.ndarray, at: Any, row: Any) -> bool:
    touches = False
    for way in range(4):
        touches |= (nodes[at].room[way] > 0) & (nodes[_beside(at, way, row)].excess < 0)
    return touches


@borrowing
def _prefetch_around(nodes: np.ndarray, at: Any, row: Any) -> None:
    """Searches hop about the grid, but their queues tell where they go next."""
    prefetch(nodes, at - row)
    prefetch(nodes, at)
    prefetch(nodes, at + row)


@borrowing
def _push(node: Any, other: Any, way: Any, amount: Any) -> Any:
    """Give the excess that `other` had."""
    held = other.excess
    node.room[way] -= amount
    other.room[way ^ 2] += amount
    other.excess = held + amount
    return held


@borrowing
def _label(
    nodes: np.ndarray, row: Any, queue: np.ndarray, found: int, unmet: np.ndarray, demand: int
) -> tuple[int, bool]:
    """Search outwards from the deficits, along each path until its excess meets `demand`.

    Going further would stir far more excess than the deficits can take. A search that meets no
    excess is complete.
    """
    for place in range(found):
        nodes[queue[place]].distance, unmet[place] = 1, demand
    place, met_excess = 0, False
    while place < found:
        at = np.uint64(queue[np.uint64(place)])
        _prefetch_around(nodes, queue[np.uint64(min(place + _AHEAD, found - 1))], row)
        rest = unmet[np.uint64(place)] - nodes[at].excess
        met_excess |= nodes[at].excess > 0
        place += 1
        if rest <= 0:
            continue
        further = nodes[at].distance + 1
        for way in range(4):
            beside = _beside(at, way, row)
            other = nodes[beside]
            fresh = (other.distance == UNREACHED) & (other.room[way ^ 2] > 0)
            other.distance -= fresh * (UNREACHED - further)
            queue[np.uint64(found)], unmet[np.uint64(found)] = beside, rest
            found += fresh
    return found, met_excess


@borrowing
def _send_wave(
    nodes: np.ndarray, row: Any, queue: np.ndarray, found: int, active: np.ndarray
) -> tuple[int, int]:
    """Push downhill from the farthest pixel to the nearest, so that excess merges on its way.

    Deficits that fill up join `queue`, and pixels left with excess `active`. Give both lengths.
    """
    listed, waiting = found, 0
    for place in range(found - 1, -1, -1):
        at = np.uint64(queue[np.uint64(place)])
        _prefetch_around(nodes, queue[np.uint64(max(place - _AHEAD, 0))], row)
        node = nodes[at]
        left, height = node.excess, node.distance
        if left == 0:
            continue
        for way in range(4):
            beside = _beside(at, way, row)
            amount = min(left, node.room[way]) * (nodes[beside].distance < height)
            held = _push(node, nodes[beside], way, amount)
            left -= amount
            queue[np.uint64(listed)] = beside
            listed += (held < 0) & (held + amount >= 0)
        node.excess, active[np.uint64(waiting)] = left, at
        waiting += left > 0
    for place in range(found, listed):
        active[waiting] = queue[place]
        waiting += nodes[queue[place]].excess > 0
    return listed, waiting


@borrowing
def _discharge(
    nodes: np.ndarray,
    row: Any,
    queue: np.ndarray,
    listed: int,
    active: np.ndarray,
    tail: int,
    pushes: int,
) -> int:
    """Each pixel of the ring `active` in turn rises above its lowest neighbour and pushes to it."""
    head, ring = 0, len(active)
    for _ in range(pushes):
        if head == tail:
            break
        at = np.uint64(active[np.uint64(head)])
        head = head + 1 if head + 1 < ring else 0
        _prefetch_around(nodes, active[np.uint64(min(head + _AHEAD, ring - 1))], row)
        node, lowest = nodes[at], 4 * UNREACHED
        for way in range(4):
            height = nodes[_beside(at, way, row)].distance | (node.room[way] == 0) * UNREACHED
            lowest = min(lowest, 4 * height + way)
        if lowest == 4 * UNREACHED:
            continue
        way, left = lowest & 3, node.excess
        beside, amount = _beside(at, way, row), min(left, node.room[way])
        held = _push(node, nodes[beside], way, amount)
        node.excess, node.distance = left - amount, (lowest >> 2) + 1
        queue[np.uint64(listed)] = beside
        listed += (held < 0) & (held + amount >= 0)
        active[np.uint64(tail)] = beside
        tail += (held <= 0) & (held + amount > 0)
        tail = tail if tail < ring else 0
        active[np.uint64(tail)] = at
        tail += left > amount
        tail = tail if tail < ring else 0
    return listed
