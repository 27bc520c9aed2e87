"""Drawing a tree's rows: those of NumPy's `Generator.choice`, but without holding the GIL."""

import numpy as np

from habitatrf.jit import kernel

_WORD = np.uint64(32)


def random_words(stream: np.random.SeedSequence, n_rows: int, per_class: int) -> np.ndarray:
    """Enough for `draw_bag`."""
    spare = 64 + per_class * n_rows // 2**30  # far more than are ever refused
    return np.random.PCG64(stream).random_raw(per_class + spare).astype("<u8").view("<u4")


@kernel
def draw_bag(words: np.ndarray, class_rows: tuple[np.ndarray, ...], drawn: np.ndarray) -> int:
    """Fill a (class, draw) array with rows, with replacement. Return a seed below 2**31.

    By Lemire's (2019) method: scale a word to the rows, unless that would favour some.
    """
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
