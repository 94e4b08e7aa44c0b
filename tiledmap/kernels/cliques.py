"""A Gaussian mixture over cliques: choosing each clique's component, and filtering with it.

A clique is read in place, as `offsets` from its first sample in a flat image. Each result is a
fixed sequence of operations on that clique's samples, and overlaps are added in raster order, so no
value depends on where the image was cut.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inline, kernel
from .simd import LANES, convert, item, load, multiply_add, splat, store, where

GROUP = 8  # rows of a matrix, or cliques, whose sums are kept in registers together
RUN = 2 * LANES  # cliques that are scored together
_STRIP = 2048  # cliques, about, that are sorted by component together


@inline
def _spread_eight(values: np.ndarray, at: int) -> Any:
    return (
        splat(item(values, at)), splat(item(values, at + 1)),
        splat(item(values, at + 2)), splat(item(values, at + 3)),
        splat(item(values, at + 4)), splat(item(values, at + 5)),
        splat(item(values, at + 6)), splat(item(values, at + 7)),
    )  # fmt: skip


@inline
def _add_products(sums: Any, factors: Any, vector: Any) -> Any:
    return (
        multiply_add(vector, factors[0], sums[0]), multiply_add(vector, factors[1], sums[1]),
        multiply_add(vector, factors[2], sums[2]), multiply_add(vector, factors[3], sums[3]),
        multiply_add(vector, factors[4], sums[4]), multiply_add(vector, factors[5], sums[5]),
        multiply_add(vector, factors[6], sums[6]), multiply_add(vector, factors[7], sums[7]),
    )  # fmt: skip


@inline
def _eight_rows(
    matrix: np.ndarray, at: int, count: int, source: np.ndarray, start: int, offsets: np.ndarray
) -> Any:
    """Eight affine functions of a run of cliques: constants first, then a row for each input."""
    first = second = _spread_eight(matrix, at)
    for index in range(count):
        factors = _spread_eight(matrix, at + GROUP * (index + 1))
        place = start + item(offsets, index)
        first = _add_products(first, factors, load(source, place))
        second = _add_products(second, factors, load(source, place + LANES))
    return first, second


@inline
def _add_squares(total: Any, x: Any) -> Any:
    one = multiply_add(x[0], x[0], multiply_add(x[1], x[1], multiply_add(x[2], x[2], x[3] * x[3])))
    two = multiply_add(x[4], x[4], multiply_add(x[5], x[5], multiply_add(x[6], x[6], x[7] * x[7])))
    return total + (one + two)


@inline
def _store_eight(target: np.ndarray, at: int, step: int, x: Any) -> None:
    for index in range(GROUP):
        store(target, at + index * step, x[index])


@inline
def _aligned(size: int) -> np.ndarray:
    space = np.zeros(size + LANES, np.float32)
    return space[(64 - np.int64(space.ctypes.data % 64)) % 64 // 4 :]


@kernel
def distances(
    image: np.ndarray,
    start: int,
    count: int,
    offsets: np.ndarray,
    basis: np.ndarray,
    leading: np.ndarray,
    trailing: np.ndarray,
    result: np.ndarray,
) -> None:
    """Squared Mahalanobis distances of `count` cliques in a row, as (component, clique).

    Cliques are turned onto the scene's principal axes by `basis`. On the leading axes a component
    whitens with a triangular matrix; on the rest its covariance is taken to be diagonal.
    """
    blocks, size, stride = basis.shape[0], len(offsets), result.shape[1]
    axes, components = blocks * GROUP, leading.shape[0]
    full = leading.shape[1] * GROUP
    turned, rows = _aligned(axes * RUN), np.arange(axes) * RUN
    for run in range(0, count, RUN):
        for block in range(blocks):
            first, second = _eight_rows(
                basis, block * (size + 1) * GROUP, size, image, start + run, offsets
            )
            if block * GROUP >= full:
                first, second = _squares(first), _squares(second)
            _store_eight(turned, block * GROUP * RUN, RUN, first)
            _store_eight(turned, block * GROUP * RUN + LANES, RUN, second)
        for block in range(components // GROUP):
            at = block * (axes - full + 1) * GROUP
            first, second = _eight_rows(trailing, at, axes - full, turned, full * RUN, rows)
            _store_eight(result, block * GROUP * stride + run, stride, first)
            _store_eight(result, block * GROUP * stride + run + LANES, stride, second)
        for component in range(components):
            place = component * stride + run
            one, two = load(result, place), load(result, place + LANES)
            for block in range(full // GROUP):
                at = (component * (full // GROUP) + block) * (full + 1) * GROUP
                first, second = _eight_rows(leading, at, (block + 1) * GROUP, turned, 0, rows)
                one, two = _add_squares(one, first), _add_squares(two, second)
            store(result, place, one)
            store(result, place + LANES, two)


@inline
def _squares(x: Any) -> Any:
    return (
        x[0] * x[0], x[1] * x[1], x[2] * x[2], x[3] * x[3],
        x[4] * x[4], x[5] * x[5], x[6] * x[6], x[7] * x[7],
    )  # fmt: skip


@kernel
def choose(
    image: np.ndarray,
    offsets: np.ndarray,
    basis: np.ndarray,
    leading: np.ndarray,
    trailing: np.ndarray,
    penalties: np.ndarray,
    choices: np.ndarray,
) -> None:
    """The likeliest component of every clique."""
    rows, columns = choices.shape
    found = _aligned(len(penalties) * columns)[: len(penalties) * columns].reshape(-1, columns)
    for y in range(rows):
        distances(image, y * image.shape[2], columns, offsets, basis, leading, trailing, found)
        for x in range(0, columns, LANES):
            best, winner = splat(np.float32(np.inf)), splat(np.int32(0))
            for component in range(len(penalties)):
                cost = load(found, component * columns + x) + penalties[component]
                winner = where(cost < best, component, winner)
                best = min(cost, best)
            store(choices, y * columns + x, convert(winner, np.uint8))


@kernel
def accumulate(
    image: np.ndarray,
    offsets: np.ndarray,
    choices: np.ndarray,
    factors: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    limit: float,
    means: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Over the cliques that hold each sample, sum the affine maps and the weights, times `factors`.

    `means` gets the quotient, held within ±`limit`, and `totals` the weights unless it is empty.
    Sums gather in a ring of rows with the bands interleaved, so that a clique's row is one or two
    vectors, its *spans*. `maps` is (component, span, constant and then each sample, lane).
    """
    components, count, size = maps.shape[0], maps.shape[1], len(offsets)
    bands, width, depth = len(image), factors.shape[1], image.shape[1] - len(choices) + 1
    length, across = (image.shape[2] * bands // LANES + 2) * LANES, count // depth
    ring_sums, ring_totals = _aligned(depth * length), _aligned(depth * length)
    spans = np.empty(count, np.int64)
    strip = max(_STRIP // width, 1)
    outputs = _aligned((strip * width + 1) * count * LANES)
    capacity = strip * width + GROUP
    starts = np.empty((components, capacity), np.int64)
    slots = np.empty((components, capacity), np.int64)
    for top in range(0, choices.shape[0], strip):
        rows = range(top, min(top + strip, choices.shape[0]))
        members = np.zeros(components, np.int64)
        for y in rows:
            for x in range(width):
                component = choices[y, x]
                starts[component, members[component]] = y * image.shape[2] + x
                slots[component, members[component]] = ((y - top) * width + x) * count * LANES
                members[component] += 1
        for component in range(components):
            own, last = starts[component], members[component]
            own[last : last + GROUP] = 0  # fill the last group, and send it to a spare slot
            slots[component, last : last + GROUP] = strip * width * count * LANES
            for span in range(count):
                at = (component * count + span) * (size + 1) * LANES
                for first in range(0, last, GROUP):
                    results = _map_eight(image, offsets, own, first, maps, at)
                    for index in range(GROUP):
                        store(
                            outputs, slots[component, first + index] + span * LANES, results[index]
                        )
        for y in rows:
            for span in range(count):
                spans[span] = (y + span // across) % depth * length + span % across * LANES
            for x in range(width):
                factor, own_weights = factors[y, x], choices[y, x] * count * LANES
                slot = ((y - top) * width + x) * count * LANES
                for span in range(count):
                    at = x * bands + item(spans, span)
                    _add(ring_sums, at, load(outputs, slot + span * LANES), factor)
                    _add(ring_totals, at, load(weights, own_weights + span * LANES), factor)
            for done in range(y, y + (1 if y + 1 < len(choices) else depth)):
                start = done % depth * length
                for at in range(start, start + length, LANES):
                    mean = load(ring_sums, at) / load(ring_totals, at)
                    store(ring_sums, at, max(min(mean, limit), -limit))
                _hand_over(ring_sums, start, length, means, done)
                _hand_over(ring_totals, start, length, totals, done)


@inline
def _add(target: np.ndarray, at: int, vector: Any, factor: float) -> None:
    store(target, at, multiply_add(vector, factor, load(target, at)))


@inline
def _hand_over(ring: np.ndarray, start: int, length: int, planes: np.ndarray, y: int) -> None:
    """Move a finished row out of the ring, and leave zeros."""
    for band in range(len(planes)):
        row = planes[band, y]
        for x in range(len(row)):
            row[x] = item(ring, start + x * len(planes) + band)
    ring[start : start + length] = 0


@inline
def _map_eight(
    image: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    first: int,
    maps: np.ndarray,
    at: int,
) -> Any:
    a, b, c, d = starts[first], starts[first + 1], starts[first + 2], starts[first + 3]
    e, f, g, h = starts[first + 4], starts[first + 5], starts[first + 6], starts[first + 7]
    constant = load(maps, at)
    sums = (constant, constant, constant, constant, constant, constant, constant, constant)
    for index in range(len(offsets)):
        step = item(offsets, index)
        samples = (
            item(image, a + step), item(image, b + step), item(image, c + step),
            item(image, d + step), item(image, e + step), item(image, f + step),
            item(image, g + step), item(image, h + step),
        )  # fmt: skip
        sums = _add_products(sums, samples, load(maps, at + (index + 1) * LANES))
    return sums
