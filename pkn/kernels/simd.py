"""Explicit vector arithmetic for Numba.

A tile is a few SIMD registers, and one line of a kernel acts on all of them. LLVM's own vectoriser cannot keep sums
in registers across the short rows of a grid, so the vector instructions are written explicitly.
"""

import operator
from collections.abc import Callable
from itertools import combinations_with_replacement, product
from math import prod
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 8 if "+avx512f" in _FEATURES.split(",") else 4  # doubles in a SIMD register

AHEAD = 512  # prefetch distance, in doubles

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)
_FUSE = ("contract",)  # allow fused multiply-adds, and no other fast-math transformation
_CACHE_LINE = 8  # doubles
_SLACK = 8 * LANES  # doubles of padding on either side of an array, since kernels read past its ends


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two, with zeros on either side."""
    raw = np.empty(prod(shape) + _CACHE_LINE + 2 * _SLACK)
    start = _SLACK + -raw.ctypes.data % 64 // 8
    raw[:start] = raw[start + prod(shape) :] = 0
    return raw[start : start + prod(shape)].reshape(shape)


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    array = aligned_empty(shape)  # np.empty requests huge pages in every NumPy version; np.zeros does not
    array.fill(0)
    return array


class Tile(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Tile{count}x{LANES}")


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile: Tile) -> None:
        super().__init__(manager, tile, ir.ArrayType(_VECTOR, tile.count))


class _Emitter:
    """Emits the instructions of one intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.kinds, self.values = context, builder, signature.args, values

    def registers(self, argument: int) -> list[Any]:
        return [self.builder.extract_value(self.values[argument], i) for i in range(self.kinds[argument].count)]

    def address(self, argument: int, *offsets: Any) -> Any:
        kind, pointer = self.kinds[argument], self.values[argument]
        if isinstance(kind, types.Array):
            pointer = self.context.make_array(kind)(self.context, self.builder, pointer).data
        for offset in offsets:
            pointer = self.builder.gep(pointer, [ir.IntType(64)(offset) if isinstance(offset, int) else offset])
        return pointer

    def vector_address(self, index: int, argument: int = 0) -> Any:
        """Register `index` of the tile at (array, offset), which are this argument and the next."""
        address = self.address(argument, self.values[argument + 1], index * LANES)
        return self.builder.bitcast(address, _VECTOR.as_pointer())

    def spaced_address(self, index: int) -> Any:
        """Like `vector_address`, with the last argument as the distance between registers."""
        step = self.builder.mul(self.values[-1], self.values[-1].type(index))
        return self.builder.bitcast(self.address(0, self.values[1], step), _VECTOR.as_pointer())

    def shuffle(self, first: Any, second: Any, lanes: Any) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(list(lanes)))

    def broadcast(self, scalar: Any) -> Any:
        single = self.builder.insert_element(_VECTOR(ir.Undefined), scalar, _INT32(0))
        return self.shuffle(single, single, [0] * LANES)

    def multiply_add(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=_FUSE), flags=_FUSE)


def _lowered(emit: Callable[[_Emitter], Any]) -> Callable[..., Any]:
    """The code generator of an intrinsic whose `emit` returns the registers of a tile, or None."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        registers = emit(_Emitter(context, builder, signature, values))
        return context.get_dummy_value() if registers is None else cgutils.pack_array(builder, registers)

    return generate


@intrinsic(prefer_literal=True)
def zeros(_: Any, count: Any) -> Any:
    return Tile(count.literal_value)(count), _lowered(lambda _: [_VECTOR([0.0] * LANES)] * count.literal_value)


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One register with `scalar` in every lane."""
    return Tile(1)(types.float64), _lowered(lambda e: [e.broadcast(e.values[0])])


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """`count` registers from array.flat[offset:]; `count` is a compile-time constant."""
    size = count.literal_value
    return Tile(size)(array, types.int64, count), _lowered(
        lambda e: [e.builder.load(e.vector_address(i), align=8) for i in range(size)]
    )


@intrinsic(prefer_literal=True)
def load_spaced(_: Any, array: Any, offset: Any, count: Any, spacing: Any) -> Any:
    """`count` registers that start `spacing` doubles apart."""
    size = count.literal_value
    return Tile(size)(array, types.int64, count, types.int64), _lowered(
        lambda e: [e.builder.load(e.spaced_address(i), align=8) for i in range(size)]
    )


