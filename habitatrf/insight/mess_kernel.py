"""The similarity of cells to the samples, one covariate at a time.

A value's place among the samples is exact: a table over equal buckets of the sampled range
narrows it to a few of them, and a bisection ends the search. The buckets' own least and most
scores first show which covariate can be a cell's lowest, so that the others need no search.
"""

import numpy as np

from habitatrf.jit import inlined, kernel

BUCKETS = 1 << 14


def bucket_table(distinct: np.ndarray) -> np.ndarray:
    """For each bucket, the first of the sorted float64 values that lies in it or beyond."""
    buckets = ((distinct - distinct[0]) * (BUCKETS / (distinct[-1] - distinct[0]))).astype(int)
    return np.searchsorted(buckets, np.arange(BUCKETS + 2)).astype(np.uint32)


def bucket_scores(scores: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least score in each bucket, and a little over the most. Scores rise, then fall."""
    first, last, peak = table[:-1], table[1:], scores.argmax()
    most = scores[np.clip(peak, first, last)] + np.float32(1e-3)
    return np.minimum(scores[first], scores[last]), most


@inlined
def _bucket(value: np.float64, lowest: np.float64, per_unit: np.float64) -> np.uint64:
    return np.uint64(np.int64((value - lowest) * per_unit))


@kernel
def lower_to_bound(
    values: np.ndarray, distinct: np.ndarray, most: np.ndarray, similarity: np.ndarray
) -> None:
    """In the cells within every range, bring `similarity` to just above its final value."""
    lowest = distinct[0]
    per_unit = BUCKETS / (distinct[-1] - lowest)
    for cell in range(len(values)):
        if similarity[cell] > 0:
            bound = most[_bucket(np.float64(values[cell]), lowest, per_unit)]
            similarity[cell] = bound if bound < similarity[cell] else similarity[cell]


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
    least: np.ndarray,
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
        bucket = _bucket(value, lowest, per_unit)
        if least[bucket] >= similarity[cell]:
            continue
        first, last = np.uint64(table[bucket]), np.uint64(table[bucket + np.uint64(1)])
        while first < last:
            middle = (first + last) >> np.uint64(1)
            smaller = distinct[middle] < value
            first = middle + np.uint64(1) if smaller else first
            last = last if smaller else middle
        if scores[first] < similarity[cell]:
            similarity[cell], responsible[cell] = scores[first], number
