"""Running a narrowed program on one leaf, as masks of 256 bits.

`values` is the leaf's (covariate, cell) float32 array.
"""

import numpy as np

from habitatrf.forest.maps.leaf_simd import add_pairs_256, select_256, sort_256
from habitatrf.forest.maps.region_kernel import CELLS
from habitatrf.forest.simd import (
    add_where_64,
    at_most_8,
    at_most_64,
    count_bits,
    threshold_of,
)
from habitatrf.forest.trees import SPLIT, covariate_of, left_of, right_of
from habitatrf.jit import inlined, kernel, prefetch

LADDER = 16 + CELLS  # the last of each row of 16 sorted values, and then all of them
_FINE, MASKS = 17, 34  # the cells in the first 0 to 16 rows; then those in as many columns


@kernel
def build_tables(values: np.ndarray, ladder: np.ndarray, masks: np.ndarray) -> None:
    """Sort one covariate's cells into 16 rows of 16, and write its ladder and masks."""
    # Whole numbers in the order of the values, then cut to 23 bits above the cell's own number.
    keys, bits, rising = np.empty(CELLS, np.int32), values.view(np.int32), ladder[16:]
    lowest, highest, shift = np.int32(2**31 - 1), np.int32(-(2**31)), 0
    for cell in range(CELLS):
        keys[cell] = key = np.int32(bits[cell] ^ bits[cell] >> 31 & 2**31 - 1)
        lowest, highest = min(lowest, key), max(highest, key)
    while np.int64(highest) - lowest >> shift >= 2**23:
        shift += 1
    for cell in range(CELLS):
        keys[cell] = np.uint32(keys[cell] - lowest) >> shift << 8 | cell
    sort_256(keys)
    for rank in range(CELLS):
        rising[rank] = values[np.uint8(keys[rank])]
    for rank in range(1, CELLS if shift else 0):  # the cut may have made some equal
        moved, value, place = keys[rank], rising[rank], rank
        while place and rising[place - 1] > value:
            keys[place], rising[place] = keys[place - 1], rising[place - 1]
            place -= 1
        keys[place], rising[place] = moved, value
    for row in range(15):
        ladder[row] = rising[16 * row + 15]
    ladder[15] = np.nan  # compares false with any threshold
    _write_masks(keys, masks)


@inlined
def _write_masks(keys: np.ndarray, masks: np.ndarray) -> None:
    masks[:] = 0
    for rank in range(CELLS):
        cell = np.uint64(np.uint8(keys[rank]))
        place, bit = cell >> np.uint64(6), np.uint64(1) << (cell & np.uint64(63))
        masks[1 + rank // 16, place] |= bit
        masks[_FINE + 1 + rank % 16, place] |= bit
    for first in (0, _FINE):
        for count in range(first + 2, first + 17):
            for word in range(4):
                masks[count, word] |= masks[count - 1, word]


@inlined
def _apply(
    step: int, masks: np.ndarray, rows: int, columns: int, stack: np.ndarray, top: int
) -> int:
    """Replace a split's two sides on the stack by its own votes. Rows 0 and 1 are plain votes."""
    left = top if left_of(step) == SPLIT else left_of(step)
    top -= left_of(step) >> 1
    right = top if right_of(step) == SPLIT else right_of(step)
    top += 1 - (right_of(step) >> 1)
    select_256(masks, rows, columns, stack, left, right, top)
    return top


@kernel
def run_by_tables(
    program: np.ndarray, ladders: np.ndarray, masks: np.ndarray, stack: np.ndarray
) -> int:
    """Leave each tree's votes on the stack from row 2 on, and return the last row.

    This spoils the program.
    """
    for index in range(len(program)):  # apart, since short loops let more steps overlap
        step = program[index]
        start, threshold = covariate_of(step) * LADDER, threshold_of(step)
        rows = _count_16(ladders, start, threshold)
        columns = _count_16(ladders, start + 16 + 16 * rows, threshold)
        program[index] = step & 0xFFFF | rows << 16 | columns << 32
        prefetch(ladders, ladders.size + min(16 * index, ladders.size))  # the next leaf's
    top = 1
    for index in range(len(program) - 1, -1, -1):
        step = program[np.uint64(index)]
        first, rows, columns = covariate_of(step) * MASKS, step >> 16 & 0xFF, step >> 32
        top = _apply(step, masks, first + rows, first + _FINE + columns, stack, top)
        prefetch(masks, masks.size + min(8 * index, masks.size))
    return top


@inlined
def _count_16(values: np.ndarray, start: int, most: np.float32) -> int:
    return count_bits(at_most_8(values, start, most)) + count_bits(
        at_most_8(values, start + 8, most)
    )


@kernel
def run_by_comparing(program: np.ndarray, values: np.ndarray, stack: np.ndarray) -> int:
    """As `run_by_tables`, for programs too short to repay the tables."""
    mask = np.zeros(8, np.uint64)
    top = 1
    for index in range(len(program) - 1, -1, -1):
        step = program[np.uint64(index)]
        for word in range(4):
            mask[word] = at_most_64(
                values, covariate_of(step) * CELLS + 64 * word, threshold_of(step)
            )
        top = _apply(step, mask, 0, 0, stack, top)
    return top


@kernel
def add_votes(stack: np.ndarray, top: int, votes: np.ndarray) -> None:
    """Count the stack's rows in binary, the lowest digit first. This spoils them."""
    rows, worth = top - 1, 1
    while rows:
        add_pairs_256(stack, 8, rows)
        for word in range(4):
            add_where_64(votes, 64 * word, stack[np.uint64(2 + rows // 2), word], worth)
        rows, worth = rows // 2, 2 * worth
