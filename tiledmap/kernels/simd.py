"""Explicit vectors for numba.

The compiler's own vectoriser gives up on register-blocked and masked loops, and treats the tail of
a loop differently from its body. Here every lane runs the same instructions wherever it lies, so a
pixel's value cannot depend on the shape of its tile. LLVM splits the vectors to fit the CPU.

Vectors take the usual arithmetic, bit and comparison operators; a scalar operand is converted to
the vector's type. Indices count elements from the start of a C-contiguous array of any shape, and
are not checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import borrowing, inline

LANES = 16
WIDE_LANES = 32
ROWS = 4  # of LANES pixels each, in a tall vector
TALL_LANES = ROWS * LANES
_OVERHANG = 192  # bytes that the last vectors may reach past the end of an array
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _kind(vector: Vector) -> int:
    """0 for floats, 1 for signed and 2 for unsigned lanes: the order of the tables below."""
    if isinstance(vector.dtype, types.Float):
        return 0
    return 1 if getattr(vector.dtype, "signed", False) else 2


def spread(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    shape = context.get_value_type(vector)
    value = context.cast(builder, value, given, vector.dtype)
    first = builder.insert_element(shape(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.lanes)(None))


def _common(*operands: Any) -> Vector | None:
    vectors = {operand for operand in operands if isinstance(operand, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _operands(context: Any, builder: Any, values: Any, given: Any) -> tuple[Vector, list[Any]]:
    vector = _common(*given)
    assert vector is not None
    pairs = zip(values, given, strict=True)
    return vector, [spread(context, builder, value, kind, vector) for value, kind in pairs]


def call_llvm(builder: Any, name: str, values: list[Any]) -> Any:
    shape = values[0].type
    signature = ir.FunctionType(shape, [shape] * len(values))
    full_name = f"llvm.{name}.v{shape.count}{shape.element.intrinsic_name}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, full_name), values
    )


def _define(function: Any, build: Callable[..., Any], *, comparison: bool = False) -> None:
    def result(left: Any, right: Any) -> Vector | None:
        vector = _common(left, right)
        return Vector(types.boolean, vector.lanes) if vector and comparison else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, (left, right) = _operands(context, builder, values, signature.args)
        return build(builder, _kind(vector), left, right)

    type_callable(function)(lambda context: result)
    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *pair)(lower)


def _instruction(*names: str) -> Callable[..., Any]:
    return lambda builder, kind, left, right: getattr(builder, names[kind])(left, right)


def _comparison(symbol: str) -> Callable[..., Any]:
    names = ("fcmp_ordered", "icmp_signed", "icmp_unsigned")
    return lambda builder, kind, left, right: getattr(builder, names[kind])(symbol, left, right)


def _extreme(symbol: str) -> Callable[..., Any]:
    compare = _comparison(symbol)
    return lambda builder, kind, a, b: builder.select(compare(builder, kind, a, b), a, b)


for _name, _instructions in {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "truediv": ("fdiv", "", ""),
    "and": ("", "and_", "and_"),
    "or": ("", "or_", "or_"),
    "xor": ("", "xor", "xor"),
    "lshift": ("", "shl", "shl"),
    "rshift": ("", "ashr", "lshr"),
}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, f"__{_prefix}{_name}__"), _instruction(*_instructions))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define(getattr(operator, _name), _comparison(_symbol), comparison=True)
_define(min, _extreme("<"))
_define(max, _extreme(">"))


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


def loader(lanes: int) -> Any:
    @intrinsic
    def load_lanes(typing: Any, array: Any, index: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, vector), align=1)

        return (vector(array, index), build) if array.layout == "C" else None

    return load_lanes


load = loader(LANES)
load_wide = loader(WIDE_LANES)
load_tall = loader(TALL_LANES)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=1)

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.void(array, index, vector), build) if fits else None


@intrinsic
def _joined(typing: Any, one: Any, other: Any) -> Any:
    order = ir.VectorType(_INDEX, 2 * one.lanes)(list(range(2 * one.lanes)))
    signature = Vector(one.dtype, 2 * one.lanes)(one, other)
    return signature, lambda _, builder, __, x: builder.shuffle_vector(*x, order)


@inline
def load_rows(array: np.ndarray, index: int, pitch: int) -> Any:
    """A tall vector, from rows that lie `pitch` apart."""
    upper = _joined(load(array, index), load(array, index + pitch))
    return _joined(upper, _joined(load(array, index + 2 * pitch), load(array, index + 3 * pitch)))


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """One element by its flat index, without NumPy's wrap-around of negative indices."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(
            builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        )

    return (array.dtype(array, index), build) if array.layout == "C" else None


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Set the element that `item` gets."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store(values[2], builder.gep(data, [values[1]]))

    return (types.void(array, types.intp, array.dtype), build) if array.layout == "C" else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start an element on its way to the cache. Any index is safe."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        place = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t), *map(_INDEX, (0, 3, 1))])

    return types.void(array, index), build


@intrinsic
def gather(typing: Any, table: Any, indices: Any) -> Any:
    vector = Vector(table.dtype, indices.lanes)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(table)(context, builder, values[0]).data
        result = context.get_value_type(vector)(ir.Undefined)
        for lane in map(_INDEX, range(vector.lanes)):
            found = builder.load(builder.gep(data, [builder.extract_element(values[1], lane)]))
            result = builder.insert_element(result, found, lane)
        return result

    return (vector(table, indices), build) if table.layout == "C" else None


