"""The similarity of cells to the samples, one covariate at a time.

A value's place among the samples is exact: a table over equal buckets of the sampled range
narrows it to a few of them, and a bisection ends the search.
"""

import numpy as np

from habitatrf.jit import kernel

BUCKETS = 1 << 16


def bucket_table(distinct: np.ndarray) -> np.ndarray:
    """For each bucket, the first of the sorted float64 values that lies in it or beyond."""
    buckets = ((distinct - distinct[0]) * (BUCKETS / (distinct[-1] - distinct[0]))).astype(int)
    return np.searchsorted(buckets, np.arange(BUCKETS + 2)).astype(np.uint32)


@kernel
def lower_outside(
    values: np.ndarray,
    lowest: float,
    highest: float,
    number: int,
    similarity: np.ndarray,
    responsible: np.ndarray,
) -> None:
    """Lower `similarity` where values lie beyond the sampled range; make it NaN where they are."""
    percent = 100 / (highest - lowest)
    for cell in range(len(values)):
        value, so_far = np.float64(values[cell]), similarity[cell]
        score = np.float32(min(value - lowest, highest - value) * percent)
        lower = (score < 0) & (score < so_far)
        missing = not abs(value) < np.inf
        similarity[cell] = np.float32(np.nan) if missing else (score if lower else so_far)
        responsible[cell] = np.uint16(number) if lower else responsible[cell]


@kernel
def lower_inside(
    values: np.ndarray,
    distinct: np.ndarray,
    scores: np.ndarray,
    table: np.ndarray,
    number: int,
    similarity: np.ndarray,
    responsible: np.ndarray,
) -> None:
    """Lower `similarity` in the cells that `lower_outside` found within every range.

    `scores[k]` is the similarity of a value that exceeds just k of the `distinct` ones.
    """
    lowest = distinct[0]
    per_unit = BUCKETS / (distinct[-1] - lowest)
    for cell in range(len(values)):
        if not similarity[cell] > 0:
            continue
        value = np.float64(values[cell])
        bucket = min(np.uint64((value - lowest) * per_unit), np.uint64(BUCKETS))
        first, last = np.uint64(table[bucket]), np.uint64(table[bucket + np.uint64(1)])
        while first < last:
            middle = (first + last) >> np.uint64(1)
            smaller = distinct[middle] < value
            first = middle + np.uint64(1) if smaller else first
            last = last if smaller else middle
        if scores[first] < similarity[cell]:
            similarity[cell], responsible[cell] = scores[first], number
