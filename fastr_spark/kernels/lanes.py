"""Vectors of 16 numbers for the compiled kernels.

Ranks such as 3 or 10 are only known at run time, and LLVM's own vectoriser makes loops that
short several times slower than one masked vector operation. It lowers these for any processor.
Under `NUMBA_BOUNDSCHECK=1` they check their positions, as numba's own indexing then does.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

from fastr_spark.kernels.compiler import CHECKS_BOUNDS
from fastr_spark.model.arrays import Array

LANES = 16
MOST_REPEATED = 4
HAS_WIDE_REGISTERS = "+avx512f" in (vars(numba.config)["CPU_FEATURES"] or get_host_cpu_features())
"""Otherwise a vector takes two or four registers, and a kernel can hold fewer vectors at once."""
_NARROW_BITS = 256
# Callers leave out an intrinsic's first argument, which type checkers cannot follow.
intrinsic: Callable[[Any], Any] = extending.intrinsic
_INDEX, _LONG = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _spread(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    if not isinstance(kind, Lanes):
        return _spread(builder, context.cast(builder, value, kind, wanted.dtype))
    if kind == wanted:
        return value
    resize = builder.fpext if kind.dtype.bitwidth < wanted.dtype.bitwidth else builder.fptrunc
    return resize(value, context.get_value_type(wanted))


def _call(builder: Any, name: str, value: Any) -> Any:
    """One of LLVM's functions of a vector."""
    name = f"llvm.{name}.v{LANES}f{32 if isinstance(value.type.element, ir.FloatType) else 64}"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _address(context: Any, builder: Any, kinds: Any, values: Any, count: Any = None) -> Any:
    """Of the arguments (array, position). `count` numbers from there on are to be in the array."""
    if kinds[0].layout != "C":
        raise TypeError("Flat positions need a C-contiguous array.")
    array = context.make_array(kinds[0])(context, builder, values[0])
    position = context.cast(builder, values[1], kinds[1], types.int64)
    if CHECKS_BOUNDS and count is not None:
        end = builder.add(position, count)
        before = builder.icmp_signed("<", position, _LONG(0))
        outside = builder.or_(before, builder.icmp_signed(">", end, array.nitems))
        with builder.if_then(builder.and_(outside, builder.icmp_signed(">", count, _LONG(0)))):
            context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    return builder.gep(array.data, [position])


def _first_lanes(builder: Any, count: Any) -> Any:
    limit = _spread(builder, count)
    return builder.icmp_signed("<", ir.Constant(limit.type, list(range(LANES))), limit)


def _masked(context: Any, builder: Any, kinds: Any, values: Any, stored: Any = None) -> Any:
    """A masked load or store, from the arguments (array, position, count)."""
    # The caller's loops are vectorised already. Unrolling them only adds compile time.
    builder.function.attributes.add("optsize")
    builder.function.attributes.add("noinline")
    dtype, vector = kinds[0].dtype, context.get_value_type(Lanes(kinds[0].dtype))
    count = context.cast(builder, values[2], kinds[2], types.int64)
    count = builder.select(builder.icmp_signed("<", count, _LONG(LANES)), count, _LONG(LANES))
    address = _address(context, builder, kinds, values, count)
    mask = _first_lanes(builder, context.cast(builder, values[2], kinds[2], types.int32))
    if stored is not None and not HAS_WIDE_REGISTERS:
        return _store_in_parts(builder, stored, address, count, mask, dtype)
    return _call_masked(builder, vector, address, mask, dtype, stored)


