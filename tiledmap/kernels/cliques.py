"""A Gaussian mixture over cliques: choosing each clique's component, and filtering with it.

A clique is read in place, as `offsets` from its `start` in a flat image. Each result is a fixed
sequence of operations on that clique's samples, and overlaps are added in raster order, so no value
depends on where the image was cut.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .blocking import BATCH, NATIVE, add_products, batch_at, copies, load_native, splat_native
from .jit import borrowing, inline, kernel
from .simd import LANES, aligned_floats, item, load, multiply_add, put, store, where

GROUP = 4  # rows of a matrix whose sums are kept in registers together
# Cliques that are scored together. They are three vectors and not one long one, which LLVM would
# take apart in every turn of a loop, as its length is no power of two.
RUN = 3 * NATIVE
CHANCE_STEP = 67  # how far apart the components read their random numbers
_STRIP = 2048  # cliques that are sorted by component together


@borrowing
def _load_run(source: np.ndarray, row: int) -> Any:
    at = row * RUN
    return (
        load_native(source, at),
        load_native(source, at + NATIVE),
        load_native(source, at + 2 * NATIVE),
    )


@borrowing
def _store_run(target: np.ndarray, row: int, run: Any) -> None:
    for part in range(3):
        store(target, row * RUN + part * NATIVE, run[part])


@borrowing
def _constant(matrix: np.ndarray, at: int) -> Any:
    vector = splat_native(item(matrix, at))
    return vector, vector, vector


@borrowing
def _plus_product(sums: Any, left: Any, right: Any) -> Any:
    return (
        multiply_add(left[0], right[0], sums[0]),
        multiply_add(left[1], right[1], sums[1]),
        multiply_add(left[2], right[2], sums[2]),
    )


@borrowing
def _four_rows(matrix: np.ndarray, at: int, count: int, source: np.ndarray, start: int) -> Any:
    """Four affine functions of a run of cliques: constants first, then a row for each input."""
    a, b = _constant(matrix, at), _constant(matrix, at + 1)
    c, d = _constant(matrix, at + 2), _constant(matrix, at + 3)
    for index in range(count):
        inputs, row = _load_run(source, start + index), at + GROUP * (index + 1)
        a = _plus_product(a, inputs, _constant(matrix, row))
        b = _plus_product(b, inputs, _constant(matrix, row + 1))
        c = _plus_product(c, inputs, _constant(matrix, row + 2))
        d = _plus_product(d, inputs, _constant(matrix, row + 3))
    return a, b, c, d


@borrowing
def _store_rows(target: np.ndarray, row: int, runs: Any, squared: bool) -> None:
    for index in range(GROUP):
        x = runs[index]
        _store_run(target, row + index, (x[0] * x[0], x[1] * x[1], x[2] * x[2]) if squared else x)


@kernel
def choose(
    image: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    basis: np.ndarray,
    leading: np.ndarray,
    trailing: np.ndarray,
    chance: np.ndarray,
) -> np.ndarray:
    """The cheapest component of each clique, after `chance` is added unless that is empty.

    Cliques are turned onto the scene's principal axes by `basis`. On the leading axes a component
    whitens with a triangular matrix; on the rest its covariance is taken to be diagonal.
    """
    size, axes, blocks = len(offsets), len(basis) * GROUP, leading.shape[1]
    full, choices = blocks * GROUP, np.empty(len(starts), np.uint8)
    samples, turned = aligned_floats(size * RUN), aligned_floats(axes * RUN)
    costs, winners = aligned_floats(len(trailing) * GROUP * RUN), aligned_floats(RUN)
    for run in range(0, len(starts), RUN):
        count = min(RUN, len(starts) - run)
        for lane in range(count):
            start = starts[run + lane]
            for index in range(size):
                put(samples, index * RUN + lane, item(image, start + item(offsets, index)))
        for block in range(len(basis)):
            x = _four_rows(basis, block * (size + 1) * GROUP, size, samples, 0)
            _store_rows(turned, block * GROUP, x, block >= blocks)
        for block in range(len(trailing)):
            x = _four_rows(trailing, block * (axes - full + 1) * GROUP, axes - full, turned, full)
            _store_rows(costs, block * GROUP, x, False)
        for component in range(len(leading)):
            for block in range(blocks):
                at = (component * blocks + block) * (full + 1) * GROUP
                a, b, c, d = _four_rows(leading, at, (block + 1) * GROUP, turned, 0)
                cost = _plus_product(_plus_product(_load_run(costs, component), a, a), b, b)
                _store_run(costs, component, _plus_product(_plus_product(cost, c, c), d, d))
        for part in range(0, RUN, NATIVE):
            best, winner = splat_native(np.float32(np.inf)), splat_native(np.float32(0))
            for component in range(len(leading)):
                cost = load_native(costs, component * RUN + part)
                if len(chance):
                    cost += load_native(chance, run + part + component * CHANCE_STEP)
                winner = where(cost < best, component, winner)
                best = min(cost, best)
            store(winners, part, winner)
        for lane in range(count):
            choices[run + lane] = winners[lane]
    return choices


@kernel
def accumulate(
    image: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    choices: np.ndarray,
    trust: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    limit: float,
    means: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Average the affine maps of the cliques that hold each sample. `starts` must ascend.

    `means` gets the average, held within ±`limit`, and `totals` its weights unless it is empty.
    Sums gather in a ring of rows with the bands interleaved, so that a clique's row is one or two
    vectors, its *spans*. `maps` is (component, vector, constant and then each sample, lane), and
    `weights` (component, row, lane), with 0 past a row's end. `trust` multiplies them, if given.
    """
    bands, height, width = image.shape
    depth, across, output = weights.shape[1], weights.shape[2] // LANES, maps.shape[1] * LANES
    row_size, length = len(offsets) // depth, (width * bands // LANES + 2) * LANES
    sums, sum_weights = aligned_floats(depth * length), aligned_floats(depth * length)
    outputs = aligned_floats((_STRIP + 2) * output)
    members = np.empty((2, len(maps), _STRIP + BATCH), np.int64)
    y, rows = 0, np.arange(depth) * length
    for first in range(0, len(starts), _STRIP):
        last = min(first + _STRIP, len(starts))
        _map_strip(image, starts[first:last], offsets, choices[first:last], maps, members, outputs)
        for clique in range(first, last):
            while starts[clique] >= (y + 1) * width:
                _finish_row(sums, sum_weights, rows, length, limit, means, totals, y)
                y += 1
            x, slot = (starts[clique] - y * width) * bands, (clique - first) * output
            factor = trust[clique] if len(trust) else np.float32(1)
            own = choices[clique] * depth * across * LANES
            for span in range(0, across * LANES, LANES):
                for row in range(depth):
                    weight = load(weights, own + row * across * LANES + span) * factor
                    at, values = item(rows, row) + x + span, slot + row * row_size + span
                    store(sums, at, multiply_add(load(outputs, values), weight, load(sums, at)))
                    store(sum_weights, at, load(sum_weights, at) + weight)
    for rest in range(y, height):
        _finish_row(sums, sum_weights, rows, length, limit, means, totals, rest)


