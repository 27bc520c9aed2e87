"""Distance from every cell of a plane to the nearest of many points.

A window is halved again and again, with a shrinking list of the points that can still be nearest.
Only points that lose by more than any rounding are dropped, so a cell gets the same bits in any
window. Cells come in the square leaves of `distance_kernel`, and are rounded as they are there.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from habitatrf.covariates.distance_kernel import LEAF
from habitatrf.jit import inlined, intrinsic, kernel

_STRIP = 4  # rows of a leaf that stay in the processor's registers
_FEW_TRIES = 64  # of a point on a leaf: so many cost less than halving again
_ROUNDING = 1e-5  # of a squared distance; ten times what float32 can lose


@kernel
def fill_distances(points: np.ndarray, x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """`points` is a row of x and a row of y. The cells' `x` and `y` span whole leaves."""
    points = points.copy()
    (x_centres, x_offsets), (y_centres, y_offsets) = _by_leaf(x), _by_leaf(y)
    pending = [(0, len(y) // LEAF, 0, len(x) // LEAF, points.shape[1])]
    while pending:
        top, bottom, left, right, count = pending.pop()
        box = (x[left * LEAF], x[right * LEAF - 1], y[top * LEAF], y[bottom * LEAF - 1])
        count = _move_rivals_first(points, count, box)
        height, width = bottom - top, right - left
        if height * width == 1 or height * width * (count - 1) <= _FEW_TRIES:
            for row in range(top * LEAF, bottom * LEAF, _STRIP):
                for leaf in range(left, right):
                    centre = (x_centres[leaf], y_centres[row // LEAF])
                    _fill_strip(points, count, centre, x_offsets, y_offsets, row, leaf * LEAF, out)
        elif width > height:
            pending.append((top, bottom, left + width // 2, right, count))
            pending.append((top, bottom, left, left + width // 2, count))
        else:
            pending.append((top + height // 2, bottom, left, right, count))
            pending.append((top, top + height // 2, left, right, count))


@kernel
def _by_leaf(axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's centre, and each cell's offset from it, which float32 holds to centimetres."""
    centres, offsets = axis[LEAF // 2 - 1 :: LEAF], np.empty(len(axis), np.float32)
    for cell in range(len(axis)):
        offsets[cell] = axis[cell] - centres[cell // LEAF]
    return centres, offsets


@inlined
def _move_rivals_first(points: np.ndarray, count: int, box: tuple) -> int:
    """Count those of the first points that beat the centre's nearest somewhere in the box.

    The difference of two squared distances is linear, so it is least at a corner.
    """
    centre_x, centre_y = (box[0] + box[1]) / 2, (box[2] + box[3]) / 2
    width, height = abs(box[1] - box[0]), abs(box[3] - box[2])
    nearest, least = 0, np.inf
    for index in range(count):
        squared = (points[0, index] - centre_x) ** 2 + (points[1, index] - centre_y) ** 2
        if squared < least:
            nearest, least = index, squared
    best_x, best_y = points[0, nearest], points[1, nearest]
    least += _ROUNDING * (width * width + height * height)
    kept = np.uint64(0)
    for index in range(count):
        x, y = points[0, index], points[1, index]
        squared = (x - centre_x) ** 2 + (y - centre_y) ** 2
        gain = width * abs(x - best_x) + height * abs(y - best_y)
        points[0, index], points[1, index] = points[0, kept], points[1, kept]
        points[0, kept], points[1, kept] = x, y
        kept += np.uint64(squared * (1 - _ROUNDING) - gain <= least)
    return int(np.int64(kept))


@intrinsic
def _fill_strip(
    _: Any,
    points: Any,
    count: Any,
    centre: Any,
    x_offsets: Any,
    y_offsets: Any,
    row: Any,
    column: Any,
    out: Any,
) -> Any:
    """Write a few rows of a leaf. A squared distance is one term by column plus one by row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single, whole = ir.FloatType(), ir.IntType(32)
        line, first_row, first_column = ir.VectorType(single, LEAF), args[5], args[6]

        def pointer(argument: int, *index: Any) -> Any:
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, args[argument])
            return cgutils.get_item_pointer(context, builder, kind, array, index)

        def vector(argument: int, lanes: int, *index: Any) -> Any:
            kind = ir.VectorType(single, lanes)
            return builder.bitcast(pointer(argument, *index), kind.as_pointer())

        def spread(values: Any, lane: int, lanes: int) -> Any:
            mask = ir.VectorType(whole, lanes)([lane] * lanes)
            return builder.shuffle_vector(values, values, mask)

        def squares(axis: int, offsets: Any, point: Any) -> Any:
            position = builder.load(pointer(0, point.type(axis), point))
            position = builder.fsub(position, builder.extract_value(args[2], axis))
            position = builder.insert_element(
                offsets.type(None), builder.fptrunc(position, single), whole(0)
            )
            gaps = builder.fsub(offsets, spread(position, 0, offsets.type.count))
            return builder.fmul(gaps, gaps)

        across = builder.load(vector(3, LEAF, first_column), align=4)
        along = builder.load(vector(4, _STRIP, first_row), align=4)
        least = [cgutils.alloca_once_value(builder, line([np.inf] * LEAF)) for _ in range(_STRIP)]
        with cgutils.for_range(builder, args[1]) as loop:
            by_column, by_row = squares(0, across, loop.index), squares(1, along, loop.index)
            for down, own in enumerate(least):
                new, old = builder.fadd(by_column, spread(by_row, down, LEAF)), builder.load(own)
                builder.store(builder.select(builder.fcmp_ordered("<", new, old), new, old), own)
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(line, [line]), f"llvm.sqrt.v{LEAF}f32"
        )
        for down, own in enumerate(least):
            target = vector(7, LEAF, builder.add(first_row, first_row.type(down)), first_column)
            builder.store(builder.call(root, [builder.load(own)]), target, align=4)
        return context.get_dummy_value()

    whole = types.int64
    return types.void(points, whole, centre, x_offsets, y_offsets, whole, whole, out), generate
