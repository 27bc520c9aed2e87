"""The two inner loops of growing a tree, several entries at a time. `grow_kernel` defines an entry.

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
    intrinsic,
    pointer_into,
    repeat,
    running_sum,
    shuffle,
)

LANES = 8
ROW_SHIFT, RANK_SHIFT = 8, 36
_DISTANCES = (1, 2, 4)
_ENTRIES, _SUMS, _GAINS, _EXACT = (
    ir.VectorType(own, LANES) for own in (INT64, INT32, ir.FloatType(), ir.DoubleType())
)
# For each choice among four entries, the halves of those chosen, and then any others.
MOVES = np.argsort(~np.arange(16)[:, None] >> np.arange(8) // 2 & 1, kind="stable").astype(np.int32)


@intrinsic
def split_four(
    _: Any,
    entries: Any,
    start: Any,
    moves: Any,
    bits: Any,
    chosen: Any,
    at: Any,
    others: Any,
    to: Any,
) -> Any:
    """Of four entries, write those whose bit is set to `chosen`, and the rest to `others`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = builder.load(pointer_into(context, builder, signature, args, 0, _SUMS), align=8)
        table = context.make_array(moves)(context, builder, args[2]).data
        table = builder.bitcast(table, _SUMS.as_pointer())
        for place, row in ((4, args[3]), (6, builder.xor(args[3], INT64(15)))):
            order = builder.load(builder.gep(table, [row]), align=4)
            target = pointer_into(context, builder, signature, args, place, _SUMS)
            builder.store(_permuted(context, builder, halves, order), target, align=8)
        return context.get_dummy_value()

    return types.void(entries, start, moves, types.int64, chosen, at, others, to), generate


@intrinsic
def copy_eight(_: Any, entries: Any, start: Any, out: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, target = (
            pointer_into(context, builder, signature, args, place, _ENTRIES) for place in (0, 2)
        )
        builder.store(builder.load(source, align=8), target, align=8)
        return context.get_dummy_value()

    return types.void(entries, start, out, at), generate


@intrinsic
def write_gains(
    _: Any,
    entries: Any,
    start: Any,
    gains: Any,
    at: Any,
    first: Any,
    stop: Any,
    total: Any,
    balance: Any,
) -> Any:
    """Write the gain of a cut after each entry, as float32, and return the greatest.

    It is -1 between equal ranks, and unless `first` <= the entry's place in the node < `stop`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = pointer_into(context, builder, signature, args, 0, INT64)
        target = pointer_into(context, builder, signature, args, 2, _GAINS)
        first, stop, total, balance = (
            repeat(builder, builder.trunc(own, INT32), LANES) for own in args[4:]
        )
        exact_total, exact_balance = (builder.sitofp(own, _EXACT) for own in (total, balance))
        carries = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(2)]
        places = cgutils.alloca_once_value(builder, _SUMS(list(range(LANES))))
        best = cgutils.alloca_once_value(builder, _GAINS([-1] * LANES))
        with cgutils.for_range_slice(builder, INT64(0), args[5], INT64(LANES)) as (place, block):
            own, following = (
                builder.load(
                    builder.bitcast(builder.gep(source, [offset]), _ENTRIES.as_pointer()), align=8
                )
                for offset in (place, builder.add(place, INT64(1)))
            )
            left_total, left_balance = _running_sums(builder, own, carries)
            excess = builder.fsub(
                builder.fmul(builder.sitofp(left_balance, _EXACT), exact_total),
                builder.fmul(builder.sitofp(left_total, _EXACT), exact_balance),
            )
            excess = builder.fptrunc(excess, _GAINS)
            right_total = builder.sub(total, left_total)
            sides = builder.fmul(*(builder.sitofp(n, _GAINS) for n in (left_total, right_total)))
            gain = builder.fmul(builder.fdiv(excess, sides), excess)

            here = builder.load(places)
            builder.store(builder.add(here, _SUMS([LANES] * LANES)), places)
            within = builder.and_(
                builder.icmp_signed(">=", here, first), builder.icmp_signed("<", here, stop)
            )
            changes = builder.lshr(builder.xor(own, following), _ENTRIES([RANK_SHIFT] * LANES))
            differs = builder.icmp_signed("!=", builder.trunc(changes, _SUMS), _SUMS(None))
            gain = builder.select(builder.and_(within, differs), gain, _GAINS([-1] * LANES))
            builder.store(gain, builder.gep(target, [block]), align=4)
            builder.store(_greater(builder, gain, builder.load(best)), best)
        best = builder.load(best)
        for distance in _DISTANCES:
            best = _greater(
                builder, best, shuffle(builder, best, [lane ^ distance for lane in range(LANES)])
            )
        return builder.extract_element(best, INT32(0))

    whole = types.int64
    return types.float32(entries, whole, gains, *[whole] * 5), generate


def _permuted(context: Any, builder: Any, values: Any, order: Any) -> Any:
    """LLVM has no generic form of this, and does not find AVX2's instruction for it."""
    if "+avx2" in context.codegen().magic_tuple()[-1].split(","):
        kind = ir.FunctionType(_SUMS, [_SUMS, _SUMS])
        permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.permd")
        return builder.call(permute, [values, order])
    moved = values
    for lane in map(INT32, range(LANES)):
        value = builder.extract_element(values, builder.extract_element(order, lane))
        moved = builder.insert_element(moved, value, lane)
    return moved


def _running_sums(builder: Any, entries: Any, carries: list[Any]) -> list[Any]:
    """Of the weights without and with their signs, which are added up as two halves of a lane."""
    signed = builder.sext(builder.trunc(entries, ir.VectorType(ir.IntType(8), LANES)), _SUMS)
    is_absence, half = builder.icmp_signed("<", signed, _SUMS(None)), _SUMS([16] * LANES)
    weights = builder.select(is_absence, builder.sub(_SUMS(None), signed), signed)
    both = running_sum(builder, builder.or_(builder.shl(signed, half), weights))
    sums, halves = [], (builder.and_(both, _SUMS([0xFFFF] * LANES)), builder.ashr(both, half))
    for own, carry in zip(halves, carries, strict=True):
        sums.append(builder.add(builder.load(carry), own))
        builder.store(shuffle(builder, sums[-1], [LANES - 1] * LANES), carry)
    return sums


def _greater(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)
