"""Drawing a tree's rows: those of NumPy's `Generator.choice`, but without holding the GIL."""

import numpy as np

from habitatrf.jit import kernel

_WORD = np.uint64(32)


def draw_bag(
    stream: np.random.SeedSequence, class_rows: list[np.ndarray], per_class: int
) -> tuple[np.ndarray, int]:
    """So many rows of each of two classes, with replacement; and a seed below 2**31."""
    spare = 64 + per_class * sum(map(len, class_rows)) // 2**30  # far more than are ever refused
    words = np.random.PCG64(stream).random_raw(per_class + spare).astype("<u8", copy=False)
    drawn = np.empty((2, per_class), np.int64)
    return drawn.ravel(), _draw(words.view("<u4"), tuple(class_rows), drawn)


@kernel
def _draw(words: np.ndarray, class_rows: tuple[np.ndarray, ...], drawn: np.ndarray) -> int:
    """By Lemire's (2019) method: scale a word to the rows, unless that would favour some."""
    used = 0
    for label in range(2):
        rows, count = class_rows[label], 0
        size, least = np.uint64(len(rows)), np.uint32(2**32 % len(rows))
        while count < drawn.shape[1]:
            scaled = words[np.uint64(used)] * size
            drawn[label, np.uint64(count)] = rows[scaled >> _WORD]
            count += int(np.uint32(scaled) >= least)
            used += len(rows) > 1
    return words[used] >> 1
