"""Running a narrowed program on one leaf, as masks of 256 bits.

`values` is the leaf's (covariate, cell) float32 array.
"""

import numpy as np

from habitatrf.forest.maps.region_kernel import CELLS
from habitatrf.forest.simd import (
    add_bits_64,
    at_most_16,
    at_most_64,
    count_at_most_256,
    count_bits,
    running_union_256,
    select_256,
    threshold_of,
)
from habitatrf.forest.trees import SPLIT, covariate_of, left_of, right_of
from habitatrf.jit import inlined, kernel

TABLE_VALUES = 16 + CELLS + 16  # every 16th sorted value, all of them, and room to overrun
TABLE_WORDS = 4 * (CELLS + 1)
_SINGLE = np.packbits(np.eye(CELLS, dtype=bool), axis=1, bitorder="little").view("<u8")


@kernel
def sort_cells(values: np.ndarray, order: np.ndarray) -> None:
    """Order each covariate's cells by counting, which beats sorting at this size."""
    ties = np.empty(CELLS + 1, np.uint8)
    for covariate in range(len(values)):
        ties[:] = 0
        for cell in range(CELLS):
            rank = count_at_most_256(values, covariate * CELLS, values[covariate, cell])
            order[covariate, np.uint64(rank - 1 - ties[np.uint64(rank)])] = cell
            ties[np.uint64(rank)] += 1


@kernel
def build_tables(
    values: np.ndarray, order: np.ndarray, ladder: np.ndarray, masks: np.ndarray
) -> None:
    """For each covariate, its sorted values and the mask of the first n cells for every n."""
    for covariate in range(len(values)):
        for rank in range(CELLS):
            ladder[covariate, 16 + rank] = values[covariate, order[covariate, rank]]
        running_union_256(order, covariate * CELLS, _SINGLE, masks, covariate * TABLE_WORDS + 4)
        for rung in range(16):
            ladder[covariate, rung] = ladder[covariate, 16 * rung + 31]


@inlined
def _apply(step: int, masks: np.ndarray, mask: int, stack: np.ndarray, top: int) -> int:
    """Replace a split's two sides on the stack by its own votes. Rows 0 and 1 are plain votes."""
    left = top if left_of(step) == SPLIT else left_of(step)
    top -= left_of(step) >> 1
    right = top if right_of(step) == SPLIT else right_of(step)
    top += 1 - (right_of(step) >> 1)
    select_256(masks, mask, stack, 4 * left, stack, 4 * right, stack, 4 * top)
    return top


@kernel
def run_by_tables(
    program: np.ndarray, ladder: np.ndarray, masks: np.ndarray, stack: np.ndarray
) -> int:
    """Leave each tree's votes on the stack from row 2 on, and return the last row."""
    top = 1
    for index in range(len(program) - 1, -1, -1):
        step = program[np.uint64(index)]
        covariate, threshold = covariate_of(step), threshold_of(step)
        start = covariate * TABLE_VALUES
        rank = 16 * count_bits(at_most_16(ladder, start, threshold))
        rank += count_bits(at_most_16(ladder, start + 16 + rank, threshold))
        top = _apply(step, masks, covariate * TABLE_WORDS + 4 * rank, stack, top)
    return top


@kernel
def run_by_comparing(program: np.ndarray, values: np.ndarray, stack: np.ndarray) -> int:
    """As `run_by_tables`, for programs too short to repay the tables."""
    mask = np.empty(4, np.uint64)
    top = 1
    for index in range(len(program) - 1, -1, -1):
        step = program[np.uint64(index)]
        for word in range(4):
            mask[word] = at_most_64(
                values, covariate_of(step) * CELLS + 64 * word, threshold_of(step)
            )
        top = _apply(step, mask, 0, stack, top)
    return top


@kernel
def add_votes(stack: np.ndarray, top: int, votes: np.ndarray) -> None:
    counters = np.zeros(CELLS, np.uint8)
    for first in range(2, top + 1, 255):
        for tree in range(first, min(first + 255, top + 1)):
            for word in range(4):
                add_bits_64(counters, 64 * word, stack[np.uint64(tree), word])
        for cell in range(CELLS):
            votes[cell] += counters[cell]
            counters[cell] = 0
