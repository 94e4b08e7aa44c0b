"""Geman and Reynolds' two solvers.

Images are flat, with a blank margin wide enough for every stencil. Lattice sites without a value,
data pixels without data and cliques that lack a site are 0 in their masks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import borrowing, inline, kernel
from .random import derive, fraction
from .simd import (
    LANES,
    absolute,
    convert,
    exp,
    item,
    lane_numbers,
    load,
    multiply_add,
    splat,
    sqrt,
    store,
    total,
    where,
)

RADIUS = 5  # grey levels around each centre of the truncated support
STRIDE = 4 * LANES  # flat images are a multiple of this long


class Stencils(NamedTuple):
    """Stencil i is Σ weight · image[at + offset] over the entries ends[i] to ends[i + 1]."""

    ends: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray


@inline
def _apply(stencils: Stencils, index: int, sign: int, source: np.ndarray, at: int) -> Any:
    """Four vectors at once. A `sign` of -1 applies the transpose."""
    a = b = c = d = splat(np.float32(0))
    for tap in range(stencils.ends[index], stencils.ends[index + 1]):
        place, weight = at + sign * item(stencils.offsets, tap), item(stencils.weights, tap)
        a = multiply_add(load(source, place), weight, a)
        b = multiply_add(load(source, place + LANES), weight, b)
        c = multiply_add(load(source, place + 2 * LANES), weight, c)
        d = multiply_add(load(source, place + 3 * LANES), weight, d)
    return a, b, c, d


@kernel
def filter_image(
    stencils: Stencils,
    index: int,
    sign: int,
    source: np.ndarray,
    factors: np.ndarray,
    result: np.ndarray,
    margin: int,
    add: bool,
) -> None:
    """result = (or +=) factors · stencil(source); empty `factors` are ones."""
    for at in range(margin, len(source) - margin, STRIDE):
        values = _apply(stencils, index, sign, source, at)
        for part in range(4):
            place = at + part * LANES
            value = values[part] * load(factors, place) if len(factors) else values[part]
            store(result, place, value + load(result, place) if add else value)


@inline
def _blur(
    blur: Stencils,
    sign: int,
    source: np.ndarray,
    factors: np.ndarray,
    result: np.ndarray,
    spare: np.ndarray,
    margin: int,
) -> None:
    """A separable blur is two stencils, one after the other."""
    if len(blur.ends) > 2:
        filter_image(blur, 1, sign, source, factors[:0], spare, margin, False)
        source = spare
    filter_image(blur, 0, sign, source, factors, result, margin, False)


@inline
def _add_prior(
    cliques: Stencils,
    bonds: np.ndarray,
    source: np.ndarray,
    result: np.ndarray,
    spare: np.ndarray,
    margin: int,
) -> None:
    for kind in range(len(bonds)):
        filter_image(cliques, kind, 1, source, bonds[kind], spare, margin, False)
        filter_image(cliques, kind, -1, spare, spare[:0], result, margin, True)


@inline
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    result = 0.0
    for start in range(0, len(one), STRIDE):
        part = splat(np.float32(0))
        for at in range(start, start + STRIDE, LANES):
            part = multiply_add(load(one, at), load(other, at), part)
        result += total(part)
    return result


@kernel
def minimise_dual(
    image: np.ndarray,
    data: np.ndarray,
    trust: np.ndarray,
    curvature: np.ndarray,
    blur: Stencils,
    cliques: Stencils,
    present: np.ndarray,
    delta: float,
    stages: np.ndarray,
    steps: int,
    work: np.ndarray,
    margin: int,
) -> None:
    """Alternate the best bonds for the image with conjugate-gradient steps for those bonds.

    `trust` is λ on the data and `curvature` its sum under the squared PSF. Each stage is how
    concave the potential is (0 is total variation), how far its corner at 0 is rounded, and a
    factor on the prior.
    """
    residual = work[0]
    direction = work[1]
    pushed = work[2]
    easing = work[3]
    spare = work[4]
    blurred = work[5]
    bonds, nothing = work[6:], spare[:0]
    squares = Stencils(cliques.ends, cliques.offsets, cliques.weights**2)
    for concavity, rounding, stiffness in stages:
        easing[:] = curvature
        for kind in range(len(bonds)):
            filter_image(cliques, kind, 1, image, nothing, spare, margin, False)
            for at in range(0, len(image), LANES):
                u = load(spare, at) * (1 / delta)
                u = sqrt(u * u + rounding**2)
                rise = u * concavity + 1.0
                store(
                    bonds[kind],
                    at,
                    load(present[kind], at) * (0.5 * stiffness / delta**2) / (u * rise * rise),
                )
            filter_image(squares, kind, -1, bonds[kind], nothing, easing, margin, True)
        _blur(blur, 1, image, nothing, blurred, spare, margin)
        for at in range(0, len(image), LANES):
            store(blurred, at, (load(blurred, at) - load(data, at)) * load(trust, at))
            store(easing, at, where(load(easing, at) > 0.0, 1.0 / load(easing, at), 0.0))
        _blur(blur, -1, blurred, nothing, residual, spare, margin)
        _add_prior(cliques, bonds, image, residual, spare, margin)
        for at in range(0, len(image), LANES):
            store(direction, at, load(residual, at) * load(easing, at))
        size = _dot(residual, direction)
        for _ in range(steps):
            _blur(blur, 1, direction, trust, blurred, spare, margin)
            _blur(blur, -1, blurred, nothing, pushed, spare, margin)
            _add_prior(cliques, bonds, direction, pushed, spare, margin)
            bend = _dot(direction, pushed)
            if not (size > 1e-20 and bend > 0):
                break
            for at in range(0, len(image), LANES):
                store(image, at, multiply_add(load(direction, at), -size / bend, load(image, at)))
                rest = multiply_add(load(pushed, at), -size / bend, load(residual, at))
                store(residual, at, rest)
                store(pushed, at, rest * load(easing, at))
            size, last = _dot(residual, pushed), size
            for at in range(0, len(image), LANES):
                store(
                    direction, at, multiply_add(load(direction, at), size / last, load(pushed, at))
                )


class Site(NamedTuple):
    """What annealing needs to know at every site."""

    image: np.ndarray
    residual: np.ndarray  # the data less the blurred image, where there are data
    data: np.ndarray
    valid: np.ndarray
    active: np.ndarray
    curvature: np.ndarray  # the squared PSF summed over the data
    present: np.ndarray  # (clique type, site)
    spans: np.ndarray  # where each vector of the PSF's rows falls, from a site
    psf: np.ndarray  # (span, lane)
    cliques: Stencils
    weight: float  # λ
    delta: float


@borrowing
def _survey(site: Site, at: int, terms: np.ndarray) -> tuple[int, float]:
    """A site's cliques as rows of (difference, the site's weight in it); and the data's pull."""
    cliques, count = site.cliques, 0
    for kind in range(len(site.present)):
        taps = range(cliques.ends[kind], cliques.ends[kind + 1])
        for own in taps:
            corner = at - item(cliques.offsets, own)
            difference = np.float32(0)
            for tap in taps:
                difference += item(cliques.weights, tap) * item(
                    site.image, corner + item(cliques.offsets, tap)
                )
            terms[count, 0], terms[count, 1] = difference, item(cliques.weights, own)
            count += item(site.present, kind * len(site.image) + corner) != 0
    pull = splat(np.float32(0))
    for span in range(len(site.spans)):
        pull = multiply_add(
            load(site.residual, at + item(site.spans, span)), load(site.psf, span * LANES), pull
        )
    return count, total(pull)