def splatter(lanes: int) -> Any:
    @intrinsic
    def splat_lanes(typing: Any, value: Any) -> Any:
        vector = Vector(types.unliteral(value), lanes)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return spread(context, builder, values[0], value, vector)

        return vector(value), build

    return splat_lanes


splat = splatter(LANES)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    shape = ir.VectorType(_INDEX, LANES)
    return Vector(types.int32)(), lambda *_: shape(list(range(LANES)))


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, operands = _operands(context, builder, values[1:], signature.args[1:])
        return builder.select(values[0], *operands)

    vector = _common(chosen, other)
    return vector and (vector(condition, chosen, other), build)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, lanes = values[0], vector.lanes
        add = builder.add if _kind(vector) else builder.fadd
        for step in (lanes >> shift for shift in range(1, lanes.bit_length())):
            order = ir.VectorType(_INDEX, lanes)([lane ^ step for lane in range(lanes)])
            value = add(value, builder.shuffle_vector(value, value, order))
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), build


@intrinsic
def folded(typing: Any, vector: Any) -> Any:
    """The sums of neighbouring pairs of lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order, value = ir.VectorType(_INDEX, vector.lanes // 2), values[0]
        halves = (order(list(range(first, vector.lanes, 2))) for first in (0, 1))
        add = builder.add if _kind(vector) else builder.fadd
        return add(*(builder.shuffle_vector(value, value, half) for half in halves))

    return Vector(vector.dtype, vector.lanes // 2)(vector), build


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(condition.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(condition), build


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, "fmuladd", _operands(context, builder, values, signature.args)[1])

    vector = _common(left, right, addend)
    return vector and (vector(left, right, addend), build)


def _unary(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, vector: Any) -> Any:
        return vector(vector), lambda context, builder, signature, x: call_llvm(
            builder, name, list(x)
        )

    return apply


sqrt = _unary("sqrt")
floor = _unary("floor")
absolute = _unary("fabs")
count_ones = _unary("ctpop")


@intrinsic
def convert(typing: Any, vector: Any, dtype: Any) -> Any:
    """Lane by lane, as C converts: floats are cut towards zero."""
    result = Vector(dtype.dtype, vector.lanes)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape, source, target = context.get_value_type(result), _kind(vector), _kind(result)
        if source == target == 0 and result.dtype != vector.dtype:
            is_narrower = result.dtype.bitwidth < vector.dtype.bitwidth
            return (builder.fptrunc if is_narrower else builder.fpext)(values[0], shape)
        if source == 0:
            return values[0] if target == 0 else builder.fptosi(values[0], shape)
        if target == 0:
            return (builder.sitofp if source == 1 else builder.uitofp)(values[0], shape)
        if shape.element.width < values[0].type.element.width:
            return builder.trunc(values[0], shape)
        return (builder.sext if source == 1 else builder.zext)(values[0], shape)

    return result(vector, dtype), build


@intrinsic
def view(typing: Any, vector: Any, dtype: Any) -> Any:
    """The same bits as another type of the same size."""
    result = Vector(dtype.instance_type, vector.lanes)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(vector, dtype), build


@inline
def exp(x: Any) -> Any:
    """e**x in float32 to 4e-6, held between 1e-37 and 1e37."""
    power = min(max(x * 1.4426950409, -123.0), 123.0)
    whole = floor(power + 0.5)
    rest = power - whole
    series = multiply_add(multiply_add(rest, 0.0013333558, 0.0096181291), rest, 0.0555041087)
    series = multiply_add(multiply_add(series, rest, 0.2402265070), rest, 0.6931471806)
    return multiply_add(series, rest, 1.0) * view(
        (convert(whole, np.int32) + 127) << 23, np.float32
    )


@inline
def log(x: Any) -> Any:
    """The natural logarithm of positive float32 lanes, to 2e-7."""
    bits = view(x, np.int32)
    exponent = (bits - 0x3F3504F3) >> 23  # leaves a mantissa between 1/sqrt(2) and sqrt(2)
    mantissa = view(bits - (exponent << 23), np.float32)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = multiply_add(multiply_add(square, 2 / 7, 2 / 5), square, 2 / 3)
    series = multiply_add(series, square, 2.0) * ratio
    return multiply_add(convert(exponent, np.float32), 0.6931471806, series)


@borrowing
def copy(source: np.ndarray, start: int, target: np.ndarray, at: int, count: int) -> None:
    """A run of elements by their flat indices. numba's own slices are copied one by one."""
    for x in range(0, count - LANES + 1, LANES):
        store(target, at + x, load(source, start + x))
    for x in range(count - count % LANES, count):
        put(target, at + x, item(source, start + x))


@inline
def aligned_floats(size: int) -> np.ndarray:
    """Zeros that start on a cache line, for use inside a kernel."""
    space = np.zeros(size + LANES, np.float32)
    return space[(64 - np.int64(space.ctypes.data % 64)) % 64 // 4 :]


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no whole vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    space = np.zeros(size + 63 + _OVERHANG, np.uint8)
    start = -space.ctypes.data % 64
    return space[start : start + size].view(dtype).reshape(shape)


def round_up(count: int, step: int = LANES) -> int:
    return -(-count // step) * step
