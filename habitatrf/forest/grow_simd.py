"""The two inner loops of growing a tree, eight entries at a time. `grow_kernel` defines an entry.

They read and write up to LANES places beyond the span that they are given.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from habitatrf.forest.simd import INT32, INT64, intrinsic, pointer_into, repeat, shuffle

LANES = 8
ROW_SHIFT, RANK_SHIFT = 8, 36
_DISTANCES = (1, 2, 4)
_ENTRIES, _SUMS, _GAINS = (ir.VectorType(own, LANES) for own in (INT64, INT32, ir.DoubleType()))


def _moves() -> np.ndarray:
    """For each choice of lanes and each distance, the lanes that take the entry that far on."""
    moves = np.zeros((1 << LANES, 4), np.uint8)
    for bits in range(len(moves)):
        for target, lane in enumerate(lane for lane in range(LANES) if bits >> lane & 1):
            for step, distance in enumerate(_DISTANCES):
                if (lane - target) & distance:
                    lane -= distance
                    moves[bits, step] |= 1 << lane
    return moves


MOVES = _moves()


@intrinsic
def copy_chosen(_: Any, entries: Any, start: Any, moves: Any, bits: Any, out: Any, at: Any) -> Any:
    """Write to `out` those of eight entries whose bit is set, and any others after them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, target = (
            pointer_into(context, builder, signature, args, place, _ENTRIES) for place in (0, 4)
        )
        table = context.make_array(moves)(context, builder, args[2]).data
        kept, row = builder.load(source, align=8), builder.mul(args[3], INT64(MOVES.shape[1]))
        for step, distance in enumerate(_DISTANCES):
            taking = builder.load(builder.gep(table, [builder.add(row, INT64(step))]))
            moved = shuffle(builder, kept, [(lane + distance) % LANES for lane in range(LANES)])
            kept = builder.select(
                builder.bitcast(taking, ir.VectorType(ir.IntType(1), LANES)), moved, kept
            )
        builder.store(kept, target, align=8)
        return context.get_dummy_value()

    return types.void(entries, start, moves, types.int64, out, at), generate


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
    """Write the gain of a cut after each entry, and return the greatest.

    It is -1 between equal ranks, and unless `first` <= the entry's place in the node < `stop`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = pointer_into(context, builder, signature, args, 0, INT64)
        target = pointer_into(context, builder, signature, args, 2, _GAINS)
        first, stop = (repeat(builder, builder.trunc(own, INT32), LANES) for own in args[4:6])
        total, balance = (repeat(builder, own, LANES) for own in args[6:])
        carries = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(2)]
        best = cgutils.alloca_once_value(builder, _GAINS([-1] * LANES))
        with cgutils.for_range_slice(builder, INT64(0), args[5], INT64(LANES)) as (place, block):
            own, following = (
                builder.load(
                    builder.bitcast(builder.gep(source, [offset]), _ENTRIES.as_pointer()), align=8
                )
                for offset in (place, builder.add(place, INT64(1)))
            )
            signed = builder.sext(builder.trunc(own, ir.VectorType(ir.IntType(8), LANES)), _SUMS)
            is_absence = builder.icmp_signed("<", signed, _SUMS(None))
            weights = builder.select(is_absence, builder.sub(_SUMS(None), signed), signed)
            left_total = _running_sum(builder, weights, carries[0])
            left_balance = _running_sum(builder, signed, carries[1])
            excess = builder.fsub(
                builder.fmul(left_balance, total), builder.fmul(balance, left_total)
            )
            sides = builder.fmul(left_total, builder.fsub(total, left_total))
            gain = builder.fdiv(builder.fmul(excess, excess), sides)

            places = builder.add(
                repeat(builder, builder.trunc(place, INT32), LANES), _SUMS(list(range(LANES)))
            )
            within = builder.and_(
                builder.icmp_signed(">=", places, first), builder.icmp_signed("<", places, stop)
            )
            differs = builder.icmp_unsigned(
                ">=", builder.xor(own, following), _ENTRIES([1 << RANK_SHIFT] * LANES)
            )
            gain = builder.select(builder.and_(within, differs), gain, _GAINS([-1] * LANES))
            builder.store(gain, builder.gep(target, [block]), align=8)
            builder.store(_greater(builder, gain, builder.load(best)), best)
        best = builder.load(best)
        for distance in _DISTANCES:
            best = _greater(
                builder, best, shuffle(builder, best, [lane ^ distance for lane in range(LANES)])
            )
        return builder.extract_element(best, INT32(0))

    whole, real = types.int64, types.float64
    return real(entries, whole, gains, whole, whole, whole, real, real), generate


def _running_sum(builder: Any, values: Any, carry: Any) -> Any:
    for distance in _DISTANCES:
        earlier = [lane - distance if lane >= distance else LANES for lane in range(LANES)]
        values = builder.add(values, shuffle(builder, values, earlier))
    before = builder.load(carry)
    builder.store(builder.add(before, shuffle(builder, values, [LANES - 1] * LANES)), carry)
    return builder.sitofp(builder.add(before, values), _GAINS)


def _greater(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)
