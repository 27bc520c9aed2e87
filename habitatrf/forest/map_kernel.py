"""Votes for a region of a map, where neighbouring cells mostly go the same way.

A region of up to 1024 x 1024 cells is 64 tiles, and a tile is 64 leaves of 16 x 16 cells. Trees
are pruned to the region, narrowed to its tiles, narrowed again to their leaves, and what is left
is run on bit masks. Tiles too rough for that to pay are walked cell by cell.
"""

from typing import NamedTuple

import numpy as np

from habitatrf.forest import leaf_kernel
from habitatrf.forest.leaf_kernel import CELLS, TABLE_VALUES, TABLE_WORDS
from habitatrf.forest.narrow_kernel import BATCH, batch_end, narrow, prune
from habitatrf.forest.simd import count_bits
from habitatrf.forest.trees import subtree_end
from habitatrf.forest.walk_kernel import walk
from habitatrf.jit import inlined, kernel

REGION = 1024
_TILE_STEPS, _LEAF_STEPS = 200_000, 16_000  # steps gathered for a block before they are run
_TABLES_FROM = 64  # steps per covariate that repay a leaf's tables
_ROUGH_FROM = 900  # steps per leaf and tree at which walking is faster


class Region(NamedTuple):
    """A region's cells, arranged by tile and leaf. A leaf lists its valid cells, then padding."""

    values: np.ndarray  # (tile, leaf, covariate, cell)
    leaf_ranges: np.ndarray  # (tile, covariate, lowest or highest, leaf)
    tile_ranges: np.ndarray  # (covariate, lowest or highest, tile)
    leaves: np.ndarray  # for each tile, a bit for each leaf with a valid cell
    order: np.ndarray  # as values: the cells in rising order, once `ordered`
    ordered: np.ndarray  # (tile, leaf)


class Workspace(NamedTuple):
    pruned: np.ndarray
    tile_programs: np.ndarray
    leaf_programs: np.ndarray
    scratch: np.ndarray
    ladder: np.ndarray
    masks: np.ndarray
    stack: np.ndarray


def empty_region(n_covariates: int) -> Region:
    """Untouched pages cost nothing, so a small or empty region stays cheap."""
    shape = (64, 64, n_covariates, CELLS)
    return Region(
        np.empty(shape, np.float32),
        np.zeros((64, n_covariates, 2, 64), np.float32),
        np.zeros((n_covariates, 2, 64), np.float32),
        np.zeros(64, np.uint64),
        np.empty(shape, np.uint8),
        np.zeros((64, 64), bool),
    )


def workspace(n_covariates: int, largest_tree: int) -> Workspace:
    batch = BATCH + largest_tree
    stack = _aligned((_LEAF_STEPS + batch + 3, 4), np.uint64)
    stack[1] = ~np.uint64(0)
    ladder = _aligned((n_covariates, TABLE_VALUES), np.float32)
    ladder[:] = np.nan  # compares false with any threshold
    # Rows of 8 x an odd length do not all fall on the same cache lines.
    tile_width, leaf_width = (
        (steps + batch) // 16 * 16 + 24 for steps in (_TILE_STEPS, _LEAF_STEPS)
    )
    return Workspace(
        np.empty(batch, np.int64),
        np.empty((64, tile_width), np.int64),
        np.empty((64, leaf_width), np.int64),
        np.empty(8 * batch + 16, np.uint64),
        ladder,
        _aligned((n_covariates, TABLE_WORDS), np.uint64),
        stack,
    )


def _aligned(shape: tuple[int, int], dtype: type) -> np.ndarray:
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@kernel
def largest_tree(codes: np.ndarray) -> int:
    start = largest = 0
    while start < len(codes):
        stop = subtree_end(codes, start)
        start, largest = stop, max(largest, stop - start)
    return largest


@inlined
def corner_of(tile: int, leaf: int) -> tuple[int, int]:
    return 128 * (tile >> 3) + 16 * (leaf >> 3), 128 * (tile & 7) + 16 * (leaf & 7)


@kernel
def place_layer(layer: np.ndarray, valid: np.ndarray, covariate: int, region: Region) -> None:
    """Copy one covariate into the region, and find its range in every leaf and tile."""
    region.ordered[:] = False
    for tile in range(64):
        tile_lowest, tile_highest = np.float32(np.inf), np.float32(-np.inf)
        for leaf in range(64):
            top, left = corner_of(tile, leaf)
            cells = region.values[tile, leaf, covariate]
            lowest, highest = np.float32(np.inf), np.float32(-np.inf)
            count = 0
            for row in range(top, min(top + 16, valid.shape[0])):
                for column in range(left, min(left + 16, valid.shape[1])):
                    if valid[np.uint64(row), np.uint64(column)]:
                        value = layer[np.uint64(row), np.uint64(column)]
                        cells[np.uint64(count)] = value
                        lowest = value if value < lowest else lowest
                        highest = value if value > highest else highest
                        count += 1
            if count:
                cells[count:] = lowest
                region.leaves[tile] |= np.uint64(1) << np.uint64(leaf)
                region.leaf_ranges[tile, covariate, 0, leaf] = lowest
                region.leaf_ranges[tile, covariate, 1, leaf] = highest
                tile_lowest, tile_highest = min(tile_lowest, lowest), max(tile_highest, highest)
        region.tile_ranges[covariate, 0, tile] = tile_lowest
        region.tile_ranges[covariate, 1, tile] = tile_highest


