"""Single-site updates, a colour at a time.

An image is held as four planes, one for each parity of row and column, so that the pixels of a
colour lie side by side. NaN marks pixels without data and the planes' border. Random numbers are
keyed by sweep, row and column in the whole raster.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .energies import Posterior, data_cost, likeness, local_energy
from .jit import inline, kernel
from .random import derive, normals, uniforms
from .simd import (
    LANES,
    absolute,
    convert,
    exp,
    gather,
    lane_numbers,
    load,
    splat,
    store,
    total,
    where,
)

GREEDY, METROPOLIS, GIBBS = range(3)
ENERGY_UNIT = 2.0**-16  # energies are added as whole numbers of this, so the order cannot matter


@inline
def _in_units(energy: Any) -> Any:
    return convert(max(min(energy, 1e6), -1e6) * (1 / ENERGY_UNIT), np.int64)


@inline
def _place(planes: np.ndarray, y: int, x: int) -> int:
    """Give the flat index of the pixel at (y, x), counted from the corner of the window."""
    plane = 2 * (y & 1) + (x & 1)
    return (plane * planes.shape[1] + (y >> 1) + 1) * planes.shape[2] + (x >> 1) + LANES


@inline
def _extent(turn: np.ndarray, frame: np.ndarray) -> tuple[int, int, int, int]:
    """A turn within the window, from its corner; the first column starts a whole vector."""
    top, left = turn[0] - frame[0], turn[1] - frame[1]
    bottom, right = min(turn[2], frame[2]) - frame[0], min(turn[3], frame[3]) - frame[1]
    return max(top, top & 1), max(left, 0) // (2 * LANES) * (2 * LANES) + (left & 1), bottom, right


@inline
def _four_around(planes: np.ndarray, y: int, x: int) -> Any:
    return (
        load(planes, _place(planes, y - 1, x)), load(planes, _place(planes, y + 1, x)),
        load(planes, _place(planes, y, x - 1)), load(planes, _place(planes, y, x + 1)),
    )  # fmt: skip


@inline
def _draw_from_all(
    model: Posterior, levels: np.ndarray, seen: Any, around: Any, chance: Any, held: np.ndarray
) -> Any:
    """The index of a level drawn from the conditional law, with the level and its energy."""
    least = splat(np.float32(np.inf))
    for index in range(len(levels)):
        energy = local_energy(model, splat(levels[index]), seen, around)
        store(held, 2 * index * LANES, energy)
        least = min(energy, least)
    running = splat(np.float32(0))
    for index in range(len(levels)):
        running += exp(least - load(held, 2 * index * LANES))
        store(held, (2 * index + 1) * LANES, running)
    mark, drawn = chance * running, splat(np.int32(0))
    level, energy = splat(levels[0]), load(held, 0)
    for index in range(1, len(levels)):
        passed = load(held, (2 * index - 1) * LANES) < mark
        drawn, level = where(passed, index, drawn), where(passed, levels[index], level)
        energy = where(passed, load(held, 2 * index * LANES), energy)
    return drawn, level, energy


@kernel
def sweep_labels(
    state: np.ndarray,
    indices: np.ndarray,
    observed: np.ndarray,
    levels: np.ndarray,
    model: Posterior,
    sampler: int,
    key: int,
    turns: np.ndarray,
    frame: np.ndarray,
    core: np.ndarray,
) -> int:
    """One sweep. Returns the change of energy that the moves of the `core` window made."""
    count, changes = len(levels), splat(np.int64(0))
    held = np.empty(2 * count * LANES, np.float32)
    for turn in turns:
        top, left, bottom, right = _extent(turn, frame)
        for y in range(top, bottom, 2):
            row_key = derive(key, y + frame[0])
            first_key, second_key = derive(row_key, 0), derive(row_key, 1)
            in_core = core[0] <= y + frame[0] < core[2]
            for x in range(left, right, 2 * LANES):
                at, columns = _place(state, y, x), lane_numbers() * 2 + (x + frame[1])
                old, seen, around = load(state, at), load(observed, at), _four_around(state, y, x)
                chance = uniforms(first_key, columns)
                before = local_energy(model, old, seen, around)
                accepted = seen == seen
                if sampler == GIBBS:
                    drawn, new, after = _draw_from_all(model, levels, seen, around, chance, held)
                else:
                    drawn = min(convert(chance * count, np.int32), count - 1)
                    new, second = gather(levels, drawn), uniforms(second_key, columns)
                    if (
                        sampler == GREEDY
                    ):  # among many levels, a neighbour's is the one worth trying
                        for side, (down, across) in enumerate(((-1, 0), (1, 0), (0, -1), (0, 1))):
                            borrow = (convert(second * 8, np.int32) == side) & (
                                around[side] == around[side]
                            )
                            theirs = load(indices, _place(state, y + down, x + across))
                            new = where(borrow, around[side], new)
                            drawn = where(borrow, convert(theirs, np.int32), drawn)
                    after = local_energy(model, new, seen, around)
                    accepted &= (
                        after < before if sampler == GREEDY else second < exp(before - after)
                    )
                store(state, at, where(accepted, new, old))
                store(indices, at, where(accepted, convert(drawn, np.uint8), load(indices, at)))
                if in_core:
                    counted = accepted & (columns >= core[1]) & (columns < core[3])
                    changes += _in_units(where(counted, after - before, 0.0))
    return total(changes)


@kernel
def label_energy(
    state: np.ndarray, observed: np.ndarray, model: Posterior, frame: np.ndarray, core: np.ndarray
) -> int:
    """Sum the energy of the core's pixels and their pairs below and right; equal pairs cost 0."""
    energy = splat(np.int64(0))
    for y in range(core[0] - frame[0], core[2] - frame[0]):
        for odd in range(2):
            for x in range(odd, core[3] - frame[1], 2 * LANES):
                at, columns = _place(state, y, x), lane_numbers() * 2 + (x + frame[1])
                level, seen, around = load(state, at), load(observed, at), _four_around(state, y, x)
                cost = data_cost(model, level, seen)
                for other in (around[1], around[3]):
                    cost += (
                        where(other == other, 1.0 - likeness(model, level, other), 0.0) * model.beta
                    )
                counted = (seen == seen) & (columns >= core[1]) & (columns < core[3])
                energy += _in_units(where(counted, cost, 0.0))
    return total(energy)


