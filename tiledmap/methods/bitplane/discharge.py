"""Exact cuts of any size, by exchanging boundary flow between tiles.

This is Shekhovtsov and Hlavac's augmented-path region discharge. A pixel's *level* is the number
of tile borders between it and a deficit. Black and white tiles take turns: each fills its own
deficits, then sends its excess to neighbours of level 0, 1, 2 and so on. Levels only rise. When a
turn changes nothing, the pixels that have a level are the ones of the cut.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ...engine.job import Job
from ...engine.layer import Layer
from ...geometry import Tile, Window
from ...kernels.diffusion import EDGE
from ...kernels.gridflow import GridFlow
from .problem import SIDES, Knowledge, Plane, Problem

CUT_OFF = 2**30  # the level of a pixel with no path to a deficit
_LEVEL = 4  # the state's planes are the flow out to the east, south, west and north, then the level
_STEPS = ((0, 1), (1, 0), (0, -1), (-1, 0))
_INSIDE = np.s_[1:-1, 1:-1]


def discharge(job: Job, known: Knowledge, plane: Plane, tiles: list[Tile]) -> tuple[Layer, int]:
    """Cut a plane over `tiles`. Give the pixels that are 1, and the number of turns taken."""
    colours = [[tile for tile in tiles if (tile.row + tile.column) % 2 == odd] for odd in (0, 1)]
    states: list[Layer | None] = [None, None]
    levels: list[set[int]] = [{0}, {0}]
    changed: set[tuple[int, int]] = set()
    for turn in count():
        colour, old = turn % 2, states[turn % 2]
        # No path jumps a level, so everything above an empty one is cut off.
        gap = next(level for level in count() if level not in levels[0] | levels[1])
        all_must_run = turn < 2 or max(levels[1 - colour], default=0) > gap
        stirred = None if all_must_run else frozenset(changed)
        new = job.layer(5, np.int32, overlap=1, tiles=colours[colour])
        task = _Turn(known, plane, old, states[1 - colour], new, gap, stirred)
        results = job.run(f"exchanging flow in plane {plane.number}", task, colours[colour])
        job.retire(old)
        states[colour] = new
        levels[colour] = {level for _, held in results for level in held}
        by_tile = zip(colours[colour], results, strict=True)
        changed = {tile[:2] for tile, (moved, _) in by_tile if moved}
        if turn and not changed:
            break
    answer = job.layer(1, np.uint8, tiles=tiles)
    job.run("exchanging flow", partial(_read_cut, states, answer), tiles)
    job.retire(*states)
    return answer, turn + 1


def _read_cut(states: list[Any], answer: Layer, tile: Tile) -> None:
    state = states[(tile.row + tile.column) % 2].read(tile.window)
    answer.write(tile, state[_LEVEL:] < CUT_OFF)


@dataclass(frozen=True)
class _Turn:
    known: Knowledge
    plane: Plane
    own: Layer | None
    neighbours: Layer | None
    target: Layer
    gap: int
    stirred: frozenset[tuple[int, int]] | None  # the tiles that changed last turn; None for all

    def __call__(self, tile: Tile) -> tuple[bool, list[int]]:
        """Whether anything changed that a neighbour can see, and the levels in the tile."""
        old = None if self.own is None else self.own.read(tile.window)
        around = {(tile.row + down, tile.column + across) for down, across in _STEPS}
        idle = old is not None and self.stirred is not None and not around & self.stirred
        new = old if idle and old is not None else self._discharge(tile, old)
        self.target.write(tile, new)
        changed = old is None or any(
            not np.array_equal(old[layer][side], new[layer][side])
            for way, side in enumerate(SIDES)
            for layer in (way, _LEVEL)
        )
        held = np.bincount(new[_LEVEL][new[_LEVEL] < CUT_OFF])
        return changed, np.flatnonzero(held).tolist()

    def _discharge(self, tile: Tile, old: np.ndarray | None) -> np.ndarray:
        problem = self.known.read(tile.window).pose(self.plane)
        flow = GridFlow(*tile.window.shape)
        flow.load(problem.field, problem.links)
        capacity, excess = flow.room[:, 1:-1, 1:-1].copy(), flow.excess[_INSIDE]
        borders = [self._border(tile.window, problem, way) for way in range(4)]
        sent, beyond = zip(*borders, strict=True)
        if old is None:
            flow.load(problem.field, problem.links, self.plane.alpha / EDGE)
        else:
            inner = old[:4] * (capacity > 0)
            flow.room[:, 1:-1, 1:-1] -= inner.astype(np.int16)
            excess -= inner.sum(axis=0, dtype=np.int32)
        for side, amount in zip(SIDES, sent, strict=True):
            excess[side] -= amount
        levels = _send_downhill(flow, sent, beyond)
        state = np.concatenate([capacity - flow.room[:, 1:-1, 1:-1], levels[None]])
        for way, side in enumerate(SIDES):
            state[way][side] = sent[way]
        return state

    def _border(self, window: Window, problem: Problem, way: int) -> tuple[np.ndarray, np.ndarray]:
        """The flow out across one side, and the levels beyond it, as the neighbour left them."""
        linked = problem.outward[way]
        if self.neighbours is None or not linked.any():
            return np.zeros(len(linked), np.int32), np.where(linked, 0, CUT_OFF)
        top, left, bottom, right = window
        strips = (
            Window(top, right, bottom, right + 1),
            Window(bottom, left, bottom + 1, right),
            Window(top, left - 1, bottom, left),
            Window(top - 1, left, top, right),
        )
        state = self.neighbours.read(strips[way]).reshape(5, -1)
        reachable = linked & (state[_LEVEL] < self.gap)
        return -state[way ^ 2], np.where(reachable, state[_LEVEL], CUT_OFF)


def _send_downhill(flow: GridFlow, sent: Any, beyond: Any) -> np.ndarray:
    """Open the border's arcs level by level, each as a deficit of the room left on it."""
    excess = flow.excess[_INSIDE]
    levels = np.where(flow.solve(), 0, CUT_OFF).astype(np.int32)
    opened = [np.zeros_like(amount) for amount in sent]
    outer_levels = sorted({*np.concatenate(beyond).tolist()} - {CUT_OFF})
    for level in outer_levels:
        any_opened = False
        for way, side in enumerate(SIDES):
            room = (EDGE - sent[way]) * ((beyond[way] == level) & (levels[side] == CUT_OFF))
            excess[side] -= room
            opened[way] += room
            any_opened |= room.any()
        if any_opened:
            levels[flow.solve() & (levels == CUT_OFF)] = level + 1
    # A pixel with an arc open was no deficit itself, so what it lacks is room that went unused.
    # A corner's arc to the lower level was full before its other one opened.
    for level in reversed(outer_levels):
        for way, side in enumerate(SIDES):
            room = opened[way] * (beyond[way] == level)
            unused = np.clip(-excess[side], 0, room)
            excess[side] += unused
            sent[way][:] += room - unused
    return levels
