"""Low, medium and high counts."""

import numpy as np

from habitatrf.errors import InputError
from habitatrf.jit import kernel


def count_classes(counts: np.ndarray, *, log: bool) -> np.ndarray:
    """Classes 1 to 3 by the exact three-means split of the positive counts; zeros join class 1.

    >>> count_classes(np.array([0, 1, 2, 20, 22, 90.0]), log=False).tolist()
    [1, 1, 1, 2, 2, 3]
    """
    distinct, repeats = np.unique(counts[counts > 0], return_counts=True)
    if len(distinct) < 3:
        raise InputError(
            f"The positive counts take {len(distinct)} different values, too few for three "
            "classes. Give counts rather than presences, or use design thresholds."
        )
    values = np.log(distinct) if log else distinct
    sums = np.r_[0, np.cumsum(repeats * (values - values.mean()))]
    starts = _best_breaks(sums, np.r_[0.0, np.cumsum(repeats)])
    return 1 + np.searchsorted(distinct[list(starts)], counts, side="right")


@kernel
def _best_breaks(sums: np.ndarray, sizes: np.ndarray) -> tuple[int, int]:
    """The least squares within groups are the most between them, which running sums give."""
    most, best = -1.0, (1, 2)
    for first in range(1, len(sums) - 2):
        low = sums[first] ** 2 / sizes[first]
        for second in range(first + 1, len(sums) - 1):
            medium = (sums[second] - sums[first]) ** 2 / (sizes[second] - sizes[first])
            between = low + medium + (sums[-1] - sums[second]) ** 2 / (sizes[-1] - sizes[second])
            if between > most:
                most, best = between, (first, second)
    return best
