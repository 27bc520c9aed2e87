"""Chunks outside the domain, which are one value that is broadcast, and so cost nothing."""

import numpy as np


def is_uniform(chunk: np.ndarray) -> bool:
    return chunk.size > 1 and not any(chunk.strides)


def any_cell(chunk: np.ndarray) -> bool:
    """As `chunk.any()`, which is ten times slower on codes, and slowest on a uniform chunk."""
    return bool(chunk.flat[0] if is_uniform(chunk) else np.count_nonzero(chunk))
