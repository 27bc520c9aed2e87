"""The inner loops of growing a tree, several entries at a time. `grow_kernel` defines an entry.

They read and write up to LANES places beyond the span that they are given.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from habitatrf.forest.simd import (
    INT32,
    INT64,
    pointer_into,
    repeat,
    running_sum,
    shuffle,
)
from habitatrf.jit import intrinsic

LANES, WEIGHT_SHIFT = 8, 26
NO_CUT = 1.0  # above the loss of any cut
_WHOLE, _REAL, _BYTES = (
    ir.VectorType(own, LANES) for own in (INT32, ir.FloatType(), ir.IntType(8))
)
# For each choice among eight entries: the places of those chosen, and then of the others.
MOVES = np.argsort(~np.arange(256)[:, None] >> np.arange(LANES) & 1, kind="stable").astype(np.uint8)


@intrinsic
def flags_of_eight(_: Any, entries: Any, start: Any, mask: Any, flags: Any) -> Any:
    """A bit for each of eight entries: whether the int8 flag at `entry & mask` is negative."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = pointer_into(context, builder, signature, args, 0, INT32)
        by_row, found = context.make_array(flags)(context, builder, args[3]).data, _BYTES(None)
        for lane in map(INT32, range(LANES)):
            row = builder.and_(builder.load(builder.gep(source, [lane])), args[2])
            flag = builder.load(builder.gep(by_row, [builder.zext(row, INT64)]))
            found = builder.insert_element(found, flag, lane)
        signs = builder.icmp_signed("<", found, _BYTES(None))
        return builder.zext(builder.bitcast(signs, ir.IntType(LANES)), INT64)

    return types.int64(entries, start, types.int32, flags), generate


@intrinsic
def nonzero_of_eight(_: Any, entries: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        own = builder.load(pointer_into(context, builder, signature, args, 0, _WHOLE), align=4)
        flags = builder.icmp_signed("!=", own, _WHOLE(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), INT64)

    return types.int64(entries, start), generate


@intrinsic
def copy_chosen(_: Any, entries: Any, start: Any, out: Any, at: Any, moves: Any, bits: Any) -> Any:
    """Of eight entries, write those whose bit is set, and then the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, target = (
            pointer_into(context, builder, signature, args, place, _WHOLE) for place in (0, 2)
        )
        table = context.make_array(moves)(context, builder, args[4]).data
        row = builder.gep(builder.bitcast(table, _BYTES.as_pointer()), [args[5]])
        order, own = builder.zext(builder.load(row, align=1), _WHOLE), builder.load(source, align=4)
        builder.store(_permuted(context, builder, own, order), target, align=4)
        return context.get_dummy_value()

    return types.void(entries, start, out, at, moves, types.int64), generate


@intrinsic
def write_losses(
    _: Any,
    entries: Any,
    start: Any,
    losses: Any,
    at: Any,
    sums: Any,
    first: Any,
    stop: Any,
    total: Any,
    balance: Any,
) -> Any:
    """For a cut after each entry, write its loss and its left side's sums. Return the least loss.

    The loss is minus the fall in Gini impurity, which with two classes is in proportion to `excess`
    squared over the product of the sides' weights. It is NO_CUT unless `first` <= place < `stop`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = pointer_into(context, builder, signature, args, 0, _WHOLE)
        target = pointer_into(context, builder, signature, args, 2, _REAL)
        both = context.make_array(sums)(context, builder, args[4])
        sides = [
            builder.bitcast(builder.gep(both.data, [offset]), _WHOLE.as_pointer())
            for offset in (args[3], builder.add(args[3], builder.lshr(both.nitems, INT64(1))))
        ]
        first, stop, total, balance = (
            repeat(builder, builder.trunc(own, INT32), LANES) for own in args[5:]
        )
        real_total, real_balance = (builder.sitofp(own, _REAL) for own in (total, balance))
        carries = [cgutils.alloca_once_value(builder, _WHOLE(None)) for _ in range(2)]
        places = cgutils.alloca_once_value(builder, _WHOLE(list(range(LANES))))
        least = cgutils.alloca_once_value(builder, none := _REAL([NO_CUT] * LANES))
        with cgutils.for_range_slice(builder, INT64(0), args[6], INT64(LANES)) as (_, block):
            own = builder.load(builder.gep(source, [block]), align=4)
            left = _running_sums(builder, own, carries)
            for side, running in zip(sides, left, strict=True):
                builder.store(running, builder.gep(side, [block]), align=4)
            left_total, left_balance = (builder.sitofp(own, _REAL) for own in left)
            excess = builder.fsub(
                builder.fmul(left_balance, real_total), builder.fmul(left_total, real_balance)
            )
            product = builder.fmul(left_total, builder.sitofp(builder.sub(left[0], total), _REAL))
            loss = builder.fdiv(builder.fmul(excess, excess), product)

            here = builder.load(places)
            builder.store(builder.add(here, _WHOLE([LANES] * LANES)), places)
            within = builder.and_(
                builder.icmp_signed(">=", here, first), builder.icmp_signed("<", here, stop)
            )
            loss = builder.select(within, loss, none)
            builder.store(loss, builder.gep(target, [block]), align=4)
            builder.store(_lesser(builder, loss, builder.load(least)), least)
        least = builder.load(least)
        for distance in (1, 2, 4):
            least = _lesser(
                builder, least, shuffle(builder, least, [lane ^ distance for lane in range(LANES)])
            )
        return builder.extract_element(least, INT32(0))

    whole = types.int64
    return types.float32(entries, whole, losses, whole, sums, *[whole] * 4), generate


def _permuted(context: Any, builder: Any, values: Any, order: Any) -> Any:
    """LLVM has no generic form of this, and does not find AVX2's instruction for it."""
    if "+avx2" in context.codegen().magic_tuple()[-1].split(","):
        kind = ir.FunctionType(_WHOLE, [_WHOLE, _WHOLE])
        permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.permd")
        return builder.call(permute, [values, order])
    moved = values
    for lane in map(INT32, range(LANES)):
        value = builder.extract_element(values, builder.extract_element(order, lane))
        moved = builder.insert_element(moved, value, lane)
    return moved


def _running_sums(builder: Any, entries: Any, carries: list[Any]) -> list[Any]:
    """Of the weights without and with their signs, which are added up as two halves of a lane."""
    signed, half = builder.ashr(entries, _WHOLE([WEIGHT_SHIFT] * LANES)), _WHOLE([16] * LANES)
    is_absence = builder.icmp_signed("<", signed, _WHOLE(None))
    weights = builder.select(is_absence, builder.sub(_WHOLE(None), signed), signed)
    both = running_sum(builder, builder.or_(builder.shl(signed, half), weights))
    sums, halves = [], (builder.and_(both, _WHOLE([0xFFFF] * LANES)), builder.ashr(both, half))
    for own, carry in zip(halves, carries, strict=True):
        sums.append(builder.add(before := builder.load(carry), own))
        builder.store(builder.add(before, shuffle(builder, own, [LANES - 1] * LANES)), carry)
    return sums


def _lesser(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", one, other), one, other)