@kernel
def levels_of(
    indices: np.ndarray, observed: np.ndarray, levels: np.ndarray, state: np.ndarray
) -> np.ndarray:
    for at in range(0, indices.size, LANES):
        seen, level = load(observed, at), gather(levels, convert(load(indices, at), np.int32))
        store(state, at, where(seen == seen, level, seen))
    return state


@kernel
def tally(indices: np.ndarray, corner: np.ndarray, counts: np.ndarray) -> None:
    """Count the levels into (level, plane, y, x), which starts at `corner` of each plane."""
    levels, planes, rows, columns = counts.shape
    for plane in range(planes):
        for y in range(rows):
            present = indices[plane, corner[0] + y, corner[1] :]
            if levels > 8:
                for x in range(columns):
                    counts[present[x], plane, y, x] += 1
                continue
            for level in range(
                levels
            ):  # comparing with a few levels vectorises; scattering does not
                row, own = counts[level, plane, y], np.uint8(level)
                for x in range(columns):
                    row[x] += present[x] == own


class Annealer(NamedTuple):
    """Algorithm A's settings, in units of the noise's σ."""

    spread: float  # of the Gaussian generator; 0 draws evenly from `low` to `high` instead
    low: float
    high: float
    width: float
    depth: float


@inline
def _closeness(value: Any, other: Any, width: float) -> Any:
    """The triangular well, times its width. NaN fails the comparison, and so counts as 0."""
    return max(width - absolute(value - other), 0.0)


@kernel
def sweep_values(
    state: np.ndarray,
    observed: np.ndarray,
    model: Annealer,
    temperature: float,
    key: int,
    turns: np.ndarray,
    frame: np.ndarray,
) -> None:
    """One sweep of Algorithm A: accept with chance exp(ΔU₀ - ΔU/T)."""
    unbias = 0.5 / model.spread**2 if model.spread else 0.0
    fidelity, slope = 0.5 / temperature - unbias, model.depth / model.width / temperature
    for turn in turns:
        top, left, bottom, right = _extent(turn, frame)
        for y in range(top, bottom, 2):
            row_key = derive(key, y + frame[0])
            keys = derive(row_key, 0), derive(row_key, 1), derive(row_key, 2)
            for x in range(left, right, 2 * LANES):
                at, columns = _place(state, y, x), lane_numbers() * 2 + (x + frame[1])
                old, seen = load(state, at), load(observed, at)
                if model.spread:
                    new = seen + normals(keys[0], keys[1], columns) * model.spread
                else:
                    new = uniforms(keys[0], columns) * (model.high - model.low) + model.low
                closer = splat(np.float32(0))
                for down in range(-1, 2):
                    for across in range(-1, 2):
                        if down or across:
                            other = load(state, _place(state, y + down, x + across))
                            closer += _closeness(new, other, model.width) - _closeness(
                                old, other, model.width
                            )
                farther = (new - seen) * (new - seen) - (old - seen) * (old - seen)
                accepted = uniforms(keys[2], columns) < exp(closer * slope - farther * fidelity)
                store(state, at, where(accepted & (seen == seen), new, old))
