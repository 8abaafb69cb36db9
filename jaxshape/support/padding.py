"""A short list of padded sizes, so that eager calls of many sizes share one program."""

import numpy as np
from jax.typing import ArrayLike

SMALLEST = 2**10


def shared_size(size: int, *, smallest: int = SMALLEST, coarse_until: int = 2**15) -> int:
    """The least padded size that holds `size`.

    The sizes are multiples of `smallest`, a power of two. They double up to `coarse_until`, and
    from there on, where the time spent on padding starts to matter, each doubling takes four steps.
    """
    if size <= smallest:
        return smallest
    power = 1 << (size - 1).bit_length()
    if power <= coarse_until:
        return power
    step = max(power // 8, smallest)
    return (size + step - 1) // step * step


def pad(vector: ArrayLike, size: int, value: ArrayLike = 0) -> np.ndarray:
    """Pad in NumPy, since every eager JAX operation compiles for its shape too."""
    vector = np.asarray(vector)
    padded = np.empty(size, vector.dtype)
    padded[: vector.size] = vector
    padded[vector.size :] = value
    return padded
