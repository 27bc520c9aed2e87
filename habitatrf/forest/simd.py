"""A few operations on LLVM's generic vectors, which every processor can compile.

Arrays must be contiguous, and offsets count elements from their start. Nothing checks bounds.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types

from habitatrf.jit import intrinsic

INT32, INT64 = ir.IntType(32), ir.IntType(64)


def pointer_into(context: Any, builder: Any, signature: Any, args: Any, at: int, kind: Any) -> Any:
    """A pointer to `kind`, into the array that is argument `at`, offset by the next argument."""
    data = context.make_array(signature.args[at])(context, builder, args[at]).data
    offset = context.cast(builder, args[at + 1], signature.args[at + 1], types.int64)
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def repeat(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INT32, lanes), None))


def shuffle(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    """Those lanes of a vector. The one past its last is zero."""
    chosen = ir.VectorType(INT32, len(lanes))(list(lanes))
    return builder.shuffle_vector(vector, vector.type(None), chosen)


def running_sum(builder: Any, vector: Any) -> Any:
    lanes, run = vector.type.count, 1
    while run < lanes:  # every second run of lanes adds the last lane of the run before
        last = [(lane & -run) - 1 if lane & run else lanes for lane in range(lanes)]
        vector, run = builder.add(vector, shuffle(builder, vector, last)), 2 * run
    return vector


def _comparison(lanes: int) -> Any:
    @intrinsic
    def at_most(_: Any, values: Any, offset: Any, threshold: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = ir.VectorType(ir.FloatType(), lanes)
            loaded = builder.load(
                pointer_into(context, builder, signature, args, 0, vector), align=4
            )
            flags = builder.fcmp_ordered("<=", loaded, repeat(builder, args[2], lanes))
            bits = builder.bitcast(flags, ir.IntType(lanes))
            return bits if lanes == 64 else builder.zext(bits, INT64)

        return types.uint64(values, offset, types.float32), generate

    return at_most


# (values, offset, threshold) -> a bit for each of so many float32 values at most the threshold
at_most_8, at_most_16, at_most_64 = map(_comparison, (8, 16, 64))


@intrinsic
def grades_at_most_64(_: Any, grades: Any, offset: Any, most: Any) -> Any:
    """As `at_most_64`, for int16."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(16), 64)
        loaded = builder.load(pointer_into(context, builder, signature, args, 0, vector), align=2)
        above = builder.icmp_signed(">", loaded, repeat(builder, args[2], 64))
        return builder.not_(builder.bitcast(above, INT64))

    return types.uint64(grades, offset, types.int16), generate


def _halves(builder: Any, vector: Any, half: int) -> list[Any]:
    return [shuffle(builder, vector, range(start, start + half)) for start in (0, half)]


@intrinsic
def extremes_256(_: Any, values: Any, offset: Any) -> Any:
    """The lowest and the highest of 256 float32 values, none of them NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = pointer_into(
            context, builder, signature, args, 0, ir.VectorType(ir.FloatType(), 256)
        )
        ends = []
        for order in "<>":
            left = builder.load(pointer, align=4)
            while half := left.type.count // 2:
                one, other = _halves(builder, left, half)
                left = builder.select(builder.fcmp_ordered(order, one, other), one, other)
            ends.append(builder.extract_element(left, INT32(0)))
        return context.make_tuple(builder, signature.return_type, ends)

    return types.UniTuple(types.float32, 2)(values, offset), generate


@intrinsic
def add_bits_64(_: Any, counters: Any, offset: Any, bits: Any) -> Any:
    """Add each of 64 bits to its own uint8 counter."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), 64)
        pointer = pointer_into(context, builder, signature, args, 0, vector)
        ones = builder.zext(builder.bitcast(args[2], ir.VectorType(ir.IntType(1), 64)), vector)
        builder.store(builder.add(builder.load(pointer, align=1), ones), pointer, align=1)
        return context.get_dummy_value()

    return types.void(counters, offset, types.uint64), generate


@intrinsic
def write_sides_64(_: Any, out: Any, offset: Any, eight: Any, four: Any, two: Any, one: Any) -> Any:
    """Write 64 uint8 numbers, each made of its own bit from each of four words."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), 64)
        total = vector(None)
        for worth, bits in zip((8, 4, 2, 1), args[2:], strict=True):
            chosen = builder.bitcast(bits, ir.VectorType(ir.IntType(1), 64))
            total = builder.select(chosen, builder.add(total, vector([worth] * 64)), total)
        builder.store(total, pointer_into(context, builder, signature, args, 0, vector), align=1)
        return context.get_dummy_value()

    return types.void(out, offset, *[types.uint64] * 4), generate


@intrinsic
def add_where_64(_: Any, sums: Any, offset: Any, bits: Any, number: Any) -> Any:
    """Add `number` to those of 64 int32 sums whose bit is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(INT32, 64)
        pointer = pointer_into(context, builder, signature, args, 0, vector)
        chosen = builder.bitcast(args[2], ir.VectorType(ir.IntType(1), 64))
        more = builder.and_(builder.sext(chosen, vector), repeat(builder, args[3], 64))
        builder.store(builder.add(builder.load(pointer, align=4), more), pointer, align=4)
        return context.get_dummy_value()

    return types.void(sums, offset, types.uint64, types.int32), generate


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit, of a word that has one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), generate


@intrinsic
def make_step(_: Any, threshold: Any, code: Any) -> Any:
    """A split as one int64: its float32 threshold above its code."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.zext(builder.bitcast(args[0], INT32), INT64)
        return builder.or_(builder.shl(bits, INT64(32)), args[1])

    return types.int64(types.float32, types.int64), generate


@intrinsic
def threshold_of(_: Any, step: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.trunc(builder.lshr(args[0], INT64(32)), INT32)
        return builder.bitcast(bits, ir.FloatType())

    return types.float32(types.int64), generate
