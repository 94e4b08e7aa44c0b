"""Swendsen-Wang and Wolff moves inside blocks whose surroundings stand still.

Equal neighbours are bonded with chance 1 - exp(-β_P). A cluster bonded to a pixel outside its block
keeps its label; any other draws one from the likelihood of its own pixels.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .energies import Posterior, data_cost
from .jit import borrowing, inline, kernel
from .random import derive, fraction
from .simd import LANES, load, splat, store

WOLFF = 1  # the other kind of move, 0, is Swendsen and Wang's
PIXELS_PER_WOLFF_STEP = 8  # fixed beforehand: stopping by pixels visited would bias the chain
NO_DATA = -1


@borrowing
def _grow(
    labels: np.ndarray,
    width: int,
    inside: np.ndarray,
    marks: np.ndarray,
    mark: int,
    members: np.ndarray,
    bond: float,
    key: Any,
    stop_if_held: bool,
) -> tuple[int, bool]:
    """Grow the cluster of `members[0]`. Give its size, and whether it is bonded to the border."""
    label, size, held = labels[members[0]], 1, False
    marks[members[0]] = mark
    # Depth first, from the far end of `members`: a large cluster then meets the border soon.
    waiting = len(members) - 1
    members[waiting] = members[0]
    while waiting < len(members) and not (held and stop_if_held):
        pixel = members[waiting]
        waiting += 1
        for way, step in enumerate((1, -1, width, -width)):
            other = pixel + step
            if (
                labels[other] == label
                and marks[other] != mark
                and fraction(derive(key, 4 * pixel + way)) < bond
            ):
                if inside[other]:
                    marks[other] = mark
                    waiting -= 1
                    members[size] = members[waiting] = other
                    size += 1
                else:
                    held = True
    return size, held


@borrowing
def _draw_label(
    model: Posterior,
    levels: np.ndarray,
    count: int,
    observed: np.ndarray,
    members: np.ndarray,
    chance: float,
    costs: np.ndarray,
) -> int:
    for at in range(0, count, LANES):
        level, cost = load(levels, at), splat(np.float32(0))
        for pixel in members:
            cost += data_cost(model, level, splat(observed[pixel]))
        store(costs, at, cost)
    least, running = np.inf, 0.0
    for index in range(count):
        least = min(least, costs[index])
    for index in range(count):
        running += np.exp(least - costs[index])
        costs[index] = running
    drawn = 0
    while drawn < count - 1 and costs[drawn] < chance * running:
        drawn += 1
    return drawn


@inline
def _sweep_block(
    labels: np.ndarray,
    observed: np.ndarray,
    levels: np.ndarray,
    model: Posterior,
    sampler: int,
    key: int,
    sweeps: int,
    first_counted: int,
    counts: np.ndarray,
    counted_from: tuple[int, int],
) -> None:
    """Sweep the inside of `labels`, whose border stands still, and count the levels after each.

    `counts` is (level, y, x), with its corner at `counted_from` in `labels`.
    """
    (height, width), count = labels.shape, len(levels)
    flat, seen = labels.copy().reshape(-1), observed.copy().reshape(-1)
    inside = np.zeros((height, width), np.bool_)
    # Arrays are copied in loops, as assigning one to a slice takes numba long to compile.
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            inside[y, x] = labels[y, x] != NO_DATA
    free = np.flatnonzero(inside)
    padded, costs = np.ones(count + LANES, np.float32), np.empty(count + LANES, np.float32)
    for index in range(count):
        padded[index] = levels[index]
    marks, members = np.zeros(len(flat), np.int64), np.empty(2 * len(flat), np.int64)
    bond, mark, is_wolff = -np.expm1(-model.beta), 0, sampler == WOLFF
    for sweep in range(sweeps):
        sweep_key = derive(key, sweep)
        mark += 1
        for step in range(-(-len(free) // PIXELS_PER_WOLFF_STEP) if is_wolff else len(free)):
            step_key = derive(sweep_key, step)
            members[0] = free[int(fraction(step_key) * len(free)) if is_wolff else step]
            mark += is_wolff
            if marks[members[0]] == mark:
                continue
            size, held = _grow(
                flat, width, inside.reshape(-1), marks, mark, members, bond, step_key, is_wolff
            )
            if not held:
                chance = fraction(derive(step_key, 4 * len(flat)))
                label = _draw_label(model, padded, count, seen, members[:size], chance, costs)
                for member in range(size):
                    flat[members[member]] = label
        if sweep >= first_counted:
            top, left = counted_from
            for y in range(max(top, 1), min(top + counts.shape[1], height - 1)):
                for x in range(max(left, 1), min(left + counts.shape[2], width - 1)):
                    counts[max(flat[y * width + x], 0), y - top, x - left] += 1
    for y in range(height):
        for x in range(width):
            labels[y, x] = flat[y * width + x]


@kernel
def sweep_blocks(
    labels: np.ndarray,
    observed: np.ndarray,
    levels: np.ndarray,
    model: Posterior,
    sampler: int,
    key: int,
    sweeps: int,
    first_counted: int,
    counts: np.ndarray,
    turns: np.ndarray,
    side: int,
    frame: np.ndarray,
    bounds: np.ndarray,
    core: np.ndarray,
) -> None:
    """Give each block of each turn its sweeps. `labels` cover `frame`, and `counts` the `core`."""
    for turn in turns:
        for y in range(turn[0], turn[2], 2 * side):
            for x in range(turn[1], turn[3], 2 * side):
                top, left = max(y, bounds[0]) - 1, max(x, bounds[1]) - 1
                bottom, right = min(y + side, bounds[2]) + 1, min(x + side, bounds[3]) + 1
                if bottom - top > 2 and right - left > 2:
                    rows = slice(top - frame[0], bottom - frame[0])
                    columns = slice(left - frame[1], right - frame[1])
                    _sweep_block(
                        labels[rows, columns], observed[rows, columns], levels, model, sampler,
                        derive(derive(key, y), x), sweeps, first_counted, counts,
                        (core[0] - top, core[1] - left),
                    )  # fmt: skip
