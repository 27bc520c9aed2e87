"""Large arrays that a thread uses again, since fresh memory is slow to touch."""

import math

import numpy as np

from habitatrf.tasks import thread_scratch


def reused(name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An array that starts on a cache line. It spoils this thread's last one of that name."""
    size, buffers = math.prod(shape) * np.dtype(dtype).itemsize, thread_scratch()
    if len(buffers.get(name, ())) < size + 64:
        buffers[name] = np.empty(size + 64, np.uint8)
    raw = buffers[name]
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