@kernel
def accumulate(votes: np.ndarray, leaves: np.ndarray, sums: np.ndarray) -> None:
    """Add one member's votes, and their squares. A forest's are whole, so their sums are exact."""
    for tile in np.flatnonzero(leaves):
        for leaf in range(64):
            for cell in range(CELLS):
                count = np.float64(votes[tile, leaf, cell])
                sums[0, tile, leaf, cell] += count
                sums[1, tile, leaf, cell] += count * count


@kernel
def write_mean_and_spread(
    sums: np.ndarray, n_forests: int, n_trees: int, valid: np.ndarray, out: np.ndarray
) -> None:
    """Write the valid cells of two maps, undoing the arrangement of `place_layer`."""
    for tile in range(64):
        for leaf in range(64):
            top, left = corner_of(tile, leaf)
            cell = 0
            for row in range(top, min(top + 16, valid.shape[0])):
                for column in range(left, min(left + 16, valid.shape[1])):
                    if valid[row, column]:
                        total, squares = sums[0, tile, leaf, cell], sums[1, tile, leaf, cell]
                        variance = (n_forests * squares - total * total) / (
                            n_forests * (n_forests - 1)
                        )
                        out[0, row, column] = total / (n_forests * n_trees)
                        out[1, row, column] = np.sqrt(max(variance, 0.0)) / n_trees
                        cell += 1


@kernel
def count_votes(
    thresholds: np.ndarray, codes: np.ndarray, region: Region, space: Workspace, votes: np.ndarray
) -> None:
    """Set `votes`, a (tile, leaf, cell) array, to the number of trees that vote presence."""
    tiles = np.uint64(0)
    for tile in range(64):
        if region.leaves[tile]:
            tiles |= np.uint64(1) << np.uint64(tile)
            votes[tile] = 0
    lowest = np.array([ranges[0].min() for ranges in region.tile_ranges])
    highest = np.array([ranges[1].max() for ranges in region.tile_ranges])
    lengths, sure_votes = np.zeros(64, np.int64), np.zeros(64, np.int64)
    done = 0
    while done < len(codes):
        done, length = prune(thresholds, codes, done, lowest, highest, space.pruned)
        program = space.pruned[:length]
        narrow(
            program,
            region.tile_ranges,
            tiles,
            space.tile_programs,
            lengths,
            sure_votes,
            space.scratch,
        )
        for tile in range(64):
            if lengths[tile] >= (_TILE_STEPS if done < len(codes) else 1):
                _run_tile(
                    space.tile_programs[tile, : lengths[tile]], tile, region, space, votes[tile]
                )
                lengths[tile] = 0
    for tile in range(64):
        if region.leaves[tile]:
            votes[tile] += np.int32(sure_votes[tile])


@kernel
def _run_tile(
    program: np.ndarray, tile: int, region: Region, space: Workspace, votes: np.ndarray
) -> None:
    lengths, sure_votes = np.zeros(64, np.int64), np.zeros(64, np.int64)
    ranges, leaves = region.leaf_ranges[tile], region.leaves[tile]
    done = 0
    while done < len(program):
        start, done = done, batch_end(program, done, len(program))
        trees = narrow(
            program[start:done],
            ranges,
            leaves,
            space.leaf_programs,
            lengths,
            sure_votes,
            space.scratch,
        )
        if start == 0 and lengths.sum() > _ROUGH_FROM * trees * count_bits(leaves):
            _walk_tile(program, region.values[tile], leaves, votes)
            return
        for leaf in range(64):
            if lengths[leaf] >= (_LEAF_STEPS if done < len(program) else 1):
                _run_leaf(
                    space.leaf_programs[leaf, : lengths[leaf]],
                    tile,
                    leaf,
                    region,
                    space,
                    votes[leaf],
                )
                lengths[leaf] = 0
    for leaf in range(64):
        votes[leaf] += np.int32(sure_votes[leaf])


@kernel
def _run_leaf(
    program: np.ndarray, tile: int, leaf: int, region: Region, space: Workspace, votes: np.ndarray
) -> None:
    values, order = region.values[tile, leaf], region.order[tile, leaf]
    if len(program) < _TABLES_FROM * len(values):
        top = leaf_kernel.run_by_comparing(program, values, space.stack)
    else:
        if not region.ordered[tile, leaf]:
            leaf_kernel.sort_cells(values, order)
            region.ordered[tile, leaf] = True
        leaf_kernel.build_tables(values, order, space.ladder, space.masks)
        top = leaf_kernel.run_by_tables(program, space.ladder, space.masks, space.stack)
    leaf_kernel.add_votes(space.stack, top, votes)


@kernel
def _walk_tile(
    program: np.ndarray, values: np.ndarray, leaves: np.uint64, votes: np.ndarray
) -> None:
    used = [leaf for leaf in range(64) if leaves >> np.uint64(leaf) & np.uint64(1)]
    rows = np.empty((len(used) * CELLS, values.shape[1]), np.float32)
    for place, leaf in enumerate(used):
        for covariate in range(values.shape[1]):
            for cell in range(CELLS):
                rows[place * CELLS + cell, covariate] = values[leaf, covariate, cell]
    walked = np.zeros(len(rows), np.int32)
    walk(program, rows, walked)
    for place, leaf in enumerate(used):
        for cell in range(CELLS):
            votes[leaf, cell] += walked[place * CELLS + cell]