@intrinsic(prefer_literal=True)
def splats(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """One register for each of `count` doubles from array.flat[offset:], with that double in every lane."""
    size = count.literal_value
    return Tile(size)(array, types.int64, count), _lowered(
        lambda e: [e.broadcast(e.builder.load(e.address(0, e.values[1], i))) for i in range(size)]
    )


@intrinsic(prefer_literal=True)
def part(_: Any, tile: Any, start: Any, count: Any) -> Any:
    """`count` of a tile's registers, from number `start` on."""
    chosen = slice(start.literal_value, start.literal_value + count.literal_value)
    return Tile(count.literal_value)(tile, start, count), _lowered(lambda e: e.registers(0)[chosen])


@intrinsic
def store(_: Any, array: Any, offset: Any, tile: Any) -> Any:
    def emit(e: _Emitter) -> None:
        for i, register in enumerate(e.registers(2)):
            e.builder.store(register, e.vector_address(i), align=8)

    return types.void(array, types.int64, tile), _lowered(emit)


@intrinsic
def store_spaced(_: Any, array: Any, offset: Any, tile: Any, spacing: Any) -> Any:
    def emit(e: _Emitter) -> None:
        for i, register in enumerate(e.registers(2)):
            e.builder.store(register, e.spaced_address(i), align=8)

    return types.void(array, types.int64, tile, types.int64), _lowered(emit)


@intrinsic(prefer_literal=True)
def store_first(_: Any, array: Any, offset: Any, tile: Any, count: Any) -> Any:
    """Like `store`, for only the first `count` doubles."""

    def emit(e: _Emitter) -> None:
        for i, register in enumerate(e.registers(2)):
            part = e.shuffle(register, register, range(min(LANES, count.literal_value - i * LANES)))
            e.builder.store(part, e.builder.bitcast(e.vector_address(i), part.type.as_pointer()), align=8)

    return types.void(array, types.int64, tile, count), _lowered(emit)


@intrinsic(prefer_literal=True)
def prefetch(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Start fetching what `load` would read. Addresses past the array's end are harmless."""

    def emit(e: _Emitter) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        fetch = cgutils.get_or_insert_function(e.builder.module, kind, "llvm.prefetch.p0")
        for start in range(0, count.literal_value * LANES, _CACHE_LINE):
            address = e.builder.bitcast(e.address(0, e.values[1], start), cgutils.voidptr_t)
            e.builder.call(fetch, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.int64, count), _lowered(emit)


@intrinsic(prefer_literal=True)
def window(_: Any, first: Any, second: Any, start: Any) -> Any:
    """Lanes start … start + LANES - 1 of two consecutive tiles: the neighbours along a row."""
    lanes = range(start.literal_value, start.literal_value + LANES)
    return first(first, second, start), _lowered(
        lambda e: [e.shuffle(a, b, lanes) for a, b in zip(e.registers(0), e.registers(1), strict=True)]
    )


@intrinsic
def add_outer(_: Any, total: Any, left: Any, right: Any) -> Any:
    """`total` plus each register of `left` times each of `right`, row-major."""

    def emit(e: _Emitter) -> list[Any]:
        pairs = product(e.registers(1), e.registers(2))
        return [e.multiply_add(partial, a, b) for partial, (a, b) in zip(e.registers(0), pairs, strict=True)]

    return total(total, left, right), _lowered(emit)


@intrinsic
def add_squares(_: Any, total: Any, tile: Any) -> Any:
    """The upper triangle of `add_outer(total, tile, tile)`, packed."""

    def emit(e: _Emitter) -> list[Any]:
        pairs = combinations_with_replacement(e.registers(1), 2)
        return [e.multiply_add(partial, a, b) for partial, (a, b) in zip(e.registers(0), pairs, strict=True)]

    return total(total, tile), _lowered(emit)


@intrinsic(prefer_literal=True)
def add_product(_: Any, total: Any, tile: Any, array: Any, offset: Any, upper: Any) -> Any:
    """total + tile · matrix, for a matrix of registers at array.flat[offset:]; it may be `upper` triangular."""

    def emit(e: _Emitter) -> list[Any]:
        sums = e.registers(0)
        for row, register in enumerate(e.registers(1)):
            for column in range(row if upper.literal_value else 0, tile.count):
                entry = e.builder.load(e.vector_address(row * tile.count + column, 2), align=8)
                sums[column] = e.multiply_add(sums[column], register, entry)
        return sums

    return total(total, tile, array, types.int64, upper), _lowered(emit)


@intrinsic(prefer_literal=True)
def stack(_: Any, count: Any) -> Any:
    """Stack space for `count` registers, valid until the kernel returns. These intrinsics accept it as an array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, count.literal_value))
        return builder.bitcast(room, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(count), generate


@intrinsic
def align_stack(_: Any) -> Any:
    """Align the kernel's stack to a cache line. This costs a register, and is worth it if many vectors are spilled.

    Otherwise the stack is aligned to 16 bytes, at random in each process, and vectors that straddle two cache lines
    make a sweep a quarter slower. The call has no effect in an `inlined` part.
    """

    def emit(e: _Emitter) -> None:
        e.builder.function.attributes.alignstack = 8 * _CACHE_LINE
        e.builder.function.attributes.add("noredzone")  # llvmlite drops the alignment if it is the only attribute

    return types.void(), _lowered(emit)


def _define_arithmetic(symbol: Any, instruction: str) -> None:
    """Element-wise arithmetic on tiles. A tile of one register is broadcast over the other operand."""

    @type_callable(symbol)
    def result_type(_: Any) -> Any:
        def of(left: Any, right: Any) -> Tile | None:
            return Tile(max(left.count, right.count)) if isinstance(left, Tile) and isinstance(right, Tile) else None

        return of

    def emit(e: _Emitter) -> list[Any]:
        count = max(kind.count for kind in e.kinds)
        lefts, rights = (e.registers(i) * (count // e.kinds[i].count) for i in (0, 1))
        return [getattr(e.builder, instruction)(a, b, flags=_FUSE) for a, b in zip(lefts, rights, strict=True)]

    lower_builtin(symbol, Tile, Tile)(_lowered(emit))


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
