"""A forest's votes for a region of a map, where the cells of a leaf mostly go the same way.

A region is 64 tiles of 64 leaves. Trees are pruned to the region, narrowed to its tiles, narrowed
again to their leaves, and what is left is run on bit masks. Tiles too mixed for that to pay are
walked cell by cell.
"""

from typing import NamedTuple

import numpy as np

from habitatrf.forest.maps import leaf_kernel
from habitatrf.forest.maps.buffers import reused
from habitatrf.forest.maps.leaf_kernel import LADDER, MASKS
from habitatrf.forest.maps.narrow_kernel import BATCH, SCRATCH, as_blocks, batch_end, narrow, prune
from habitatrf.forest.maps.region_kernel import CELLS, LEAVES, LEVELS, Region, square_of
from habitatrf.forest.simd import count_bits
from habitatrf.forest.trees import subtree_end
from habitatrf.forest.walk_kernel import walk
from habitatrf.jit import inlined, kernel, prefetch

TILE_LEVEL = 3
_TILE_STEPS, _LEAF_STEPS = 200_000, 16_000  # steps gathered for a block before they are run
_TABLES_FROM = 120  # steps per covariate, over all the forests, that repay a leaf's tables
_WALKED_FROM = 900  # steps per leaf and tree


class Workspace(NamedTuple):
    pruned: np.ndarray
    tile_programs: np.ndarray
    leaf_programs: np.ndarray
    scratch: np.ndarray
    stack: np.ndarray
    ladders: np.ndarray  # (leaf, covariate, ...), as `leaf_kernel.build_tables` writes them
    masks: np.ndarray  # likewise
    is_current: np.ndarray  # (leaf, covariate): whether its ladder and masks are
    tables_from: int  # steps in one run of a leaf


def workspace(n_covariates: int, largest_tree: int, n_forests: int) -> Workspace:
    """It spoils this thread's last one."""
    batch = BATCH + largest_tree
    stack = reused("stack", (_LEAF_STEPS + batch + 3, 4), np.uint64)
    stack[0], stack[1] = 0, ~np.uint64(0)
    # Rows of 8 x an odd length do not all fall on the same cache lines.
    tile_width, leaf_width = (
        (steps + batch) // 16 * 16 + 24 for steps in (_TILE_STEPS, _LEAF_STEPS)
    )
    return Workspace(
        np.empty(batch, np.int64),
        reused("tile programs", (64, tile_width), np.int64),
        reused("leaf programs", (64, leaf_width), np.int64),
        np.empty(SCRATCH * (batch + 2), np.uint64),
        stack,
        reused("ladders", (LEAVES, n_covariates, LADDER), np.float32),
        reused("masks", (LEAVES, n_covariates, MASKS, 4), np.uint64),
        np.zeros((LEAVES, n_covariates), bool),
        _TABLES_FROM * n_covariates // max(n_forests, 1),
    )


@kernel
def largest_tree(codes: np.ndarray) -> int:
    start = largest = 0
    while start < len(codes):
        stop = subtree_end(codes, start)
        start, largest = stop, max(largest, stop - start)
    return largest


@kernel
def count_votes(
    thresholds: np.ndarray, codes: np.ndarray, region: Region, space: Workspace, votes: np.ndarray
) -> None:
    """Add to `votes`, a (leaf, cell) array, the number of trees that vote presence."""
    first = square_of(TILE_LEVEL, 0)
    tiles = as_blocks(region.ranges[first : first + 64])
    lengths, sure_votes = np.zeros(64, np.int64), np.zeros(64, np.int64)
    sure_in_leaves, programs, done = np.zeros((64, 64), np.int64), space.tile_programs, 0
    while done < len(codes):
        done, length = prune(thresholds, codes, done, region.ranges[0], space.pruned)
        narrow(space.pruned[:length], tiles, programs, lengths, sure_votes, space.scratch)
        for tile in range(64):
            if lengths[tile] >= (_TILE_STEPS if done < len(codes) else 1):
                program, lengths[tile] = programs[tile, : lengths[tile]], 0
                _run_tile(program, tile, region, space, votes[64 * tile :], sure_in_leaves[tile])
    for leaf in region.leaves:
        sure = np.int32(sure_votes[leaf >> 6] + sure_in_leaves[leaf >> 6, leaf & 63])
        for cell in range(CELLS):
            votes[leaf, cell] += sure


@kernel
def _run_tile(
    program: np.ndarray,
    tile: int,
    region: Region,
    space: Workspace,
    votes: np.ndarray,
    sure_votes: np.ndarray,
) -> None:
    first = square_of(LEVELS, 64 * tile)
    leaves = as_blocks(region.ranges[first : first + 64])
    lengths, sure, programs = np.zeros(64, np.int64), np.zeros(64, np.int64), space.leaf_programs
    done = 0
    while done < len(program):
        start, done = done, batch_end(program, done)
        trees = narrow(program[start:done], leaves, programs, lengths, sure, space.scratch)
        if start == 0 and lengths.sum() > _WALKED_FROM * trees * count_bits(leaves.used):
            _walk_tile(program, region.values[64 * tile :], leaves.used, votes)
            return
        for leaf in range(64):
            if lengths[leaf] >= (_LEAF_STEPS if done < len(program) else 1):
                own, lengths[leaf] = programs[leaf, : lengths[leaf]], 0
                _run_leaf(own, 64 * tile + leaf, region.values, space, votes[leaf])
    for leaf in range(64):
        sure_votes[leaf] += sure[leaf]


@kernel
def _run_leaf(
    program: np.ndarray, leaf: int, all_values: np.ndarray, space: Workspace, votes: np.ndarray
) -> None:
    values, is_current = all_values[leaf], space.is_current[leaf]
    if len(program) < space.tables_from and not is_current.all():
        _fetch(values)
        top = leaf_kernel.run_by_comparing(program, values, space.stack)
    else:
        ladders, masks = space.ladders[leaf], space.masks[leaf]
        _fetch(ladders)
        _fetch(masks)
        for covariate in range(len(values)):
            if not is_current[covariate]:
                leaf_kernel.build_tables(values[covariate], ladders[covariate], masks[covariate])
                is_current[covariate] = True
        top = leaf_kernel.run_by_tables(program, ladders, masks, space.stack)
    leaf_kernel.add_votes(space.stack, top, votes)


@inlined
def _fetch(array: np.ndarray) -> None:
    """All at once, since it is then read in no order."""
    for offset in range(0, array.size, 64 // array.itemsize):
        prefetch(array, offset)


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
