"""Growing one small tree of a boosted sum, best split first, on binned covariates.

A node's *sums* are those of its rows' gradients, of their curvatures, and of ones.
"""

import numpy as np

from habitatrf.jit import kernel

BINS = 256
RIDGE = 1.0  # added to a leaf's curvature: about one average row of doubt


@kernel
def grow_round(
    bins: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, n_leaves: int, min_leaf: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's left child, covariate and last bin to go left; its sums; and each row's leaf.

    `bins` is a uint8 (row, covariate) table. A right child is the node after the left one.
    """
    room = 2 * n_leaves - 1
    nodes, gains = np.full((room, 3), -1), np.zeros(room)
    histograms = np.zeros((room, bins.shape[1], BINS, 3))
    leaf_of, members = np.zeros(len(bins), np.int32), np.arange(len(bins))
    _tally(bins, gradient, curvature, members, histograms[0])
    gains[0], nodes[0, 1], nodes[0, 2] = _best_cut(histograms[0], min_leaf)
    count = 1
    while count < room and gains.max() > 0:
        node = np.argmax(gains)
        gains[node], nodes[node, 0] = 0, count
        covariate, last = nodes[node, 1], nodes[node, 2]
        small = int(
            histograms[node, covariate, : last + 1, 2].sum() > histograms[node, 0, :, 2].sum() / 2
        )
        found = 0
        for row in range(len(bins)):
            child = count + (bins[row, covariate] > last)
            leaf_of[row] = child if leaf_of[row] == node else leaf_of[row]
            members[found] = row
            found += leaf_of[row] == count + small
        _tally(bins, gradient, curvature, members[:found], histograms[count + small])
        np.subtract(histograms[node], histograms[count + small], histograms[count + 1 - small])
        for child in (count, count + 1):
            gains[child], nodes[child, 1], nodes[child, 2] = _best_cut(histograms[child], min_leaf)
        count += 2
    return nodes[:count], histograms[:count, 0].sum(axis=1), leaf_of


@kernel
def _tally(
    bins: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    for row in rows:
        for covariate in range(bins.shape[1]):
            own = bins[row, covariate]
            out[covariate, own, 0] += gradient[row]
            out[covariate, own, 1] += curvature[row]
            out[covariate, own, 2] += 1


@kernel
def _best_cut(histogram: np.ndarray, min_leaf: int) -> tuple[float, int, int]:
    """The gain (0 if no cut has any), the covariate, and the last bin on the left."""
    slope, bend, rows = histogram[0, :, 0].sum(), histogram[0, :, 1].sum(), histogram[0, :, 2].sum()
    uncut, best, chosen, last = slope**2 / (bend + RIDGE), 0.0, 0, 0
    for covariate in range(len(histogram)):
        left_slope = left_bend = left_rows = 0.0
        for own in range(BINS - 1):
            if not histogram[covariate, own, 2]:
                continue
            left_slope += histogram[covariate, own, 0]
            left_bend += histogram[covariate, own, 1]
            left_rows += histogram[covariate, own, 2]
            if min_leaf <= left_rows <= rows - min_leaf:
                gain = left_slope**2 / (left_bend + RIDGE) - uncut
                gain += (slope - left_slope) ** 2 / (bend - left_bend + RIDGE)
                if gain > best:
                    best, chosen, last = gain, covariate, own
    return best, chosen, last
