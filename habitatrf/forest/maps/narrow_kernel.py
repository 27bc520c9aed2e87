"""Narrowing trees to blocks of cells: dropping every split that a block's range decides.

Sixty-four blocks are narrowed at once, one to each bit of a word. `ranges` holds each
covariate's (lowest, highest) value in each block, and `blocks` has a bit for each block in use.
"""

import numpy as np

from habitatrf.forest.simd import (
    add_bits_64,
    at_most_64,
    lowest_bit,
    make_step,
    prefetch,
    threshold_of,
    write_sides_64,
)
from habitatrf.forest.trees import (
    SPLIT,
    covariate_of,
    further_splits,
    left_of,
    right_of,
    subtree_end,
)
from habitatrf.jit import inlined, kernel

BATCH = 512  # steps narrowed together, rounded up to whole trees
_ONE = np.uint64(1)
_ALL = np.uint64(0xFFFFFFFFFFFFFFFF)
_SIDES = 15


@kernel
def prune(
    thresholds: np.ndarray,
    codes: np.ndarray,
    start: int,
    ranges: np.ndarray,
    program: np.ndarray,
) -> tuple[int, int]:
    """Write a batch of trees from `start` on, without the subtrees that no value in range reaches.

    Returns where the next tree starts, and the length of the program.
    """
    reached = np.empty(len(program) + 2, np.bool_)
    index, length, height = start, 0, 0
    while height or (index < len(codes) and length < BATCH):
        if height:
            height -= 1
            if not reached[np.uint64(height)]:
                index = subtree_end(codes, index)
                continue
        code, threshold = np.int64(codes[np.uint64(index)]), thresholds[np.uint64(index)]
        goes_left = ranges[covariate_of(code), 0] <= threshold
        goes_right = ranges[covariate_of(code), 1] > threshold
        reached[np.uint64(height)] = goes_right
        height += right_of(code) >> 1
        reached[np.uint64(height)] = goes_left
        height += left_of(code) >> 1
        code &= ~(12 * (not goes_left) | 3 * (not goes_right))
        program[np.uint64(length)] = make_step(threshold, code)
        index, length = index + 1, length + 1
    return index, length


@inlined
def batch_end(program: np.ndarray, start: int) -> int:
    """The end of the first tree that takes a batch to its size."""
    end, unfinished = start, 0
    while end < len(program) and (unfinished or end < start + BATCH):
        unfinished = max(unfinished, 1) + further_splits(program[np.uint64(end)]) - 1
        end += 1
    return end


@kernel
def as_blocks(boxes: np.ndarray) -> tuple[np.ndarray, np.uint64]:
    """The `ranges` and `blocks` of up to 64 (covariate, lowest or highest) boxes, some empty."""
    ranges, blocks = np.zeros((boxes.shape[1], 2, 64), np.float32), np.uint64(0)
    for block in range(len(boxes)):
        has_cells = True
        for covariate in range(len(ranges)):
            lowest, highest = boxes[block, covariate, 0], boxes[block, covariate, 1]
            ranges[covariate, 0, block], ranges[covariate, 1, block] = lowest, highest
            has_cells &= lowest <= highest
        blocks |= np.uint64(has_cells) << np.uint64(block)
    return ranges, blocks


@kernel
def narrow(
    program: np.ndarray,
    ranges: np.ndarray,
    blocks: np.uint64,
    programs: np.ndarray,
    lengths: np.ndarray,
    sure_votes: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Append each block's own version of the trees to its row of `programs`; return their number.

    A tree that votes alike all over a block is left out, and counted in `sure_votes` if it votes
    presence. `scratch` holds eight words for each step, and a few more.
    """
    facts, stack = scratch[: 6 * len(program)], scratch[6 * len(program) :]
    trees = _possible_votes(program, ranges, facts, stack)
    counters = np.zeros(64, np.uint8)
    for first in range(0, trees, 255):
        for tree in range(first, min(first + 255, trees)):
            add_bits_64(counters, 0, ~stack[2 * (tree + 2)])
        for block in range(64):
            sure_votes[block] += counters[block]
            counters[block] = 0
    stack[: trees + 1] = blocks
    _emit(program, facts, stack, trees, programs, lengths)
    return trees


@inlined
def _possible_votes(
    program: np.ndarray, ranges: np.ndarray, facts: np.ndarray, stack: np.ndarray
) -> int:
    """From the leaves up, find where each subtree can vote absence and where presence.

    The stack's first two pairs are the plain votes. Every tree's pair is left above them.
    """
    stack[0], stack[1], stack[2], stack[3] = _ALL, 0, 0, _ALL
    top = 1
    for index in range(len(program) - 1, -1, -1):
        step = program[np.uint64(index)]
        offset, threshold = covariate_of(step) * 128, threshold_of(step)
        goes_left = at_most_64(ranges, offset, threshold)
        goes_right = ~at_most_64(ranges, offset + 64, threshold)
        left = np.uint64(2 * (top if left_of(step) == SPLIT else left_of(step)))
        top -= left_of(step) >> 1
        right = np.uint64(2 * (top if right_of(step) == SPLIT else right_of(step)))
        top += 1 - (right_of(step) >> 1)
        left_absent, left_present = stack[left], stack[left + _ONE]
        right_absent, right_present = stack[right], stack[right + _ONE]
        stack[np.uint64(2 * top)] = goes_left & left_absent | goes_right & right_absent
        stack[np.uint64(2 * top + 1)] = goes_left & left_present | goes_right & right_present
        at = 6 * index
        facts[np.uint64(at)], facts[np.uint64(at + 1)] = goes_left, goes_right
        facts[np.uint64(at + 2)], facts[np.uint64(at + 3)] = (
            left_absent & left_present,
            ~left_absent,
        )
        facts[np.uint64(at + 4)], facts[np.uint64(at + 5)] = (
            right_absent & right_present,
            ~right_absent,
        )
    return top - 1


@inlined
def _emit(
    program: np.ndarray,
    facts: np.ndarray,
    stack: np.ndarray,
    top: int,
    programs: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """From the roots down, give a split to the blocks that reach it and need both its sides."""
    flat, width = programs.ravel(), programs.shape[1]
    ends, sides = np.empty(64, np.uint64), np.empty(64, np.uint8)
    for own in range(len(programs)):
        ends[own] = own * width + lengths[own]
    for index in range(len(program)):
        step, at = program[index], 6 * index
        goes_left, goes_right = facts[np.uint64(at)], facts[np.uint64(at + 1)]
        left_mixed, left_sure = facts[np.uint64(at + 2)], facts[np.uint64(at + 3)]
        right_mixed, right_sure = facts[np.uint64(at + 4)], facts[np.uint64(at + 5)]
        reach = stack[np.uint64(top)]
        stack[np.uint64(top)] = reach & goes_right
        top += right_of(step) >> 1
        stack[np.uint64(top)] = reach & goes_left
        top += (left_of(step) >> 1) - 1
        needed = (
            reach & goes_left & goes_right & (left_mixed | right_mixed | left_sure ^ right_sure)
        )
        write_sides_64(sides, 0, left_mixed, left_sure, right_mixed, right_sure)
        while needed:
            block = np.uint64(lowest_bit(needed))
            needed &= needed - _ONE
            end = ends[block]
            flat[end], ends[block] = step & ~_SIDES | sides[block], end + _ONE
            prefetch(flat, end + np.uint64(16))  # the processor follows fewer than 64 streams
    for own in range(len(programs)):
        lengths[own] = np.int64(ends[own]) - own * width
