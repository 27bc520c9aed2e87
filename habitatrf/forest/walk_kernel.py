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
    flat, width = values.ravel(), values.shape[1]
    nodes = np.empty((0, 4), np.uint32)
    unlinked = np.empty(0, np.uint32)
    walkers = np.empty((2, _ROWS), np.uint32)
    start = 0
    while start < len(program):
        stop = subtree_end(program, start)
        if len(nodes) < stop - start + 2:
            nodes = np.zeros((2 * (stop - start) + 2, 4), np.uint32)
            unlinked = np.zeros(len(nodes), np.uint32)
        _link(program, start, stop, nodes, unlinked)
        for first in range(0, len(values), _ROWS):
            _descend(nodes, flat, width, first, min(first + _ROWS, len(values)), walkers, votes)
        start = stop


@inlined
def _link(
    program: np.ndarray, start: int, stop: int, nodes: np.ndarray, unlinked: np.ndarray
) -> None:
    """Rows of (left, right, covariate, threshold). Rows 0 and 1 stand for the two votes."""
    thresholds = nodes.view(np.float32)
    height = 1
    for index in range(stop - 1, start - 1, -1):
        step, node = program[index], np.uint64(index - start + 2)
        for place, side in enumerate((left_of(step), right_of(step))):
            nodes[node, place] = unlinked[np.uint64(height - 1)] if side == SPLIT else side
            height -= side == SPLIT
        nodes[node, 2], thresholds[node, 3] = covariate_of(step), threshold_of(step)
        unlinked[np.uint64(height)] = node
        height += 1


@inlined
def _descend(
    nodes: np.ndarray,
    values: np.ndarray,
    width: int,
    first: int,
    stop: int,
    walkers: np.ndarray,
    votes: np.ndarray,
) -> None:
    """Move every unfinished row down one level, drop those that have voted, and repeat."""
    links = nodes.ravel()
    thresholds = links.view(np.float32)
    count = np.int64(stop - first)
    for index in range(count):
        walkers[0, index], walkers[1, index] = first + index, 2
    while count:
        kept = np.uint64(0)
        for index in range(count):
            row, node = np.uint64(walkers[0, index]), np.uint64(walkers[1, index])
            base = node * np.uint64(4)
            value = values[row * np.uint64(width) + links[base + np.uint64(2)]]
            node = np.uint64(links[base + np.uint64(value > thresholds[base + np.uint64(3)])])
            votes[row] += node == np.uint64(1)
            walkers[0, kept], walkers[1, kept] = row, node
            kept += np.uint64(node > np.uint64(1))
        count = np.int64(kept)
