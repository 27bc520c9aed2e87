"""Operations on a whole leaf. A mask is four uint64, with a bit for each cell."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from habitatrf.forest.simd import INT32, INT64, pointer_into, shuffle
from habitatrf.jit import intrinsic

_MASK, _KEYS = ir.VectorType(INT64, 4), ir.VectorType(INT32, 8)


def _vectors(context: Any, builder: Any, signature: Any, args: Any, at: int, kind: Any) -> Any:
    data = context.make_array(signature.args[at])(context, builder, args[at]).data
    return builder.bitcast(data, kind.as_pointer())


@intrinsic
def sort_256(_: Any, keys: Any) -> Any:
    """Sort int32 keys by Batcher's bitonic network. Wire w is lane w // 32 of vector w % 32."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _vectors(context, builder, signature, args, 0, _KEYS)
        own = [builder.load(builder.gep(first, [INT64(row)]), align=4) for row in range(32)]
        for level in range(8):
            for flip in ((2 << level) - 1, *(1 << lower for lower in reversed(range(level)))):
                own = [_exchanged(builder, own, row, flip) for row in range(32)]
        target = builder.bitcast(first, INT32.as_pointer())
        for wire in range(256):
            key = builder.extract_element(own[wire % 32], INT32(wire // 32))
            builder.store(key, builder.gep(target, [INT64(wire)]))
        return context.get_dummy_value()

    return types.void(keys), generate


def _exchanged(builder: Any, vectors: list[Any], row: int, flip: int) -> Any:
    """Of wires w and w ^ flip, the lower gets the lesser key."""
    own, other = vectors[row], vectors[row ^ flip % 32]
    if flip < 32:
        return _extreme(builder, "<" if row < row ^ flip else ">", own, other)
    other = shuffle(builder, other, [lane ^ flip // 32 for lane in range(8)])
    lanes = _KEYS([lane + 8 * (lane > lane ^ flip // 32) for lane in range(8)])
    return builder.shuffle_vector(*(_extreme(builder, way, own, other) for way in "<>"), lanes)


def _extreme(builder: Any, way: str, one: Any, other: Any) -> Any:
    return builder.select(builder.icmp_signed(way, one, other), one, other)


@intrinsic
def select_256(
    _: Any, masks: Any, rows: Any, columns: Any, stack: Any, chosen: Any, other: Any, out: Any
) -> Any:
    """Of the stack's masks, `out` gets `chosen` in some cells and `other` in the rest.

    Those cells are masks[rows], and those of masks[columns] that are in masks[rows + 1].
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tables, stacked = (_vectors(context, builder, signature, args, at, _MASK) for at in (0, 3))
        whole, begun, part, ones, zeros = (
            builder.load(builder.gep(first, [place]), align=8)
            for first, places in (
                (tables, (args[1], builder.add(args[1], INT64(1)), args[2])),
                (stacked, args[4:6]),
            )
            for place in places
        )
        bits = builder.or_(whole, builder.and_(begun, part))
        blend = builder.xor(zeros, builder.and_(bits, builder.xor(ones, zeros)))
        builder.store(blend, builder.gep(stacked, [args[6]]), align=8)
        return context.get_dummy_value()

    return types.void(masks, *[types.int64] * 2, stack, *[types.int64] * 3), generate


@intrinsic
def add_pairs_256(_: Any, masks: Any, offset: Any, count: Any) -> Any:
    """Add up `count` masks, cell by cell, into `count // 2` that are worth two and one more."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = pointer_into(context, builder, signature, args, 0, _MASK)

        def mask(place: Any) -> Any:
            return builder.load(builder.gep(first, [place]), align=8)

        pairs, is_odd = builder.lshr(args[2], INT64(1)), builder.trunc(args[2], ir.IntType(1))
        odd = builder.select(is_odd, mask(builder.sub(args[2], INT64(1))), _MASK(None))
        units = cgutils.alloca_once(builder, _MASK)
        builder.store(odd, units)
        with cgutils.for_range(builder, pairs) as loop:
            twice, before = builder.add(loop.index, loop.index), builder.load(units)
            one, other = mask(twice), mask(builder.add(twice, INT64(1)))
            either = builder.xor(one, other)
            carry = builder.or_(builder.and_(one, other), builder.and_(either, before))
            builder.store(carry, builder.gep(first, [loop.index]), align=8)
            builder.store(builder.xor(either, before), units)
        builder.store(builder.load(units), builder.gep(first, [pairs]), align=8)
        return context.get_dummy_value()

    return types.void(masks, offset, types.int64), generate
