"""Blocks of sums that stay in the registers of the CPU that is compiled for.

A block that is too large is spilled to memory at every step, and one that is too small waits for
its own additions. Its size decides only how many sums run side by side, never the order within
one, so it changes no result and no stored table.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .simd import call_llvm, loader, splatter, spread

# AVX-512 has room for 512 floats, where AVX2 and NEON have room for 128.
_IS_WIDE = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
NATIVE = 16 if _IS_WIDE else 8  # the lanes of a vector, where many are needed at once
BATCH = 8 if _IS_WIDE else 6  # the sums that are held, if each has 16 lanes

load_native, splat_native = loader(NATIVE), splatter(NATIVE)


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.load(
        builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    )


@intrinsic
def copies(typing: Any, value: Any) -> Any:
    """A tuple of BATCH."""
    batch = types.UniTuple(value, BATCH)
    return batch(value), lambda context, builder, _, x: context.make_tuple(
        builder, batch, [x[0]] * BATCH
    )


@intrinsic
def batch_at(typing: Any, array: Any, start: Any) -> Any:
    """BATCH elements in a row, as a tuple."""
    batch = types.UniTuple(array.dtype, BATCH)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = (builder.add(values[1], values[1].type(at)) for at in range(BATCH))
        found = [_element(context, builder, array, values[0], index) for index in indices]
        return context.make_tuple(builder, batch, found)

    return batch(array, types.intp), build


@intrinsic
def add_products(typing: Any, sums: Any, vector: Any, array: Any, places: Any, step: Any) -> Any:
    """For tuples of any length: sums[i] + vector · array.flat[places[i] + step]."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        results = []
        for total, place in zip(
            *(cgutils.unpack_tuple(builder, values[at]) for at in (0, 3)), strict=True
        ):
            factor = _element(context, builder, array, values[2], builder.add(place, values[4]))
            factor = spread(context, builder, factor, array.dtype, vector)
            results.append(call_llvm(builder, "fmuladd", [values[1], factor, total]))
        return context.make_tuple(builder, sums, results)

    return sums(sums, vector, array, types.UniTuple(types.intp, len(sums)), types.intp), build