@borrowing
def _energies(site: Site, at: int, terms: np.ndarray, count: int, pull: float, moves: Any) -> Any:
    """The energy after each move of one site, up to a constant."""
    energy = (moves * item(site.curvature, at) - 2 * pull) * moves * site.weight
    for term in range(count):
        energy -= site.delta / (
            absolute(multiply_add(moves, terms[term, 1], terms[term, 0])) + site.delta
        )
    return energy


@borrowing
def _draw_move(
    site: Site,
    at: int,
    width: int,
    temperature: float,
    chance: float,
    terms: np.ndarray,
    centres: np.ndarray,
    held: np.ndarray,
) -> float:
    """Gibbs sampling on the levels near the site's own, its four neighbours' and the data's."""
    count, pull = _survey(site, at, terms)
    here, steps = item(site.image, at), convert(lane_numbers() - RADIUS, np.float32)
    used, least = 0, splat(np.float32(np.inf))
    for source, step in enumerate((0, 1, -1, width, -width, 0)):
        known = item(site.valid, at) if source == 5 else item(site.active, at + step)
        centre = (
            np.rint(item(site.data, at)) if source == 5 else item(site.image, at + step)
        ) - here
        for earlier in range(used):
            known *= centres[earlier] != centre
        if known:
            moves, fresh = steps + centre, steps <= RADIUS
            for earlier in range(used):
                fresh &= absolute(moves - centres[earlier]) > RADIUS
            energy = where(fresh, _energies(site, at, terms, count, pull, moves), np.inf)
            store(held, used * LANES, energy)
            centres[used], least, used = centre, min(energy, least), used + 1
    store(held, 6 * LANES, least)
    lowest, running = np.inf, 0.0
    for lane in range(LANES):
        lowest = min(lowest, held[6 * LANES + lane])
    for group in range(used):
        energy = load(held, group * LANES)
        weights = where(energy < np.inf, exp((lowest - energy) * (1 / temperature)), 0.0)
        store(held, group * LANES, weights)
        running += total(weights)
    mark = chance * running
    for place in range(used * LANES):
        mark -= held[place]
        if mark < 0:
            return centres[place // LANES] + place % LANES - RADIUS
    return 0.0


@kernel
def anneal_blocks(
    site: Site,
    width: int,
    temperatures: np.ndarray,
    key: int,
    turns: np.ndarray,
    side: int,
    frame: np.ndarray,
    origin: int,
) -> None:
    """Sweep each block once at each temperature. `origin` is the frame's first site."""
    terms = np.empty((len(site.cliques.offsets) + 1, 2), np.float32)
    centres, held = np.empty(6, np.float32), np.empty(7 * LANES, np.float32)
    for turn in turns:
        for top in range(turn[0], turn[2], 2 * side):
            for left in range(turn[1], turn[3], 2 * side):
                columns = max(left, frame[1]), min(left + side, frame[3])
                for sweep, temperature in enumerate(temperatures):
                    for y in range(max(top, frame[0]), min(top + side, frame[2])):
                        row = origin + (y - frame[0]) * width - frame[1]
                        row_key = derive(derive(key, sweep), y)
                        _sweep_row(
                            site, row, columns, width, temperature, row_key, terms, centres, held
                        )


@borrowing
def _sweep_row(
    site: Site,
    row: int,
    columns: tuple[int, int],
    width: int,
    temperature: float,
    key: Any,
    terms: np.ndarray,
    centres: np.ndarray,
    held: np.ndarray,
) -> None:
    for x in range(columns[0], columns[1]):
        if item(site.active, row + x):
            chance = fraction(derive(key, x))
            _move(
                site,
                row + x,
                _draw_move(site, row + x, width, temperature, chance, terms, centres, held),
            )


@borrowing
def _move(site: Site, at: int, move: float) -> None:
    if move:
        site.image[at] += move
        for span in range(len(site.spans)):
            place = at + item(site.spans, span)
            spread = load(site.psf, span * LANES) * load(site.valid, place)
            store(site.residual, place, multiply_add(spread, -move, load(site.residual, place)))
