"""The variance of a spatially balanced sample, from neighbours (Stevens and Olsen 2003)."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

NEIGHBOURS = 4  # counting the site itself


def local_variance(terms: np.ndarray, places: np.ndarray, shares: np.ndarray) -> float:
    """Of the sum of `terms`, whose sites stand for `shares` of the area.

    The published form is about a quarter too low where catches are only noise. This one is scaled
    to be unbiased there.
    """
    weights = _neighbourhoods(places, shares)
    spreads = weights @ terms**2 - (weights @ terms) ** 2
    return max(float(spreads.sum() * len(terms) / (len(terms) - (weights.data**2).sum())), 0.0)


def _neighbourhoods(places: np.ndarray, shares: np.ndarray) -> sparse.csr_array:
    """Weights that fall with a neighbour's rank, and add up to 1 in each row and each column."""
    n = len(places)
    nearest = KDTree(places).query(places, NEIGHBOURS)[1].ravel()
    sites, own = np.arange(n).repeat(NEIGHBOURS), np.arange(n)
    rows, columns = np.unique([np.r_[sites, nearest, own], np.r_[nearest, sites, own]], axis=1)
    order = np.lexsort(
        (rows != columns, np.linalg.norm(places[rows] - places[columns], axis=1), rows)
    )
    rows, columns = rows[order], columns[order]
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
    weights = (1 - ranks / np.bincount(rows)[rows]) * shares[columns]
    for _ in range(50):
        for side in (columns, rows):
            weights /= np.bincount(side, weights)[side]
    return sparse.csr_array((weights, (rows, columns)))
