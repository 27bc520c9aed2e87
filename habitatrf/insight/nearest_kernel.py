"""Each cell's distance to the nearest sample, in the space of the covariates.

Down a quadtree of the region, each square keeps the samples that can still be nearest to one of
its cells. A leaf measures its cells against those that are left.
"""

import numpy as np

from habitatrf.forest.maps.region_kernel import CELLS, LEAVES, LEVELS, Region, square_of
from habitatrf.jit import kernel

_SLACK = np.float32(1.001)  # so that rounding never drops the nearest


@kernel
def nearest_distances(samples: np.ndarray, most: float, region: Region) -> np.ndarray:
    """By (leaf, cell), up to `most`. `samples` is a float32 (covariate, row) table."""
    ranges, cap, out = region.ranges, np.float32(most * most), np.empty((LEAVES, CELLS), np.float32)
    kept = np.empty((LEVELS + 1, *samples.shape), np.float32)
    counts, bounds = np.zeros(LEVELS + 1, np.int64), np.empty((2, samples.shape[1]), np.float32)
    counts[0] = _keep(samples, samples.shape[1], ranges[0], cap, bounds, kept[0])
    nearest, squares = np.empty(CELLS, np.float32), np.empty(CELLS, np.float32)
    previous = -1
    for leaf in region.leaves:
        for level in range(1, LEVELS + 1):
            square = square_of(level, leaf)
            if previous < 0 or square != square_of(level, previous):
                counts[level] = _keep(
                    kept[level - 1], counts[level - 1], ranges[square], cap, bounds, kept[level]
                )
        values, previous = region.values[leaf], leaf
        nearest[:] = cap
        for row in range(counts[LEVELS]):
            squares[:] = 0
            for covariate in range(len(values)):
                own = kept[LEVELS, covariate, row]
                for cell in range(CELLS):
                    squares[cell] += (values[covariate, cell] - own) ** 2
            for cell in range(CELLS):
                nearest[cell] = squares[cell] if squares[cell] < nearest[cell] else nearest[cell]
        for cell in range(CELLS):
            out[leaf, cell] = np.sqrt(nearest[cell])
    return out


@kernel
def _keep(
    samples: np.ndarray,
    count: int,
    ranges: np.ndarray,
    cap: float,
    bounds: np.ndarray,
    kept: np.ndarray,
) -> int:
    """Copy the samples that come as near to a box as the nearest is to its farthest corner."""
    near, far = bounds[0, :count], bounds[1, :count]
    near[:], far[:] = 0, 0
    for covariate in range(len(samples)):
        lowest, highest, own = ranges[covariate, 0], ranges[covariate, 1], samples[covariate]
        for row in range(count):
            below, above = lowest - own[row], own[row] - highest
            outer, inner = (below, above) if below > above else (above, below)
            near[row] += outer * outer if outer > 0 else np.float32(0)
            far[row] += inner * inner
    for row in range(count):
        cap = far[row] if far[row] < cap else cap
    found = 0
    for row in range(count):
        if near[row] <= cap * _SLACK:
            for covariate in range(len(samples)):
                kept[covariate, found] = samples[covariate, row]
            found += 1
    return found
