"""Medians of small neighbourhoods, a vector of pixels at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .blocking import NATIVE
from .jit import kernel
from .simd import Vector, store


def median(image: np.ndarray, side: int, *, centre: bool = True) -> np.ndarray:
    """Take medians over squares of `side` in (..., y, x), mirrored at the edges."""
    reach, (height, width) = side // 2, image.shape[-2:]
    planes = image.reshape(-1, height, width).astype(np.float32, copy=False)
    padded = np.pad(planes, ((0, 0), (reach, reach), (reach, reach + NATIVE)), "reflect")
    offsets = np.add.outer(np.arange(side) * padded.shape[2], np.arange(side)).ravel()
    offsets = offsets if centre else np.delete(offsets, len(offsets) // 2)
    result = np.empty(image.size + NATIVE, np.float32)
    _medians(np.ascontiguousarray(padded), height, width, tuple(offsets.tolist()), result)
    return result[: image.size].reshape(image.shape)


def _sorting_network(count: int) -> list[tuple[int, int]]:
    """Batcher's merge exchange: pairs to put in order, one after another."""
    pairs, top = [], 1 << (count - 1).bit_length() - 1
    for p in (top >> shift for shift in range(top.bit_length())):
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(count - d) if i & p == r]
            d, q, r = q - p, q >> 1, p
    return pairs


@intrinsic
def _middle_pair(typing: Any, image: Any, start: Any, offsets: Any) -> Any:
    """Of the vectors at `offsets` from `start`, lane by lane. For an odd count it is one, twice.

    The network is written out, so the compiler keeps it in registers and drops what is not needed.
    """
    vector, count = Vector(image.dtype, NATIVE), len(offsets)
    pair = types.UniTuple(vector, 2)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(
            context.make_array(image)(context, builder, values[0]).data, [values[1]]
        )
        pointer = context.get_value_type(vector).as_pointer()
        held = [
            builder.load(builder.bitcast(builder.gep(first, [offset]), pointer), align=1)
            for offset in cgutils.unpack_tuple(builder, values[2])
        ]
        for i, j in _sorting_network(count):
            a, b = held[i], held[j]
            held[i], held[j] = (builder.select(builder.fcmp_ordered(x, a, b), a, b) for x in "<>")
        return context.make_tuple(builder, pair, [held[(count - 1) // 2], held[count // 2]])

    return pair(image, types.intp, offsets), build


@kernel
def _medians(
    padded: np.ndarray, height: int, width: int, offsets: tuple[int, ...], result: np.ndarray
) -> None:
    for row in range(len(padded) * height):
        start = (row // height * padded.shape[1] + row % height) * padded.shape[2]
        for x in range(0, width, NATIVE):
            low, high = _middle_pair(padded, start + x, offsets)
            store(result, row * width + x, low if len(offsets) % 2 else (low + high) * 0.5)