def _call_masked(
    builder: Any, vector: Any, address: Any, mask: Any, dtype: Any, stored: Any
) -> Any:
    arguments = [builder.bitcast(address, vector.as_pointer()), _INDEX(dtype.bitwidth // 8), mask]
    if stored is None:
        action, result, arguments = "load", vector, [*arguments, ir.Constant(vector, None)]
    else:
        action, result, arguments = "store", ir.VoidType(), [stored, *arguments]
    shape = f"v{vector.count}{'i' if isinstance(dtype, types.Integer) else 'f'}{dtype.bitwidth}"
    signature = ir.FunctionType(result, [each.type for each in arguments])
    name = f"llvm.masked.{action}.{shape}.p0{shape}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _store_in_parts(
    builder: Any, stored: Any, address: Any, count: Any, mask: Any, dtype: Any
) -> None:
    """Without AVX-512 a masked store is slow even where its mask is full or empty. So only the one
    register in which `count` ends gets it."""
    size = _NARROW_BITS // dtype.bitwidth
    for start in range(0, LANES, size):
        lanes = ir.Constant(ir.VectorType(_INDEX, size), list(range(start, start + size)))
        part, own_mask = (builder.shuffle_vector(each, each, lanes) for each in (stored, mask))
        place = builder.gep(address, [_LONG(start)])
        is_whole = builder.icmp_signed(">=", count, _LONG(start + size))
        with builder.if_else(is_whole) as (whole, partly):
            with whole:
                pointer = builder.bitcast(place, part.type.as_pointer())
                builder.store(part, pointer, align=dtype.bitwidth // 8)
            with partly, builder.if_then(builder.icmp_signed(">", count, _LONG(start))):
                _call_masked(builder, part.type, place, own_mask, dtype, part)


@intrinsic
def load(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """Up to 16 of the `count` numbers from a flat position of a contiguous array, then zeros."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _masked(context, builder, signature.args, values)

    return Lanes(array.dtype)(array, position, count), generate


@intrinsic
def store(typing: Any, array: Any, position: Any, count: Any, value: Any) -> Any:
    """The reverse of `load`. `value` may be a single number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = _as_lanes(context, builder, values[3], value, Lanes(array.dtype))
        _masked(context, builder, signature.args, values, stored)

    return types.void(array, position, count, value), generate


def _whole(context: Any, builder: Any, signature: Any, values: Any, stored: Any = None) -> Any:
    position = builder.mul(
        context.cast(builder, values[1], signature.args[1], types.int64), _LONG(LANES)
    )
    kinds = signature.args[0], types.int64, types.int32
    return _masked(context, builder, kinds, (values[0], position, _INDEX(LANES)), stored)


@intrinsic
def cell(typing: Any, array: Any, line: Any) -> Any:
    """One line of (lines, 16)."""
    return Lanes(array.dtype)(array, line), _whole


@intrinsic
def set_cell(typing: Any, array: Any, line: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _whole(context, builder, signature, values, values[2])

    return types.void(array, line, Lanes(array.dtype)), generate


@intrinsic
def borrowed(typing: Any, arrays: Any) -> Any:
    """A kernel's arguments without their reference counts, which it must not outlive. Counting
    them at each call of an inner function takes a fifth of the time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def strip(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                return builder.insert_value(value, ir.Constant(array.meminfo.type, None), 0)
            members: Any = kind if isinstance(kind, types.BaseTuple) else ()
            for number, each in enumerate(members):
                value = builder.insert_value(
                    value, strip(each, builder.extract_value(value, number)), number
                )
            return value

        return strip(arrays, values[0])

    return arrays(arrays), generate


@intrinsic
def get(typing: Any, array: Any, position: Any) -> Any:
    """One number, from a flat position."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values, _LONG(1)))

    return array.dtype(array, position), generate


@intrinsic
def put(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        number = context.cast(builder, values[2], value, array.dtype)
        builder.store(number, _address(context, builder, signature.args, values, _LONG(1)))

    return types.void(array, position, value), generate


@intrinsic
def repeated(typing: Any, matrix: Any, first: Any, last: Any, column: Any, times: Any) -> Any:
    """Up to four numbers of a column, from line `first` to line `last`, each `times` times."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(matrix)(context, builder, values[0])
        top, bottom, at, each = (
            context.cast(builder, value, kind, types.intp)
            for value, kind in zip(values[1:], signature.args[1:], strict=True)
        )
        result = None
        for number in reversed(range(MOST_REPEATED)):
            line = builder.add(top, top.type(number))
            line = builder.select(builder.icmp_signed("<", line, bottom), line, bottom)
            address = cgutils.get_item_pointer(
                context, builder, matrix, array, [line, at], boundscheck=CHECKS_BOUNDS
            )
            found = _spread(builder, builder.load(address))
            end = builder.trunc(builder.mul(each, each.type(number + 1)), _INDEX)
            result = builder.select(_first_lanes(builder, end), found, result or found)
        return result

    return Lanes(matrix.dtype)(matrix, first, last, column, times), generate


@intrinsic
def prefetch(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """Start to bring `count` float32 numbers into the cache. They may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _address(context, builder, signature.args, values)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        reading, every_cache, data = _INDEX(0), _INDEX(3), _INDEX(1)
        numbers = context.cast(builder, values[2], signature.args[2], types.int32)
        stop = builder.add(numbers, _INDEX(LANES - 1))
        with cgutils.for_range_slice(builder, _INDEX(0), stop, _INDEX(LANES), _INDEX) as (at, _):
            address = builder.bitcast(builder.gep(first, [at]), cgutils.voidptr_t)
            builder.call(function, [address, reading, every_cache, data])

    return types.void(array, position, count), generate


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, size = values[0], LANES
        while size > 1:
            size //= 2
            halves = [
                ir.Constant(ir.VectorType(_INDEX, size), list(range(n, n + size)))
                for n in (0, size)
            ]
            vector = builder.fadd(
                *(builder.shuffle_vector(vector, vector, half) for half in halves)
            )
        return builder.extract_element(vector, _INDEX(0))

    return lanes.dtype(lanes), generate


@intrinsic
def square_root(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "sqrt", values[0])

    return lanes(lanes), generate


def _define(operation: Any, instruction: str) -> None:
    """Lanes on the left; the right side is converted to match."""

    @type_callable(operation)
    def infer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) else None

    @lower_builtin(operation, Lanes, types.Any)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        other = _as_lanes(context, builder, values[1], signature.args[1], signature.args[0])
        return getattr(builder, instruction)(values[0], other, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