@inline
def _map_strip(
    image: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    choices: np.ndarray,
    maps: np.ndarray,
    members: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Cliques of one component are mapped together, so that they share its matrix."""
    vectors, size, counts = maps.shape[1], len(offsets), np.zeros(len(maps), np.int64)
    places, slots, room = members[0], members[1], members.shape[2]
    for clique in range(len(starts)):
        at = choices[clique] * room + counts[choices[clique]]
        put(places, at, starts[clique])
        put(slots, at, clique * vectors * LANES)
        counts[choices[clique]] += 1
    for component in range(len(maps)):
        end = component * room + counts[component]
        for spare in range(end, end + BATCH):  # fill the last batch, and send it to a spare slot
            put(places, spare, 0)
            put(slots, spare, _STRIP * vectors * LANES)
        for first in range(component * room, end, BATCH):
            batch = batch_at(places, first)
            for vector in range(vectors):
                at = (component * vectors + vector) * (size + 1) * LANES
                sums = copies(load(maps, at))
                for index in range(size):
                    column = load(maps, at + (index + 1) * LANES)
                    sums = add_products(sums, column, image, batch, item(offsets, index))
                for index in range(BATCH):
                    store(outputs, item(slots, first + index) + vector * LANES, sums[index])


@borrowing
def _finish_row(
    sums: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    length: int,
    limit: float,
    means: np.ndarray,
    totals: np.ndarray,
    y: int,
) -> None:
    """Move the top row out of the ring, and make it the bottom one."""
    start = rows[0]
    for at in range(start, start + length, LANES):
        store(sums, at, max(min(load(sums, at) / load(weights, at), limit), -limit))
    _hand_over(sums, start, length, means, y)
    _hand_over(weights, start, length, totals, y)
    for row in range(len(rows)):
        rows[row] = (start + (row + 1) * length) % (len(rows) * length)


@borrowing
def _hand_over(ring: np.ndarray, start: int, length: int, planes: np.ndarray, y: int) -> None:
    bands, height, width = planes.shape
    for band in range(bands):
        for x in range(width):
            put(planes, (band * height + y) * width + x, item(ring, start + x * bands + band))
    for at in range(start, start + length):
        put(ring, at, 0)
