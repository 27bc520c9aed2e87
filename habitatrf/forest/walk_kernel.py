"""Votes for rows in no order: each row walks down each tree.

A *program* is a list of trees in the order of `trees.py`, with each split as one int64 step.
"""

import numpy as np

from habitatrf.forest.simd import make_step, threshold_of
from habitatrf.forest.trees import SPLIT, covariate_of, left_of, right_of, subtree_end
from habitatrf.jit import inlined, kernel

_ROWS = 256  # rows that descend side by side, so that the processor never waits for one


@kernel
def as_program(thresholds: np.ndarray, codes: np.ndarray) -> np.ndarray:
    program = np.empty(len(codes), np.int64)
    for index in range(len(codes)):
        program[index] = make_step(thresholds[index], codes[index])
    return program


@kernel
def walk(program: np.ndarray, values: np.ndarray, votes: np.ndarray) -> None:
    """Add to `votes` the trees that vote presence for each row of float32 `values`."""
    nodes = np.empty((0, 4), np.uint32)
    unlinked = np.empty(0, np.uint32)
    walkers, ends = np.empty(_ROWS, np.uint64), np.empty(_ROWS, np.uint8)
    start = 0
    while start < len(program):
        stop = subtree_end(program, start)
        if len(nodes) < stop - start + 2:
            nodes = np.zeros((2 * (stop - start) + 2, 4), np.uint32)
            unlinked = np.zeros(len(nodes), np.uint32)
        _link(program, start, stop, nodes, unlinked)
        for first in range(0, len(values), _ROWS):
            rows = slice(first, first + _ROWS)
            _descend(nodes, values[rows], walkers, ends, votes[rows])
        start = stop


@inlined
def _link(
    program: np.ndarray, start: int, stop: int, nodes: np.ndarray, unlinked: np.ndarray
) -> None:
    """Rows of (left, right, covariate, threshold). Rows 0 and 1 stand for the two votes.

    A link counts from the start of the flattened rows.
    """
    thresholds = nodes.view(np.float32)
    height = 1
    for index in range(stop - 1, start - 1, -1):
        step, node = program[index], np.uint64(index - start + 2)
        for place, side in enumerate((left_of(step), right_of(step))):
            nodes[node, place] = unlinked[np.uint64(height - 1)] if side == SPLIT else 4 * side
            height -= side == SPLIT
        nodes[node, 2], thresholds[node, 3] = covariate_of(step), threshold_of(step)
        unlinked[np.uint64(height)] = 4 * node
        height += 1


@inlined
def _descend(
    nodes: np.ndarray, rows: np.ndarray, walkers: np.ndarray, ends: np.ndarray, votes: np.ndarray
) -> None:
    """Move every unfinished row down one level, drop those that have voted, and repeat.

    A walker holds where its row starts in the values, its row, and where its node starts.
    """
    links, values = nodes.ravel(), rows.ravel()
    thresholds = links.view(np.float32)
    count = np.int64(len(rows))
    for index in range(count):
        walkers[index] = index * rows.shape[1] << 40 | index << 32 | 8
    while count:
        kept = np.uint64(0)
        for index in range(count):
            walker = walkers[index]
            node = walker & np.uint64(0xFFFFFFFF)
            value = values[(walker >> np.uint64(40)) + links[node + np.uint64(2)]]
            below = np.uint64(links[node + np.uint64(value > thresholds[node + np.uint64(3)])])
            ends[np.uint8(walker >> np.uint64(32))], walkers[kept] = below, walker ^ node | below
            kept += np.uint64(below > np.uint64(4))
        count = np.int64(kept)
    for index in range(len(rows)):
        votes[index] += ends[index] >> 2
